"""The queue of a sweep's trials: which runs next, which stops early, and the record of each outcome."""

import statistics
import time
from collections import deque
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Protocol

from sweeps.search.early_stopping import Asha
from sweeps.specs.config import MAX_SEED
from sweeps.specs.space import Settings, Space
from sweeps.tuning.setup import DriverConfig
from timbreworks.runs.trials import HELD_OUT_JOB, PRESET_TRIAL, Trial, TrialStore, best_of

Job = dict[str, Any]


class Search(Protocol):
    """It knows only the trials given to `tell`, so a continued sweep rebuilds it from the records."""

    def ask(self, number: int) -> Settings | None: ...

    def tell(self, trial: Trial) -> None: ...


class Pruner(Protocol):
    def should_prune(self, trial: Trial) -> bool: ...

    def tell(self, trial: Trial) -> None: ...


class TrialQueue:
    def __init__(self, setup: DriverConfig, concurrency: int) -> None:
        self._setup, self._concurrency = setup, concurrency
        self._records, space = TrialStore(Path(setup.run_dir)), Space(setup.rules, setup.base)
        known, earlier = self._records.read_all(), self._records.read_earlier()
        ended = [trial for trial in known.values() if trial.has_ended]
        started = [trial.settings for trial in known.values()]
        # With the earlier sweep's seed, a search would draw that one's first points again.
        seed = setup.seed + MAX_SEED * len(earlier.trials)
        self._search, self._pruner = _methods(replace(setup, seed=seed), space, started)
        for trial in earlier.trials + ended:
            self._learn_from(trial)
        self._best = best_of(ended)
        self._waiting = deque(trial for trial in known.values() if not trial.has_ended)
        self._unstarted = deque(number for number in range(1, setup.trials + 1) if number not in known)
        self._start = space.start
        self._leaders = deque(settings for settings in earlier.leaders if settings not in started)
        self._running: dict[int, Trial] = {}
        self._worker_failures: dict[int, int] = {}
        self._needs_held_out = setup.held_out is not None

    @property
    def is_idle(self) -> bool:
        return not self._running

    def next_job(self, paused: int = 0) -> Job | None:
        """None while there is no room or no work. If nothing is running then, the sweep is over."""
        if len(self._running) - paused >= self._concurrency:
            return None
        if trial := self._next_trial():
            trial.status, trial.attempts = "running", trial.attempts + 1
            trial.started, trial.ended = round(time.time(), 3), None
            self._records.write(trial)
            self._running[trial.trial] = trial
            return asdict(trial)
        if self.is_idle and self._best and self._needs_held_out:
            self._needs_held_out = False
            self._running[HELD_OUT_JOB] = Trial(HELD_OUT_JOB, self._best.settings, is_spared=True)
            return asdict(self._running[HELD_OUT_JOB])
        return None

    def should_prune(self, number: int, changes: dict[str, Any]) -> bool:
        """Of a trial that has reached a rung, with these changes to its record."""
        trial = replace(self._running[number], **changes)
        return self._pruner.should_prune(trial) and not trial.is_spared

    def update(self, number: int, changes: dict[str, Any]) -> Trial:
        """Changes to a trial's record. It ends with any status but `running`."""
        if number == HELD_OUT_JOB and self._best and self._setup.held_out:
            outcome = {key: value for key, value in changes.items() if key != "status"}
            self._records.write_held_out(self._best.trial, self._setup.held_out, outcome)
            return self._running.pop(number)
        trial = self._running[number] = replace(self._running[number], **changes)
        if trial.status != "running":
            trial.ended = trial.ended or round(time.time(), 3)
            del self._running[number]
        if trial.status == "pruned" and self._setup.scheduler == "race" and self._best:
            trial.scores = _estimated_scores(trial, self._best)
        self._records.write(trial)
        if trial.has_ended:
            self._learn_from(trial)
            self._best = best_of([trial, self._best or trial])
        elif trial.status == "waiting":
            self._waiting.append(trial)
        return trial

    def worker_died(self, number: int, cause: str, uses_a_retry: bool = True) -> None:
        self._worker_failures[number] = failures = self._worker_failures.get(number, 0) + uses_a_retry
        again = failures <= self._setup.retries
        if number == HELD_OUT_JOB:
            self._needs_held_out = again
            self.update(number, {"error": cause})
        else:
            self.update(number, {"status": "waiting" if again else "failed", "error": cause})

    def _learn_from(self, trial: Trial) -> None:
        self._search.tell(trial)
        self._pruner.tell(trial)

    def _next_trial(self) -> Trial | None:
        """The starting preset runs whatever the time, since no result means anything without it."""
        is_late = self._setup.deadline is not None and time.time() > self._setup.deadline
        for trial in self._waiting:
            if not is_late or trial.trial == PRESET_TRIAL:
                self._waiting.remove(trial)
                return trial
        if self._unstarted and self._unstarted[0] == PRESET_TRIAL:
            return Trial(self._unstarted.popleft(), self._start, is_spared=True)
        if is_late or not self._unstarted:
            return None
        if self._leaders:
            return Trial(self._unstarted.popleft(), self._leaders.popleft(), is_spared=True)
        if (settings := self._search.ask(self._unstarted[0])) is None:
            return None
        number = self._unstarted.popleft()
        # In a race, each pair has its turn to come first, or the search would fit the one that always did.
        first_case = (number - 1) % self._setup.cases if self._setup.scheduler == "race" else 0
        return Trial(number, settings, first_case=first_case)


def _methods(setup: DriverConfig, space: Space, started: list[Settings]) -> tuple[Search, Pruner]:
    """Only the libraries that they need are imported, since the first trial waits for that."""
    pruner: Pruner = Asha(setup.reduction, setup.objectives)
    if setup.search == "gp" or setup.scheduler == "race":
        from sweeps.search.bayesian import GaussianProcessSearch, Race, ScoreModel

        model = ScoreModel(space, setup.cases)
        pruner = Race(model) if setup.scheduler == "race" else pruner
        if setup.search == "gp":
            return GaussianProcessSearch(space, setup.seed, started, model), pruner
    if isinstance(setup.search, str):
        from sweeps.search.sampler import OptunaSearch

        return OptunaSearch(space, setup.search, setup.seed, started, setup.objectives), pruner
    from sweeps.search.tune_search import TuneSearch

    return TuneSearch(space, setup.search, setup.objectives), pruner


def _estimated_scores(pruned: Trial, best: Trial) -> dict[str, float]:
    """Over all cases, by its distance from the best on those that it made, which differ by trial."""
    made = [(own, other) for own, other in zip(pruned.cases, best.cases, strict=True) if own and other]
    return {
        name: round(score + statistics.fmean(own[name] - other[name] for own, other in made), 4)
        for name, score in best.scores.items()
    }
