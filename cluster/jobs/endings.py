"""How each node of a Slurm job ended. Slurm forgets a job within minutes, and never knew a rank's error."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from cluster.jobs.record import FORMAT_VERSION
from cluster.training.launcher import LOST_TOUCH
from timbreworks.errors import InputError
from timbreworks.files import write_json
from timbreworks.runs.folder import RunFolder
from timbreworks.text_files import read_versioned


@dataclass(frozen=True)
class Ending:
    node: int
    host: str
    attempt: int  # how often the job had been requeued
    exit_code: int
    message: str | None = None
    when: float = field(default_factory=time.time)

    @property
    def was_stopped(self) -> bool:
        return self.exit_code > 128

    @property
    def is_secondary(self) -> bool:
        return LOST_TOUCH in (self.message or "")

    def save(self, run: RunFolder) -> None:
        write_json(run.job / f"node-{self.node}.json", {"format_version": FORMAT_VERSION, **asdict(self)})


def last_endings(run: RunFolder) -> list[Ending]:
    """Those of the latest attempt that left any."""
    found = []
    for file in sorted(run.job.glob("node-*.json")):
        with suppress(InputError, TypeError):
            fields = read_versioned(file, FORMAT_VERSION)
            found.append(Ending(**{key: value for key, value in fields.items() if key != "format_version"}))
    latest = max((ending.attempt for ending in found), default=0)
    return [ending for ending in found if ending.attempt == latest]


def first_failure(endings: list[Ending]) -> Ending | None:
    failures = [ending for ending in endings if ending.exit_code and not ending.was_stopped]
    return min(failures, key=lambda ending: (ending.is_secondary, ending.when), default=None)


def forget_endings(run: RunFolder) -> None:
    for file in run.job.glob("node-*.json"):
        file.unlink()
