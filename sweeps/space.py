"""A search space: for each setting, one way to draw its value."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError, unknown_name
from timbreworks.settings import Schema
from timbreworks.settings.fields import Field

# {"optim.steps": {"choice": [20, 40]}}, with typed values.
Space = dict[str, dict[str, list[Any]]]
LISTS, RANGES = ("choice", "grid"), ("uniform", "loguniform", "randint")


def parse_space(raw: Mapping[str, Any], schema: Schema[Any], folder: Path = Path()) -> Space:
    space: Space = {}
    try:
        for field, rule in schema.entries(raw):
            if not isinstance(rule, Mapping) or len(rule) != 1:
                raise InputError(
                    f"{field.key} needs one rule, such as {{choice: [1, 2]}}. Fixed values go under base."
                )
            ((name, values),) = rule.items()
            name = str(name).strip().lower()
            space[field.key] = {name: _values(field, name, values, folder)}
    except InputError as error:
        raise InputError(f"space: {error}") from None
    return dict(sorted(space.items()))


def rules(space: Space) -> Iterator[tuple[str, str, list[Any]]]:
    return ((key, name, values) for key, rule in space.items() for name, values in rule.items())


def grid_size(space: Space) -> int:
    return math.prod(len(values) for _, name, values in rules(space) if name == "grid")


def grid_point(space: Space, number: int) -> dict[str, int]:
    """Trials go round the grid in turn. This is the place in each grid setting's list."""
    point = {}
    for key, name, values in rules(space):
        if name == "grid":
            number, point[key] = divmod(number, len(values))
    return point


def settings_at(space: Space, point: Mapping[str, Any]) -> dict[str, Any]:
    """Optuna draws a listed value by its place, since it cannot hold one that is itself a list."""
    return {key: values[point[key]] if name in LISTS else point[key] for key, name, values in rules(space)}


def _values(field: Field, name: str, values: Any, folder: Path) -> list[Any]:
    if name not in (*LISTS, *RANGES):
        raise unknown_name(field.key, name, (*LISTS, *RANGES))
    if not isinstance(values, list) or not values:
        raise InputError(f"{field.key}: {name} takes a list of values.")
    typed = [field.parse(value, folder) for value in values]
    if name in LISTS:
        return typed
    if field.kind not in (int, float) or (name == "randint" and field.kind is not int):
        raise InputError(f"{field.key} cannot be drawn by {name}. Use choice, or uniform for real numbers.")
    if len(typed) != 2 or None in typed or typed[0] >= typed[1] or (name == "loguniform" and typed[0] <= 0):
        positive = ", both above 0" if name == "loguniform" else ""
        raise InputError(f"{field.key}: {name} takes [low, high], with low below high{positive}.")
    return typed
