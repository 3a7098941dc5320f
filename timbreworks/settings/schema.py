"""A job's settings: merging the layers into one typed config, and comparing two."""

import copy
import dataclasses
import difflib
import functools
import json
import re
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import yaml
from omegaconf import OmegaConf

from timbreworks.errors import InputError, unknown_name
from timbreworks.files import PathLike
from timbreworks.progress import log
from timbreworks.settings.fields import NEVER_ABSENT, Field, fields_of, flatten
from timbreworks.settings.interpolation import Pending, escaped, interpolated, pending
from timbreworks.settings.origin import (
    ORIGIN_KEY,
    Origin,
    inherited,
    keys_that_differ,
    log_inherited,
    origin_of,
    released_defaults,
    set_origin,
)
from timbreworks.settings.yaml_text import read_yaml
from timbreworks.text_files import read_text

Config = TypeVar("Config")
Layer = PathLike | Mapping[str, Any]  # a YAML file, or settings in the same form
ConfigFiles = Layer | Sequence[Layer] | None
_TYPO_SIMILARITY = 0.7  # below this, one name is hardly meant for the other
_RESOLVED_NOTE = "# These settings are resolved: any ${...} in them is plain text."


class Schema(Generic[Config]):
    """A config dataclass and the folder of its presets.

    A section may define `check()` for rules that span several of its settings.
    """

    def __init__(
        self, config_type: type[Config], preset_folder: Path | None = None, interpolates: bool = True
    ) -> None:
        self.config_type, self.interpolates = config_type, interpolates
        self.fields = fields_of(config_type)
        files = sorted(preset_folder.glob("*.yaml")) if preset_folder else []
        self.presets = {file.stem: file for file in files}

    def resolve(
        self,
        preset: str | None = None,
        config_file: ConfigFiles = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> Config:
        """The defaults, under a preset, under each config file in turn, under the overrides."""
        preset_values = self.parse(self.preset_file(preset) or {})
        given, origin = self.merge([*as_layers(config_file), overrides or {}], preset)
        try:
            return self.build(preset_values | given, origin)
        except InputError:
            if (config := self._with_a_released_value(preset_values, given, origin)) is None:
                raise
            return config

    def _with_a_released_value(
        self, preset_values: dict[str, Any], given: dict[str, Any], origin: Origin
    ) -> Config | None:
        """Settings that suited a released preset must not be refused for a value of it that we changed."""
        released = released_defaults(self.config_type.__name__.removesuffix("Config").lower())
        before = released["defaults"] | released["presets"].get(origin.preset, {})
        if origin.preset not in (None, *released["presets"]) or not given.keys() <= before.keys():
            return None
        now = flatten(self.config_type()) | preset_values
        for key in sorted(before.keys() & now.keys() - given.keys()):
            with suppress(InputError):
                if before[key] != now[key]:
                    config = self.build(preset_values | {key: before[key]} | given, origin)
                    log.warning(
                        "Your settings do not suit %s=%s, so it is %s, as in release 0.1.",
                        key,
                        now[key],
                        before[key],
                    )
                    return config
        return None

    def combine(self, *layers: Layer | None) -> Config:
        """The defaults, with each file or mapping laid over them in turn."""
        return self.resolve(None, [layer for layer in layers if layer])

    def stored(self, layer: Layer) -> Config:
        """A config from a run folder, a model file or a checkpoint, perhaps of an older version."""
        values = self._predated() | self.parse(layer)
        return self.build(values, Origin(None, frozenset(values)))

    def replaced(self, config: Config, layer: Layer) -> Config:
        """A checked copy with these settings changed. It takes a twentieth of the time of `stored`."""
        config = copy.deepcopy(config)
        for key, value in self.parse(layer).items():
            *sections, name = key.split(".")
            setattr(functools.reduce(getattr, sections, config), name, value)
        _check_sections(config)
        set_origin(config, Origin(None, frozenset(self.fields)))
        return config

    def preset_file(self, name: str | None) -> Path | None:
        if name is not None and name not in self.presets:
            if name.lower().endswith((".yaml", ".yml")):
                raise InputError(f"A preset is a name, and {name} is a file. Give it with --config.")
            raise unknown_name("preset", name, self.presets)
        return self.presets[name] if name else None

    def merge(self, layers: Iterable[Layer], preset: str | None = None) -> tuple[dict[str, Any], Origin]:
        """The values of the user's layers, of which later ones win, and their origin.

        What we resolved before, in a file or in a launched job's command, is not interpolated again.
        """
        values: dict[str, Any] = {}
        told = None
        for layer in layers:
            if isinstance(layer, Mapping):
                told = Origin.from_json(layer.get(ORIGIN_KEY)) or told
                is_resolved = ORIGIN_KEY in layer
                layer = {key: value for key, value in layer.items() if key != ORIGIN_KEY}
            elif is_resolved := _is_stored(Path(layer)):
                values |= self._predated()
            else:
                is_resolved = _RESOLVED_NOTE in read_text(Path(layer))
            values |= self.parse(layer, interpolates=self.interpolates and not is_resolved)
        return values, told or Origin(preset, frozenset(values))

    def interpolate(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Merged values, with each `${a.b}` replaced by that setting's value or default."""
        if not any(isinstance(value, Pending) for value in values.values()):
            return dict(values)
        results = interpolated(flatten(self.config_type()) | dict(values))
        typed = {key: _parse(self.fields[key], value, values[key].folder) for key, value in results.items()}
        return dict(values) | typed

    def build(self, values: Mapping[str, Any], origin: Origin) -> Config:
        """The checked config with these merged values in place of the defaults."""
        merged = OmegaConf.structured(self.config_type)
        for key, value in self.interpolate(values).items():
            OmegaConf.update(merged, key, escaped(value), merge=False)
        config = cast(Config, OmegaConf.to_object(merged))
        _check_sections(config)
        set_origin(config, origin)
        return config

    def parse(self, layer: Layer, folder: Path = Path(), interpolates: bool = False) -> dict[str, Any]:
        """Typed values by dotted key, from nested blocks, dotted keys or both."""
        if isinstance(layer, Mapping):
            return {
                field.key: (interpolates and pending(field, value, folder, self.fields))
                or _parse(field, value, folder)
                for field, value in self.entries(layer)
            }
        content = read_yaml(Path(layer))
        try:
            return self.parse(content, Path(layer).parent, interpolates)
        except InputError as error:
            raise InputError(f"{layer}: {error}") from None

    def keys_in(self, layer: Layer) -> list[str]:
        content = layer if isinstance(layer, Mapping) else read_yaml(Path(layer))
        named = {key: value for key, value in content.items() if key != ORIGIN_KEY}
        return [field.key for field, _ in self.entries(named)]

    def _predated(self) -> dict[str, Any]:
        return {key: field.before for key, field in self.fields.items() if field.before is not NEVER_ABSENT}

    def entries(self, layer: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[Field, Any]]:
        """Each setting that a layer names, with the value as given."""
        for name, value in layer.items():
            key = prefix + re.sub(r"[-\s]+", "_", str(name).strip().lower())
            members = [known for known in self.fields if known.startswith(key + ".")]
            if key in self.fields:
                yield self.fields[key], value
            elif not members:
                raise InputError(f"Unknown setting '{prefix}{name}'. {self._advice_on(key)}")
            elif isinstance(value, Mapping | None):
                yield from self.entries(value or {}, key + ".")
            else:
                raise InputError(f"{key} is a group of settings. Name one of them, such as {members[0]}.")

    def _advice_on(self, key: str) -> str:
        if key == "preset" and self.presets:
            return "Choose a preset with --preset NAME."

        def similarity(known: str) -> float:
            names = (known, known.rpartition(".")[2])
            return max(difflib.SequenceMatcher(None, key, name).ratio() for name in names)

        nearest = max(self.fields, key=similarity)
        if similarity(nearest) >= _TYPO_SIMILARITY:
            return f"Did you mean '{nearest}'?"
        groups = dict.fromkeys(re.sub(r"\..*", ".*", known) for known in self.fields)
        return f"The nearest is '{nearest}'. This command has: {', '.join(groups)}."


def as_layers(files: ConfigFiles) -> list[Layer]:
    if not files:
        return []
    return list(files) if isinstance(files, Sequence) and not isinstance(files, str) else [files]


def _is_stored(file: Path) -> bool:
    """Whether we wrote it, for a run or a trial."""
    records = (file.with_name("run.json"), file.with_name("trial.json")) if file.name else ()
    return file.name in ("config.yaml", "best.yaml") and any(record.is_file() for record in records)


def _parse(field: Field, value: Any, folder: Path) -> Any:
    item_type = next(iter(typing.get_args(field.kind)), None)
    if not (isinstance(item_type, type) and dataclasses.is_dataclass(item_type)):
        return field.parse(value, folder)
    schema: Schema[Any] = Schema(item_type)
    if not isinstance(value, list) or not all(isinstance(item, Mapping | item_type) for item in value):
        raise InputError(f"{field.key} must be a list of blocks, each with {' and '.join(schema.fields)}.")
    return [item_type(**schema.parse(item, folder)) if isinstance(item, Mapping) else item for item in value]


def to_yaml(config: Any) -> str:
    # By way of JSON, since OmegaConf hands an escaped `???` back as a subclass of str that YAML refuses.
    plain = json.loads(json.dumps(dataclasses.asdict(config)))
    text = yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)
    return f"{_RESOLVED_NOTE}\n{text}" if "${" in text else text


def with_stored(config: Config, schema: Schema[Any], kind: str, stored: Any, first: Origin | None) -> Config:
    """`config`, with the `stored` value of each setting that the user gave neither at `first` nor now."""
    now = origin_of(config)
    if first is None:
        released = released_defaults(kind)
        defaults = released["defaults"] | released["presets"].get(now.preset, {})
        is_released = now.preset in released["presets"]
        first = Origin(now.preset if is_released else None, keys_that_differ(flatten(stored), defaults))
    given = set(now.keys | first.keys)
    if now.preset != first.preset:  # all that either of them names is then the user's choice
        for name in schema.presets.keys() & {now.preset, first.preset}:
            given.update(schema.keys_in(schema.presets[name]))
    values, kept = flatten(config), inherited(stored, given)
    log_inherited(values, kept)
    return schema.build(values | kept, now)


def changed_settings(stored: Any, wanted: Any) -> list[str]:
    """The differences that make `wanted` another run than `stored`, one line each."""
    before, fields = flatten(stored), fields_of(stored)
    return [
        f"{key}: {before[key]} -> {value}"
        for key, value in flatten(wanted).items()
        if value != before[key]
        and fields[key].role != "placement"
        and not (fields[key].role == "grows" and value > before[key])
    ]


def _check_sections(section: Any) -> None:
    for field in dataclasses.fields(section):
        if dataclasses.is_dataclass(inner := getattr(section, field.name)):
            _check_sections(inner)
    if hasattr(section, "check"):
        section.check()
