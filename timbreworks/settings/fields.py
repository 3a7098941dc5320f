"""One setting: its declaration, and what values it takes."""

import copy
import dataclasses
import math
import numbers
import operator
import os
import re
import types
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from timbreworks.errors import InputError, unknown_name
from timbreworks.model_names import is_model_name

# `grows` may rise to extend a run. `placement` says where it runs, and may change when it continues.
Role = Literal["identity", "grows", "placement"]

PathKind = bool | Literal["model"]

NEVER_ABSENT: Any = ...  # the `before` of a setting whose default suits every stored config

_TESTS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_KINDS = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text"}


def setting(
    default: Any,
    *,
    role: Role = "identity",
    path: PathKind = False,
    before: Any = NEVER_ABSENT,
    **bounds: float,
) -> Any:
    """Declare a setting with rules, as a dataclass field. A plain field is a setting with none.

    Args:
        default: Its default.
        role: What a continued run allows: no change (``"identity"``), a rise (``"grows"``) or any change
            (``"placement"``).
        path: True for a path, which is relative to the file that gives it. ``"model"`` also takes the name
            of a bundled or hub model.
        before: The value for stored runs that predate this setting: the one that keeps their behaviour.
        **bounds: Any of ``at_least``, ``above``, ``at_most`` and ``below``. They also bind a list's items.
    """
    metadata = {"rules": {"role": role, "is_path": path, "before": before, "bounds": bounds}}
    if isinstance(default, list):
        return dataclasses.field(default_factory=lambda: copy.copy(default), metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Field:
    key: str
    kind: Any
    optional: bool
    role: Role = "identity"
    is_path: PathKind = False
    before: Any = NEVER_ABSENT
    bounds: dict[str, float] = dataclasses.field(default_factory=dict)

    def parse(self, value: Any, folder: Path) -> Any:
        """The typed and checked value of text from a user, or of a Python object."""
        if value is None:
            if self.optional:
                return None
            raise InputError(f"{self.key} has no value. Give it one, or leave it out.")
        container = typing.get_origin(self.kind)
        if container is dict:
            if not isinstance(value, dict):
                raise InputError(f"{self.key} must be a block of 'key: value' lines.")
            return value
        if container is list:
            (kind,) = typing.get_args(self.kind)
            items = [item.strip() for item in value.split(",")] if isinstance(value, str) else value
            items = items if isinstance(items, list | tuple) else [items]
            return [self._scalar(item, kind, folder) for item in items]
        return self._scalar(value, self.kind, folder)

    def _scalar(self, value: Any, kind: Any, folder: Path) -> Any:
        if kind is Any:
            return value
        if typing.get_origin(kind) is Literal:
            choices = typing.get_args(kind)
            name = str(value).strip().lower()
            if name == "false" and "off" in choices:  # what other YAML readers make of a bare `off`
                return "off"
            if name not in choices:
                raise unknown_name(self.key, str(value), choices)
            return name
        try:
            typed = _convert(value, kind)
        except (ValueError, KeyError, OverflowError):
            shown = "a block or list" if isinstance(value, dict | list) else f"'{value}'"
            has_suffix = kind in (int, float) and isinstance(value, str) and re.match(r"-?\d", value)
            advice = f" Write it plainly, as in {1500 if kind is int else 0.25}." if has_suffix else ""
            raise InputError(f"{self.key} must be {_KINDS[kind]}, not {shown}.{advice}") from None
        if not all(_TESTS[test](typed, bound) for test, bound in self.bounds.items()):
            limits = " and ".join(f"{test.replace('_', ' ')} {bound}" for test, bound in self.bounds.items())
            raise InputError(f"{self.key} is {value}, but must be {limits}.")
        if self.is_path == "model" and is_model_name(typed, folder):
            return typed
        return str((folder / Path(typed).expanduser()).absolute()) if self.is_path else typed


def fields_of(schema: Any, prefix: str = "") -> dict[str, Field]:
    """Every setting of a nested dataclass, by dotted key."""
    found: dict[str, Field] = {}
    hints = typing.get_type_hints(schema if isinstance(schema, type) else type(schema))
    for field in dataclasses.fields(schema):
        key, kind = prefix + field.name, hints[field.name]  # a user's file may postpone its annotations
        if dataclasses.is_dataclass(kind):
            found |= fields_of(kind, key + ".")
            continue
        optional = typing.get_origin(kind) in (types.UnionType, typing.Union)
        kind = typing.get_args(kind)[0] if optional else kind
        found[key] = Field(key, kind, optional, **field.metadata.get("rules", {}))
    return found


def flatten(config: Any) -> dict[str, Any]:
    """A config's values by dotted key."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(config):
        value = getattr(config, field.name)
        if dataclasses.is_dataclass(value):
            values |= {f"{field.name}.{key}": inner for key, inner in flatten(value).items()}
        else:
            values[field.name] = value
    return values


def _convert(value: Any, kind: type) -> Any:
    if kind is bool:
        return _TRUTH[str(value).strip().lower()]
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise ValueError
    if kind is str:
        return str(value)
    if kind is int and re.fullmatch(r"\s*[+-]?\d+\s*", str(value)):
        return int(str(value))  # exact, also past float's 53 bits
    number = float(str(value))
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError
    return kind(number)
