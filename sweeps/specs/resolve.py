"""From a spec and its overrides to one resolved config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweeps.search.objectives import located
from sweeps.specs.config import MOST_TRIALS, SweepConfig
from sweeps.specs.space import RANGES, Space
from sweeps.specs.space_text import Rules, parse_space
from sweeps.tasks import task_class
from sweeps.tasks.base import SweepTask
from timbreworks.errors import InputError
from timbreworks.settings import Schema, flatten, read_yaml

Layer = Path | Mapping[str, Any]
_DEFAULT_SPACES = Path(__file__).parents[1] / "spaces"


def resolve_spec(*layers: Layer) -> SweepConfig:
    """Later layers win. A file's paths are relative to it."""
    kind = task_class(_task_name(layers))
    schema, given, folders = Schema(kind.config_type), dict[str, Any](), dict[str, Path]()
    for layer in layers:
        parsed = schema.parse(layer)
        given |= parsed
        folders |= dict.fromkeys(parsed, layer.parent if isinstance(layer, Path) else Path())
    preset = kind.job.preset_file(given.get("preset"))
    beneath = kind.for_sweeping(kind.job.parse(preset or {}))
    config = schema.combine({"base": beneath}, {key: value for key, value in given.items() if key != "space"})
    kind.complete(config, folders)
    if config.objective:
        config.objective = located(config.objective, folders["objective"])
    config.space = _rules(kind, config, given, folders.get("space", Path()))
    if Space(config.space, flatten(config.base)).is_grid:
        config.search = "grid"
        config.scheduler = given.get("scheduler", "none")  # a grid is there to be seen whole
    config.trials = _trial_count(config, given.get("trials"))
    return config


def _task_name(layers: tuple[Layer, ...]) -> str:
    entries = [(read_yaml(layer) if isinstance(layer, Path) else layer).items() for layer in layers]
    names = [value for items in entries for key, value in items if str(key).strip().lower() == "task"]
    return Schema(SweepConfig).parse({"task": names[-1]})["task"] if names else SweepConfig.task


def _rules(kind: type[SweepTask], config: SweepConfig, given: Mapping[str, Any], folder: Path) -> Rules:
    raw = given.get("space") or {
        key: rule
        for key, rule in read_yaml(_DEFAULT_SPACES / f"{config.task}.yaml").items()
        if f"base.{key}" not in given
    }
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
    if space.combinations >= MOST_TRIALS:
        raise InputError(
            f"space: the grid has {space.combinations} points, and trials is at most {MOST_TRIALS}. Shorten "
            "its lists, or use choice."
        )
    size = len(space.grid()) if space.is_grid else space.combinations
    if asked is not None and asked < size:
        raise InputError(f"trials is {asked}, but the grid has {size} points. Raise it.")
    if space.is_grid:  # any more would repeat
        return size + (space.start not in space.grid())
    return asked or max(config.trials, size + 1)
