"""From a spec and its overrides to one resolved config."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweeps.search.objectives import located
from sweeps.specs.config import MAX_TRIALS, SweepConfig
from sweeps.specs.methods import METHOD_KEYS, parse_method
from sweeps.specs.space import RANGES, Space
from sweeps.specs.space_text import Rules, parse_space
from sweeps.tasks import task_class
from sweeps.tasks.base import SweepTask
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import Schema, flatten, read_yaml
from timbreworks.settings.fields import NEVER_ABSENT, fields_of
from timbreworks.settings.origin import (
    Origin,
    inherited,
    keys_that_differ,
    log_inherited,
    released_defaults,
    set_origin,
)

Layer = Path | Mapping[str, Any]
_DEFAULT_SPACES = Path(__file__).parent / "spaces"


@dataclass(frozen=True)
class Template:
    """A spec of ours, such as a study. Like a preset, it may change without stranding a stored sweep."""

    name: str  # as it is typed in the command
    spec: Mapping[str, Any]


def resolve_spec(
    *layers: Layer, run: RunFolder | None = None, template: Template | None = None, has_space: bool = True
) -> SweepConfig:
    """Later layers win. A file's paths are relative to it.

    Where `run` holds a sweep, its stored settings take the place of our defaults, presets and default space.
    With no `has_space`, it describes only the job, for a Tuner of the user's.
    """
    ours = template.spec if template else {}
    kind = task_class(task := _task_name((ours, *layers)))
    schema = Schema(kind.config_type)
    values, origin = schema.merge(layers, template.name if template else None)
    given = schema.parse(ours) | values
    folders = dict.fromkeys(schema.fields, Path())
    for layer in layers:
        keys = schema.keys_in(layer)
        folders |= dict.fromkeys(keys, layer.parent if isinstance(layer, Path) else Path())
    preset = _in_base(kind.for_sweeping(kind.job.parse(kind.job.preset_file(given.get("preset")) or {})))
    space = _unfixed(_default_space(task, bool(given.get("objectives"))), given)
    if run and run.has_begun("sweep") and read_yaml(run.config_file).get("task") == task:
        kept = _inherited(run, kind, origin, given.get("preset"))
        if "space" in kept:
            given["space"] = _unfixed(kept.pop("space"), origin.keys)
        log_inherited(flatten(kind.config_type()) | preset | given, kept)
        given |= {key: value for key, value in kept.items() if key != "trials"}
        preset |= {"trials": kept["trials"]} if "trials" in kept else {}
    values = schema.interpolate(preset | given)
    config, space = schema.build(values | {"space": None, "task": task}, origin), values.get("space") or space
    kind.complete(config, folders)
    if config.objective:
        config.objective = located(config.objective, folders["objective"])
    config.search, config.scheduler = (parse_method(key, getattr(config, key)) for key in METHOD_KEYS)
    if not has_space:
        config.space, config.scheduler = {}, "none"
        return config
    _choose_methods(config, values)
    config.space = _rules(kind, config, space, folders["space"])
    if Space(config.space, flatten(config.base)).is_grid:
        config.search = "grid"
        if "scheduler" not in values:
            config.scheduler = "none"  # a grid is there to be seen whole
        if config.start_from:
            raise InputError("A grid is gone through whatever an earlier sweep found. Leave start_from out.")
    config.trials = _trial_count(config, values["trials"] if "trials" in given else None)
    set_origin(config, origin)
    return config


def _default_space(task: str, spans_the_front: bool) -> dict[str, Any]:
    own, front = (_DEFAULT_SPACES / f"{task}{suffix}.yaml" for suffix in ("", "-front"))
    space = read_yaml(own if own.is_file() else _DEFAULT_SPACES / "training.yaml")
    return space | read_yaml(front) if spans_the_front and front.is_file() else space


def _choose_methods(config: SweepConfig, given: Collection[str]) -> None:
    """Several pairs and one score suit a race, unless the user asks for another scheduler."""
    config.objectives = list(dict.fromkeys(name.strip() for name in config.objectives))
    if len(config.objectives) == 1:
        raise InputError("objectives takes two or more scores. To rank by one, name a function as objective.")
    if len(getattr(config, "pairs", ())) > 1 and not config.objectives:
        if not any(key.startswith(("scheduler", "asha.")) for key in given):
            config.scheduler = "race"
        if "search" not in given and config.scheduler in ("race", "none"):
            config.search = "gp"
    for key, method in (("search", "gp"), ("scheduler", "race")):
        if config.objectives and getattr(config, key) == method:
            raise InputError(
                f"{key}={method} follows one score, and objectives names several. Leave one out."
            )


def _inherited(run: RunFolder, kind: type[SweepTask], now: Origin, preset: str | None) -> dict[str, Any]:
    stored = resolve_spec(run.config_file)
    first = run.origin() or _released_origin(run, kind, stored, now)
    given = set(now.keys | first.keys) | {"task"}
    if now.preset != first.preset or ("preset" in given and preset != stored.preset):
        # Another study or preset. Or else the same in other words, so only a new setting must not differ.
        fields = fields_of(stored)
        given |= {key for key, field in fields.items() if field.before is NEVER_ABSENT}
    return inherited(stored, given)


def _released_origin(run: RunFolder, kind: type[SweepTask], stored: SweepConfig, now: Origin) -> Origin:
    """Version 0.1.0 recorded none."""
    if now.preset and now.preset in run.record().get("command", ()):
        return now
    released = released_defaults(stored.task)
    base = released["defaults"] | kind.for_sweeping(released["presets"].get(stored.preset, {}))
    keys = keys_that_differ(flatten(stored), released["sweep"] | _in_base(base) | {"preset": None})
    default_space = parse_space(_unfixed(released["space"], now.keys), kind.job, flatten(stored.base), Path())
    return Origin(None, keys if stored.space == default_space else keys | {"space"})


def _in_base(values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"base.{key}": value for key, value in values.items()}


def _unfixed(space: Mapping[str, Any], given: Collection[str]) -> dict[str, Any]:
    """A default space, less the settings that the user fixed."""
    return {key: rule for key, rule in space.items() if f"base.{key}" not in given}


def _task_name(layers: tuple[Layer, ...]) -> str:
    entries = [(read_yaml(layer) if isinstance(layer, Path) else layer).items() for layer in layers]
    names = [value for items in entries for key, value in items if str(key).strip().lower() == "task"]
    name = Schema(SweepConfig).parse({"task": names[-1]})["task"].strip() if names else SweepConfig.task
    return name.lower() if (_DEFAULT_SPACES / f"{name.lower()}.yaml").is_file() else name


def _rules(kind: type[SweepTask], config: SweepConfig, raw: Mapping[str, Any], folder: Path) -> Rules:
    rules = parse_space(raw, kind.job, flatten(config.base), folder)
    if not rules:
        raise InputError("There is nothing to search: base fixes or rules out every setting. Give a space.")
    for key, alternatives in rules.items():
        if key in kind.unsearchable:
            raise InputError(f"space: {key} must be the same in every trial. Set it under base.")
        for rule in alternatives if config.search == "grid" else ():
            if rule.keys() & RANGES:
                raise InputError(f"search=grid needs a list of values for {key}. Give it {{grid: [...]}}.")
            if "choice" in rule:
                rule["grid"] = rule.pop("choice")
    return rules


def _trial_count(config: SweepConfig, asked: int | None) -> int:
    space = Space(config.space or {}, flatten(config.base))
    if space.combinations >= MAX_TRIALS:
        raise InputError(
            f"space: the grid has {space.combinations} points, and trials is at most {MAX_TRIALS}. Shorten "
            "its lists, or use choice."
        )
    size = len(space.grid()) if space.is_grid else space.combinations
    if asked is not None and asked < size:
        raise InputError(f"trials is {asked}, but the grid has {size} points. Raise it.")
    if space.is_grid:  # any more would repeat
        return size + (space.start not in space.grid())
    return asked or max(config.trials, size + 1)
