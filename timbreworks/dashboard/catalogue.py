"""The runs and datasets under the root. A URL holds an id and never a path, so none can lead elsewhere."""

import hashlib
import os
import re
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from timbreworks.dashboard.datasets import DESCRIPTION_FILE, StoredDataset, find_datasets
from timbreworks.errors import InputError
from timbreworks.runs.comparison import Contents, read_contents
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.index import RunIndex, name_under
from timbreworks.runs.status import Status, StatusReader, find_runs, folder_statuses
from timbreworks.runs.stored import is_inside
from timbreworks.runs.summary import Row

_INSIDE = "~"  # between the id of a run and that of a trial or fold of it
_KEPT_SECONDS = 15


class NotFound(InputError):
    pass


@dataclass(frozen=True)
class Entry:
    id: str
    name: str
    run: RunFolder


class Catalogue:
    def __init__(self, root: Path, statuses: StatusReader = folder_statuses) -> None:
        self.root, self._statuses = root.resolve(), _cached(statuses)
        self._entries: dict[str, Entry] = {}
        self._datasets: dict[str, StoredDataset] = {}
        self._index = RunIndex(self.root)

    def entries(self) -> list[Entry]:
        return [self._entry(run, "") for run in find_runs(self.root)]

    def inside(self, entry: Entry) -> list[Entry]:
        """Its folds, and its trials that are training runs."""
        records = [*entry.run.path.glob("*/run.json"), *entry.run.path.glob("trials/*/run/run.json")]
        runs = [RunFolder(path.parent) for path in sorted(records) if is_inside(entry.run, path)]
        return [self._entry(run, entry.id + _INSIDE) for run in runs]

    def find(self, run_id: str) -> Entry:
        if run_id not in self._entries:
            self.entries()
            if outer := self._entries.get(run_id.partition(_INSIDE)[0]):
                self.inside(outer)
        if not (entry := self._entries.get(run_id)) or not entry.run.record_file.exists():
            raise NotFound(f"There is no such run under {self.root}. It may have been moved or deleted.")
        return entry

    def overview(self, entries: list[Entry]) -> list[tuple[Entry, Status, Row]]:
        statuses = self._statuses(runs := [entry.run for entry in entries])
        return list(zip(entries, statuses, self._index.rows(runs, statuses), strict=True))

    def contents(self, entries: list[Entry], most_sample_sets: int | None = None) -> list[Contents]:
        """Their curves may be samples: no page waits for a log to be indexed."""
        statuses = self._statuses(runs := [entry.run for entry in entries])
        return [
            read_contents(*pair, most_sample_sets, may_sample=True)
            for pair in zip(runs, statuses, strict=True)
        ]

    def datasets(self) -> dict[StoredDataset, int]:
        """Those under the root and those that its runs were trained on, with the number of such runs."""
        found = dict.fromkeys(map(self._dataset, find_datasets(self.root)), 0)
        return found | Counter(filter(None, map(self.dataset_of, self.entries())))

    def dataset_of(self, entry: Entry) -> StoredDataset | None:
        """None for one that is remote, or gone."""
        with suppress(InputError, OSError, TypeError, ValueError):
            path = entry.run.path / (entry.run.record().get("dataset") or "dataset")
            if (path / DESCRIPTION_FILE).is_file():
                return self._dataset(path)
        return None

    def find_dataset(self, dataset_id: str) -> StoredDataset:
        if dataset_id not in self._datasets:
            self.datasets()
        if dataset_id not in self._datasets:
            raise NotFound("There is no such dataset. It may have been moved or deleted.")
        return self._datasets[dataset_id]

    def _entry(self, run: RunFolder, prefix: str) -> Entry:
        name = name_under(self.root, run)
        entry = Entry(prefix + _id_for(name, is_readable=not prefix), name, run)
        self._entries[entry.id] = entry
        return entry

    def _dataset(self, path: Path) -> StoredDataset:
        path = path.resolve()
        name = str(path.relative_to(self.root) if self.root in path.parents else path)
        return self._datasets.setdefault(found := _id_for(name), StoredDataset(found, name, path))


def _id_for(name: str, is_readable: bool = True) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[-40:].strip("-")
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:10]
    return f"{readable}-{digest}" if readable and is_readable else digest


def _cached(read: StatusReader) -> StatusReader:
    """Pages refresh every few seconds and the scheduler is shared, so a launched run's status is cached."""
    kept: dict[Path, tuple[float, Status]] = {}

    def statuses(runs: Sequence[RunFolder]) -> list[Status]:
        now = time.monotonic()
        known = {path: status for path, (until, status) in list(kept.items()) if now < until}
        due = [run for run in runs if run.path not in known]
        for run, status in zip(due, read(due), strict=True):
            known[run.path] = status
            if status.job:
                kept[run.path] = now + _KEPT_SECONDS, status
        return [known[run.path] for run in runs]

    return statuses
