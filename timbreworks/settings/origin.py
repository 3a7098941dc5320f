"""Which of a config's settings the user gave, and which are only our defaults.

A run continues with its stored value of a setting that the user gave neither then nor now. So a default or a
preset can change between versions without stranding the runs that were made with it.
"""

import copy
import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from timbreworks.progress import log
from timbreworks.settings.fields import NEVER_ABSENT, fields_of, flatten

ORIGIN_KEY = "_origin"  # the attribute of a config, and the override that tells a launched job its origin


@dataclass(frozen=True)
class Origin:
    preset: str | None
    keys: frozenset[str]  # those that the user's files and overrides name

    def to_json(self) -> dict[str, Any]:
        return {"preset": self.preset, "keys": sorted(self.keys)}

    @classmethod
    def from_json(cls, fields: Any) -> "Origin | None":
        if not isinstance(fields, Mapping) or not isinstance(fields.get("keys"), list):
            return None
        return cls(fields.get("preset"), frozenset(map(str, fields["keys"])))


def set_origin(config: Any, origin: Origin) -> None:
    vars(config)[ORIGIN_KEY] = (origin, copy.deepcopy(flatten(config)))


def origin_of(config: Any) -> Origin:
    """A value that was assigned in code counts as given, and so does all of a config built by hand."""
    origin, resolved = getattr(config, ORIGIN_KEY, (Origin(None, frozenset()), dict[str, Any]()))
    assigned = {
        key for key, value in flatten(config).items() if key not in resolved or value != resolved[key]
    }
    return Origin(origin.preset, origin.keys | assigned)


def inherited(stored: Any, given: Collection[str]) -> dict[str, Any]:
    """The settings of a stored config that stand, where `given` are the keys that are the user's.

    One that names code, as `package:name`, never does: only the user may ask for an import.
    """
    fields = fields_of(stored)
    return {
        key: value
        for key, value in flatten(stored).items()
        if key not in given
        and not re.search(r"\w:\w", repr(value))
        and (fields[key].role != "placement" or fields[key].before is not NEVER_ABSENT)
    }


def log_inherited(current: Mapping[str, Any], kept: Mapping[str, Any]) -> None:
    if older := [f"{key}={value}" for key, value in kept.items() if value != current.get(key, value)]:
        log.info("Defaults have changed since this run began. It keeps %s.", ", ".join(older))


def released_defaults(kind: str) -> dict[str, Any]:
    """Version 0.1.0's `defaults`, `presets`, `sweep` settings and default `space` for one kind of job."""
    kind = "classifier" if kind == "cross-validation" else kind
    return _released().get(kind, {"defaults": {}, "presets": {}, "sweep": {}, "space": {}})


def keys_that_differ(stored: Mapping[str, Any], defaults: Mapping[str, Any]) -> frozenset[str]:
    """For a run with no recorded origin: what its user must have given, over these defaults."""
    return frozenset(key for key, value in stored.items() if defaults.get(key, value) != value)


@functools.cache
def _released() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("defaults-0.1.yaml").read_text())
