"""The queue of a sweep's trials: which runs next, and the record of each outcome. Ray Tune only runs them."""

import time
from collections import deque
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sweeps.search.sampler import Search
from sweeps.specs.space import Space
from timbreworks.runs.trials import HELD_OUT_JOB, PRESET_TRIAL, Trial, TrialStore, best_of

Job = dict[str, Any]
PLACEMENT_FILE = "placement.json"  # in the scratch folder: how the driver has divided the nodes


@dataclass(frozen=True)
class DriverConfig:
    """For Ray's driver and its workers. With plain values, the driver needs no torch."""

    run_dir: str
    scratch: str
    dataset: str
    inputs: list[str]  # the files that every node must see
    request: dict[str, Any]
    rules: dict[str, Any]
    base: dict[str, Any]  # its values for the searched keys
    search: str
    seed: int
    trials: int
    retries: int
    rungs: int
    reduction: int
    deadline: float | None  # in seconds since the epoch
    held_out: str | None  # a fingerprint


class TrialQueue:
    def __init__(self, setup: DriverConfig, concurrency: int) -> None:
        self._setup, self._concurrency = setup, concurrency
        self._records = TrialStore(Path(setup.run_dir))
        known = self._records.read_all()
        self.ended_before = [trial for trial in known.values() if trial.has_ended]
        started = (trial.settings for trial in known.values())
        self._search = Search(Space(setup.rules, setup.base), setup.search, setup.seed, started)
        for trial in self.ended_before:
            self._search.tell(trial)
        self._best = best_of(self.ended_before)
        self._waiting = deque(trial for trial in known.values() if not trial.has_ended)
        self._unstarted = deque(number for number in range(1, setup.trials + 1) if number not in known)
        self._running: dict[int, Trial] = {}
        self._worker_failures: dict[int, int] = {}
        self._needs_held_out = setup.held_out is not None

    @property
    def is_idle(self) -> bool:
        return not self._running

    def next_job(self) -> Job | None:
        """None while there is no room or no work. If nothing is running then, the sweep is over."""
        if len(self._running) >= self._concurrency:
            return None
        if trial := self._next_trial():
            trial.status, trial.attempts = "running", trial.attempts + 1
            self._records.write(trial)
            self._running[trial.trial] = trial
            return asdict(trial)
        if self.is_idle and self._best and self._needs_held_out:
            self._needs_held_out = False
            self._running[HELD_OUT_JOB] = Trial(HELD_OUT_JOB, self._best.settings)
            return asdict(self._running[HELD_OUT_JOB])
        return None

    def update(self, number: int, changes: dict[str, Any]) -> None:
        """Changes to a trial's record. It ends with any status but `running`."""
        if number == HELD_OUT_JOB and self._best and self._setup.held_out:
            del self._running[number]
            self._records.write_held_out(self._best.trial, self._setup.held_out, changes)
            return
        trial = self._running[number] = Trial(**asdict(self._running[number]) | changes)
        self._records.write(trial)
        if trial.status != "running":
            del self._running[number]
        if trial.has_ended:
            self._search.tell(trial)
            self._best = best_of([trial, self._best or trial])
        elif trial.status == "waiting":
            self._waiting.append(trial)

    def worker_died(self, number: int, cause: str) -> None:
        self._worker_failures[number] = failures = self._worker_failures.get(number, 0) + 1
        again = failures <= self._setup.retries
        if number == HELD_OUT_JOB:
            self._needs_held_out = again
            self.update(number, {"error": cause})
        else:
            self.update(number, {"status": "waiting" if again else "failed", "error": cause})

    def _next_trial(self) -> Trial | None:
        """The starting preset runs whatever the time, since no result means anything without it."""
        is_late = self._setup.deadline is not None and time.time() > self._setup.deadline
        for trial in self._waiting:
            if not is_late or trial.trial == PRESET_TRIAL:
                self._waiting.remove(trial)
                return trial
        if self._unstarted and (not is_late or self._unstarted[0] == PRESET_TRIAL):
            number = self._unstarted.popleft()
            return Trial(number, self._search.ask(number))
        return None
