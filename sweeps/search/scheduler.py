"""What a sweep does next, and what it makes of each outcome. Ray Tune only carries the jobs out."""

import time
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sweeps.results.trials import HELD_OUT_JOB, PRESET_TRIAL, Records, Trial, best_of
from sweeps.search.sampler import Search
from sweeps.specs.space import Space
from sweeps.tuning.order import Order

Job = dict[str, Any]


class Agenda:
    def __init__(self, order: Order, concurrency: int) -> None:
        self._order, self._concurrency = order, concurrency
        self._records = Records(Path(order.run_dir))
        known = self._records.read_all()
        self.ended_before = [trial for trial in known.values() if trial.has_ended]
        begun = (trial.settings for trial in known.values())
        self._search = Search(Space(order.rules, order.base), order.search, order.seed, begun)
        for trial in self.ended_before:
            self._search.learn(trial)
        self._best = best_of(self.ended_before)
        self._waiting = deque(trial for trial in known.values() if not trial.has_ended)
        self._unbegun = deque(number for number in range(1, order.trials + 1) if number not in known)
        self._running: dict[int, Trial] = {}
        self._losses: dict[int, int] = {}
        self._owes_held_out = order.held_out is not None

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
        if self.is_idle and self._best and self._owes_held_out:
            self._owes_held_out = False
            self._running[HELD_OUT_JOB] = Trial(HELD_OUT_JOB, self._best.settings)
            return asdict(self._running[HELD_OUT_JOB])
        return None

    def reported(self, number: int, changes: dict[str, Any]) -> None:
        """News of a job, which ends with any status but `running`."""
        if number == HELD_OUT_JOB and self._best and self._order.held_out:
            del self._running[number]
            self._records.write_held_out(self._best.trial, self._order.held_out, changes)
            return
        trial = self._running[number] = Trial(**asdict(self._running[number]) | changes)
        self._records.write(trial)
        if trial.status != "running":
            del self._running[number]
        if trial.has_ended:
            self._search.learn(trial)
            self._best = best_of([trial, self._best or trial])
        elif trial.status == "waiting":
            self._waiting.append(trial)

    def lost(self, number: int, cause: str) -> None:
        self._losses[number] = losses = self._losses.get(number, 0) + 1
        again = losses <= self._order.retries
        if number == HELD_OUT_JOB:
            self._owes_held_out = again
            self.reported(number, {"error": cause})
        else:
            self.reported(number, {"status": "waiting" if again else "failed", "error": cause})

    def _next_trial(self) -> Trial | None:
        """The starting preset runs whatever the time, since no result means anything without it."""
        is_late = self._order.deadline is not None and time.time() > self._order.deadline
        for trial in self._waiting:
            if not is_late or trial.trial == PRESET_TRIAL:
                self._waiting.remove(trial)
                return trial
        if self._unbegun and (not is_late or self._unbegun[0] == PRESET_TRIAL):
            number = self._unbegun.popleft()
            return Trial(number, self._search.propose(number))
        return None
