"""Reading a search space as people write it."""

import graphlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweeps.specs.space import LISTS, RANGES
from timbreworks.errors import InputError, unknown_name
from timbreworks.settings import Schema
from timbreworks.settings.fields import Field

# {"optim.lr": [{"loguniform": [0.01, 1.0], "when": {"optim.name": ["adam"]}}]}, with typed values.
Rules = dict[str, list[dict[str, Any]]]


def parse_space(raw: Mapping[str, Any], schema: Schema[Any], base: Mapping[str, Any], folder: Path) -> Rules:
    """A condition on a setting that is not searched is settled here, by its value in `base`."""
    rules: Rules = {}
    try:
        for field, given in schema.entries(raw):
            if field.key in rules:
                raise InputError(f"{field.key} is given twice. Put its rules in one list.")
            several = isinstance(given, list) and given
            rules[field.key] = [_rule(field, rule, schema, folder) for rule in several or [given]]
        return _without_settled_conditions(_in_order(rules), base)
    except InputError as error:
        raise InputError(f"space: {error}") from None


def _rule(field: Field, given: Any, schema: Schema[Any], folder: Path) -> dict[str, Any]:
    parts = {str(k).strip().lower(): v for k, v in given.items()} if isinstance(given, Mapping) else {}
    when = parts.pop("when", {})
    if len(parts) != 1:
        raise InputError(
            f"{field.key} needs one rule, such as {{choice: [1, 2]}}, and may add `when`. Fixed values go "
            "under base."
        )
    if not isinstance(when, Mapping):
        raise InputError(f"{field.key}: when takes settings and their values, such as {{optim.name: adam}}.")
    ((kind, values),) = parts.items()
    conditions = {
        other.key: [other.parse(one, folder) for one in (wanted if isinstance(wanted, list) else [wanted])]
        for other, wanted in schema.entries(when)
    }
    if not all(conditions.values()):
        raise InputError(f"{field.key}: when has an empty list. Name a value.")
    return {kind: _values(field, kind, values, folder), "when": conditions}


def _values(field: Field, kind: str, values: Any, folder: Path) -> list[Any]:
    if kind not in (*LISTS, *RANGES):
        raise unknown_name(field.key, kind, (*LISTS, *RANGES))
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"{field.key}: {kind} takes a list of values.")
    typed = [field.parse(value, folder) for value in values]
    if kind in LISTS:
        return list({repr(value): value for value in typed}.values())
    if field.kind not in (int, float) or (kind == "randint" and field.kind is not int):
        raise InputError(f"{field.key} cannot be drawn by {kind}. Use choice, or uniform for real numbers.")
    if len(typed) != 2 or None in typed or typed[0] >= typed[1] or (kind == "loguniform" and typed[0] <= 0):
        positive = ", both above 0" if kind == "loguniform" else ""
        raise InputError(f"{field.key}: {kind} takes [low, high], with low below high{positive}.")
    return typed


def _in_order(rules: Rules) -> Rules:
    needs = {
        key: [other for rule in alternatives for other in rule["when"] if other in rules]
        for key, alternatives in rules.items()
    }
    try:
        return {key: rules[key] for key in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        raise InputError(f"the conditions go in a circle: {' -> '.join(error.args[1])}. Drop one.") from None


def _without_settled_conditions(rules: Rules, base: Mapping[str, Any]) -> Rules:
    kept: Rules = {}
    for key, alternatives in rules.items():
        for rule in alternatives:
            when = rule.pop("when")
            if any(other not in kept and base[other] not in values for other, values in when.items()):
                continue
            undecided = {other: values for other, values in when.items() if other in kept}
            for other, values in undecided.items():
                _check_condition(key, other, values, kept[other], base[other])
            kept.setdefault(key, []).append(rule | ({"when": undecided} if undecided else {}))
            if not undecided:  # any later rule would never be reached
                break
    return kept


def _check_condition(key: str, other: str, wanted: list[Any], rules: list[dict[str, Any]], base: Any) -> None:
    if not all(rule.keys() & LISTS for rule in rules):
        raise InputError(f"{key} depends on {other}, which is drawn from a range. Give {other} a choice.")
    possible = [base, *(value for rule in rules for kind in LISTS for value in rule.get(kind, ()))]
    if not any(value in possible for value in wanted):
        raise InputError(f"{key} applies when {other} is {wanted[0]}, which it never is. Fix the condition.")
