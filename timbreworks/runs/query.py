"""Filtering and sorting runs. The dashboard's query.js does the same, and a test holds it to this."""

import difflib
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from timbreworks.errors import InputError

Cells = dict[str, Any]  # by column: a number, text, or None
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WHOLE_NUMBER = re.compile(r"(?<![.0-9])[0-9]+")  # in a name, so that run-2 comes before run-10
_QUOTED, _NAME = r""""[^"]*"|'[^']*'""", r"""[^\s<>=!~"'][^\s<>=!~"]*"""
_TERM = re.compile(
    rf"\s*(?:({_NAME})\s*(<=|>=|!=|==|=|<|>|~)\s*({_QUOTED}|[^\s<>=!~\"]\S*?)|({_QUOTED}|{_NAME})),?(?=\s|$)"
)
_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Term(NamedTuple):
    column: str
    comparison: str
    texts: list[str]  # in lower case. Any one of them will do
    numbers: list[Any]

    def holds(self, cells: Cells) -> bool:
        """Never of a run that lacks the column."""
        if (value := cells.get(self.column)) is None:
            return False
        is_text = isinstance(value, str)
        if self.comparison == "~":
            return is_text and any(text in value.lower() for text in self.texts)
        if self.comparison not in _ORDERINGS:
            return (value.lower() in self.texts if is_text else value in self.numbers) != (
                self.comparison == "!="
            )
        if self.column == "updated":
            return _ORDERINGS[self.comparison](value.lower()[: len(self.texts[0])], self.texts[0])
        return not is_text and _ORDERINGS[self.comparison](value, self.numbers[0])


def typed(text: str) -> float | str:
    """A number where the text is one that a browser can hold."""
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
        return text
    if text.lstrip("+-").isdigit():
        return int(value) if abs(value) < 2**53 else text
    return value


def parse_filter(text: str, columns: Collection[str]) -> list[Term]:
    """Terms such as `optim.lr < 0.001`, which must all hold. A word alone is looked for in the run's name."""
    terms, at, text = [], 0, text.strip()
    while at < len(text):
        if not (found := _TERM.match(text, at)):
            raise InputError(
                f"The filter is incomplete at '{text[at:].strip()}'. Write as in optim.lr < 0.001."
            )
        (column, comparison, operand, word), at = found.groups(), found.end()
        if word and word.lower() == "or":
            raise InputError(
                "The filter has no 'or'. Give a column several values, as in kind = timbre|sweep."
            )
        if word and word.lower() == "and":
            continue
        term = _term("run", "~", word) if word else _term(known_column(column, columns), comparison, operand)
        terms.append(term)
    return terms


def known_column(name: str, columns: Collection[str]) -> str:
    if name not in columns:
        close = [column for column in sorted(columns) if column.endswith(f".{name}")]
        close += difflib.get_close_matches(name, columns, n=1)
        hint = (
            f"Did you mean '{close[0]}'?" if close else "To look for it in the runs' names, put it in quotes."
        )
        raise InputError(f"No run has a setting or metric '{name}'. {hint}")
    return name


def sorted_places(table: Iterable[Cells], column: str, is_descending: bool) -> list[int]:
    """Numbers, text and then blanks, either way. A loss is never ranked against an accuracy."""
    rows = list(table)
    places = sorted(range(len(rows)), key=lambda at: _sort_key(rows[at]["run"]))
    places.sort(key=lambda at: _sort_key(rows[at].get(column)), reverse=is_descending)
    places.sort(key=lambda at: (rows[at]["metric"] or "") if column == "headline" else "")
    return sorted(places, key=lambda at: _sort_key(rows[at].get(column))[0])


def _term(column: str, comparison: str, operand: str) -> Term:
    is_quoted = bool(re.fullmatch(_QUOTED, operand))
    texts = [operand[1:-1].lower()] if is_quoted else operand.lower().split("|")
    numbers = [value for value in map(typed, texts) if not isinstance(value, str)]
    if comparison in _ORDERINGS and (len(texts) > 1 or not (numbers or column == "updated")):
        raise InputError(f"{column} {comparison} {operand}: that takes one number. For text, use =, != or ~.")
    return Term(column, comparison, texts, numbers)


def _sort_key(value: Any) -> tuple[int, Any]:
    if isinstance(value, str):
        return 1, _WHOLE_NUMBER.sub(lambda digits: digits[0].zfill(20), value.lower())
    return (2, 0) if value is None else (0, value)
