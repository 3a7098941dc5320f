"""The list of runs, as the columns that a browser filters, sorts and groups."""

import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any

from markupsafe import Markup

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.rendering import as_json
from timbreworks.runs.index import BASIC_COLUMNS, cells_of
from timbreworks.runs.status import Status
from timbreworks.runs.summary import Row

_READ_AT_EACH_VISIT = 500  # runs
_REST_FACTOR = 4  # so that reading takes at most a fifth of the time
_OLD = timedelta(minutes=1)
_PLAIN_ROWS = 100
_NOTE_LETTERS = 240


@dataclass(frozen=True)
class Snapshot:
    count: int
    columns: Markup  # JSON
    latest: list[tuple[Entry, Status, Row]]  # for a browser that runs no scripts
    taken: datetime

    @property
    def is_old(self) -> bool:
        return self.count > _READ_AT_EACH_VISIT and datetime.now(UTC) - self.taken > _OLD


class RunList:
    """A long list is answered from the last reading, while a thread takes the next."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._lock = catalogue, threading.Lock()
        self._snapshot: Snapshot | None = None
        self._due = 0.0

    def current(self) -> Snapshot:
        if (snapshot := self._snapshot) and snapshot.count > _READ_AT_EACH_VISIT:
            if time.monotonic() >= self._due and not self._lock.locked():
                threading.Thread(target=self._read, daemon=True).start()
            return snapshot
        return self._read()

    def _read(self) -> Snapshot:
        with self._lock:
            began, taken = time.monotonic(), datetime.now(UTC)
            if self._snapshot and self._snapshot.count > _READ_AT_EACH_VISIT and began < self._due:
                return self._snapshot  # another thread has just read them
            rows = self._catalogue.overview(self._catalogue.entries())
            latest = sorted(rows, key=lambda row: row[2].summary.updated or taken, reverse=True)[:_PLAIN_ROWS]
            self._snapshot = Snapshot(len(rows), as_json(_columns(rows)), latest, taken)
            self._due = time.monotonic() + _REST_FACTOR * (time.monotonic() - began)
            return self._snapshot


def _columns(rows: list[tuple[Entry, Status, Row]]) -> dict[str, Any]:
    """Each column as its `values` with their `repeats`. Most settings are the same in all runs of a kind."""
    by_shape = defaultdict(list)
    for entry, status, row in rows:
        cells, summary = cells_of(entry.name, status, row), row.summary
        failure = summary.first_failure if status.state == "failed" else None
        note = str(summary.problem or failure or status.detail or "")[:_NOTE_LETTERS]
        cells |= {"#id": entry.id, "#done": summary.done, "#total": summary.total, "#note": note}
        by_shape[tuple(cells), tuple(row.metrics)].append(tuple(cells.values()))
    metrics = {name for _, names in by_shape for name in names}
    columns = {
        name: {"role": _role(name, metrics), "values": [], "repeats": []}
        for names, _ in by_shape
        for name in names
    }
    for (names, _), alike in by_shape.items():
        found = dict(zip(names, zip(*alike, strict=True), strict=True))
        for name, column in columns.items():
            _extend(column, found.get(name) or (None,) * len(alike))
    return {"count": len(rows), "columns": list(columns.items())}


def _extend(column: dict[str, Any], values: tuple[Any, ...]) -> None:
    for value, same in groupby(values):
        column["values"].append(value)
        column["repeats"].append(len(list(same)))


def _role(name: str, metrics: set[str]) -> str:
    if name in BASIC_COLUMNS or name.startswith("#"):
        return "basic"
    return "metric" if name in metrics else "setting"
