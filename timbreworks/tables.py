"""CSV tables: read as spreadsheets save them, and written so that spreadsheets run nothing."""

import csv
import difflib
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError
from timbreworks.files import write_text
from timbreworks.progress import log
from timbreworks.text_files import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 30
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},(?!000)\d{3}")
_SPREADSHEET_ERRORS = {"#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!"}


@dataclass(frozen=True)
class Row:
    """One row's cells, as text, under the names that the caller asked for."""

    path: Path
    line: int
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {problem}")

    def number(self, column: str) -> float:
        """A plain number. A decimal comma is taken, unless it could as well mark thousands."""
        text = self[column]
        if not _NUMBER.fullmatch(text) or _MAYBE_THOUSANDS.fullmatch(text):
            raise self.error(f"{column} is '{text}'. Write a plain number, such as 2.")
        return float(text.replace(",", "."))

    def whole_number(self, column: str) -> int:
        if not (value := self.number(column)).is_integer():
            raise self.error(f"{column} is '{self[column]}'. Write a whole number.")
        return int(value)


def read_table(
    path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[str], last_is_list: bool = False
) -> Iterator[Row]:
    """The rows under the header, wherever it stands and whatever the delimiter.

    `columns` gives, for each name wanted, the other headings that mean the same. With `last_is_list`,
    cells beyond the header belong to its last column: a spreadsheet has split that one up.
    """
    text = read_text(path)
    candidates = [
        (delimiter, number, header, _positions(header, columns))
        for delimiter in _DELIMITERS
        for number, (_, header) in enumerate(islice(_lines(path, text, delimiter), _HEADER_WITHIN_ROWS))
    ]
    candidates = [found for found in candidates if found[3].keys() >= set(required)]
    if not candidates:
        raise InputError(f"{path} has no header row with the columns {', '.join(required)}. Add one.")
    # A title such as "Audio" looks like a heading too, so the fullest row wins.
    delimiter, number, header, positions = max(candidates, key=lambda found: (len(found[3]), len(found[2])))
    lines = islice(_lines(path, text, delimiter), number + 1, None)
    return _rows(path, lines, header, positions, columns, last_is_list)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_escaped, columns))
    writer.writerows([_escaped(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def _escaped(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")):
        return "'" + value
    return value


def _lines(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from None


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell.casefold())


def _positions(header: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    headings = [_heading(cell) for cell in header]
    positions = {}
    for name, synonyms in columns.items():
        found = [headings.index(h) for h in map(_heading, (name, *synonyms)) if h in headings]
        if found:
            positions[name] = found[0]
    return positions


def _warn_of_near_misses(
    path: Path, header: list[str], positions: dict[str, int], wanted: Iterable[str]
) -> None:
    """A misspelt `label`, or a `start` of unknown unit, would otherwise be passed over in silence."""
    unread = [cell for at, cell in enumerate(header) if at not in positions.values()]
    for name in (name for name in wanted if name not in positions):
        for cell in unread:
            begins_alike = re.split(r"[\W_]+", cell.casefold())[0] == name.partition("_")[0]
            if begins_alike or difflib.get_close_matches(_heading(cell), [_heading(name)], cutoff=0.8):
                log.warning("%s: the column %r is not read. If it holds %s, name it so.", path, cell, name)


def _rows(
    path: Path,
    lines: Iterator[tuple[int, list[str]]],
    header: list[str],
    positions: dict[str, int],
    wanted: Iterable[str],
    last_is_list: bool,
) -> Iterator[Row]:
    _warn_of_near_misses(path, header, positions, wanted)
    for line, cells in lines:
        if cells == header:  # tables that were joined end to end
            continue
        if last_is_list:
            cells[len(header) - 1 :] = [",".join(cells[len(header) - 1 :])]
        row = Row(path, line, {name: cells[at] for name, at in positions.items() if at < len(cells)})
        if any(cells[len(header) :]):
            raise row.error("it has more cells than the header. Quote any cell that holds the delimiter.")
        if any("\n" in cell for cell in row.cells.values()):
            raise row.error("a cell runs over several lines. Look for an unclosed quote before here.")
        if lost := _SPREADSHEET_ERRORS.intersection(row.cells.values()):
            raise row.error(f"a spreadsheet has put {min(lost)} in place of a value. Restore that cell.")
        yield row
