"""A search space: for each setting, the rules that draw its value and when each one applies."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

LISTS, RANGES = ("choice", "grid"), ("uniform", "loguniform", "randint")
Settings = dict[str, Any]


@dataclass(frozen=True)
class Rule:
    key: str
    name: str  # unique, since a key may have several rules
    kind: str
    values: list[Any]
    when: dict[str, list[Any]]

    def contains(self, value: Any) -> bool:
        if self.kind in LISTS:
            return value in self.values
        return value is not None and self.extremes[0] <= value <= self.extremes[-1]

    def share_of(self, value: float) -> float:
        """Where it lies in the range, from 0 to 1, on the scale on which it is drawn."""
        low, high = self.extremes
        if self.kind == "loguniform":
            return math.log(value / low) / math.log(high / low) if value > 0 else -math.inf
        return (value - low) / (high - low or 1)

    @property
    def extremes(self) -> list[Any]:
        """Each listed value, or the ends of a range. `randint` leaves its upper end out, as in Ray Tune."""
        return [self.values[0], self.values[1] - 1] if self.kind == "randint" else self.values


class Space:
    def __init__(self, rules: Mapping[str, list[dict[str, Any]]], base: Mapping[str, Any]) -> None:
        """`rules` are as `parse_space` gives them, with each key after those that it depends on."""
        self.keys = list(rules)
        self._base = {key: base[key] for key in rules}
        self.rules = [
            Rule(key, f"{key}#{number}", kind, values, rule.get("when", {}))
            for key, alternatives in rules.items()
            for number, rule in enumerate(alternatives)
            for kind, values in rule.items()
            if kind != "when"
        ]
        self._alternatives = {key: [rule for rule in self.rules if rule.key == key] for key in rules}
        self._grid = [rule for rule in self.rules if rule.kind == "grid"]
        self.is_grid = self._grid == self.rules

    def draw(self, value_of: Callable[[Rule], Any]) -> Settings:
        """A key takes its first rule that applies. With none, it is left out and keeps the base's value."""
        settings: Settings = {}
        for rule in self.rules:
            if rule.key not in settings and self._applies(rule, settings):
                settings[rule.key] = value_of(rule)
        return settings

    @property
    def start(self) -> Settings:
        """The starting preset's own values, which may lie outside the rules."""
        return self.draw(lambda rule: self._base[rule.key])

    def rules_of(self, settings: Settings) -> Iterator[Rule]:
        for key in settings:
            yield next(rule for rule in self._alternatives[key] if self._applies(rule, settings))

    def contains(self, settings: Settings) -> bool:
        return all(rule.contains(settings[rule.key]) for rule in self.rules_of(settings))

    @property
    def combinations(self) -> int:
        """Of the grid's values, before conditions make some of them alike."""
        return math.prod(len(rule.values) for rule in self._grid)

    def grid_indices(self, number: int) -> dict[str, int]:
        """Trials go round the grid in turn. This is the index in each grid rule's list."""
        indices = {}
        for rule in reversed(self._grid):
            number, indices[rule.name] = divmod(number, len(rule.values))
        return indices

    def grid_indices_of_trial(self, number: int) -> dict[str, int]:
        """Trial 1 is the preset."""
        return self.grid_indices(number - 2)

    def grid(self) -> list[Settings]:
        """Each distinct point of a space that is all grid."""
        points = (self._at(self.grid_indices(number)) for number in range(self.combinations))
        return list({repr(point): point for point in points}.values())

    def probes(self, rule: Rule, value: Any) -> Iterator[Settings]:
        """A few trials with this value. Where none of them is valid, the value is at fault."""
        wanted = {key: values[0] for key, values in rule.when.items()} | {rule.key: value}
        others: list[Callable[[Rule], Any]] = [
            lambda other: self._base[other.key],
            lambda other: other.extremes[0],
            lambda other: other.extremes[-1],
        ]
        for pick in others:
            yield self.draw(lambda other, pick=pick: wanted.get(other.key, pick(other)))  # type: ignore[misc]

    def _at(self, indices: Mapping[str, int]) -> Settings:
        return self.draw(lambda rule: rule.values[indices[rule.name]])

    def _applies(self, rule: Rule, settings: Settings) -> bool:
        return not rule.when or all(
            settings.get(key, self._base[key]) in values for key, values in rule.when.items()
        )
