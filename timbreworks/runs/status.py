"""Finding runs, and what state each is really in."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import has_writer

State = Literal[
    "new",
    "queued",
    "running",
    "finished",
    "stopped",
    "cancelled",
    "killed",
    "failed",
    "unknown",
    "unreadable",
]
_RECORDED = ("new", "running", "finished", "stopped", "failed")


@dataclass(frozen=True)
class Status:
    state: State
    detail: str | None = None  # the error, or what the run waits for
    job: str | None = None  # the scheduler's name for it, where it was launched


# A scheduler is asked once for many runs. `cluster.jobs.true_statuses` also knows of queued jobs.
StatusReader = Callable[[Sequence[RunFolder]], list[Status]]


def find_runs(root: Path) -> list[RunFolder]:
    """The run folders at or under `root`. The trials and folds inside one belong to it."""
    found = []
    for folder, subfolders, files in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if "run.json" in files:
            found.append(RunFolder(folder))
        if "run.json" in files or "dataset.json" in files:
            subfolders.clear()
    return found


def folder_statuses(runs: Sequence[RunFolder]) -> list[Status]:
    return [folder_status(run) for run in runs]


def folder_status(run: RunFolder) -> Status:
    """A killed process cannot amend its record, but its lock dies with it."""
    try:
        record = run.record()
        if record.get("status") in ("new", "running"):
            if has_writer(run.path):
                return Status("running")
            record = run.record()  # it may have ended well since the first look
    except InputError as error:
        return Status("unreadable", str(error))
    if record.get("status") not in _RECORDED:
        return Status("unreadable", f"{run.record_file} has no status. Restore the file.")
    if record["status"] == "running":
        return Status("killed", "Its process is gone. The same command continues it.")
    return Status(record["status"], record.get("error"))
