"""The runs under the root. A URL holds a run's id and never its path, so none can lead elsewhere."""

import hashlib
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from timbreworks.errors import InputError
from timbreworks.runs.comparison import Contents, read_contents
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import Status, StatusReader, find_runs, folder_statuses
from timbreworks.runs.stored import is_inside
from timbreworks.runs.summary import Summary, summarise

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
        self._summaries: dict[str, tuple[object, Summary]] = {}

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

    def overview(self, entries: list[Entry]) -> list[tuple[Entry, Status, Summary]]:
        statuses = self._statuses([entry.run for entry in entries])
        return [
            (entry, status, self._summary(entry, status))
            for entry, status in zip(entries, statuses, strict=True)
        ]

    def contents(self, entries: list[Entry]) -> list[Contents]:
        runs = [entry.run for entry in entries]
        return list(map(read_contents, runs, self._statuses(runs)))

    def _entry(self, run: RunFolder, prefix: str) -> Entry:
        name = os.path.relpath(run.path, self.root) if run.path != self.root else self.root.name
        readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[-40:].strip("-")
        digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:10]
        entry = Entry(prefix + (digest if prefix or not readable else f"{readable}-{digest}"), name, run)
        self._entries[entry.id] = entry
        return entry

    def _summary(self, entry: Entry, status: Status) -> Summary:
        """Most runs have ended, and need not be read again until one of their files changes."""
        stamps = [
            _stamp(path) for path in (entry.run.record_file, entry.run.config_file, entry.run.metrics.path)
        ]
        known = self._summaries.get(entry.id)
        if status.state == "running" or not known or known[0] != stamps:
            known = self._summaries[entry.id] = stamps, summarise(entry.run)
        return known[1]


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_ctime_ns, facts.st_size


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
