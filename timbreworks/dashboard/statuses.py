"""Sparing the scheduler, which all of a cluster's users share, from pages that refresh every few seconds."""

import time
from collections.abc import Sequence
from pathlib import Path

from timbreworks.runs.folder import RunFolder
from timbreworks.runs.status import Status, StatusReader

_KEPT_SECONDS = 15


def sparing(read: StatusReader) -> StatusReader:
    """A launched run's status is kept for a while. Any other is read afresh."""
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
