"""One job in a worker, which keeps its task, and the audio and statistics in that, from trial to trial."""

import gc
import os
import socket
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from cluster.ray.resources import Resources, apply_resources
from sweeps.resolve import resolve_spec
from sweeps.results.carry_over import compared
from sweeps.tasks import task_class
from sweeps.tasks.base import Scores, TrialContext, mean_scores, points_reached
from sweeps.tuning.setup import DriverConfig
from timbreworks.errors import TimbreworksError, describe, is_out_of_memory
from timbreworks.hardware import keep_freed_memory, torch_threads
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import HELD_OUT_JOB, PRESET_TRIAL, Trial, TrialStore

Changes = dict[str, Any]  # to a trial's record
RungCallback = Callable[[Changes, float], None]  # also takes the share of the work done


class _OutOfTime(Exception):
    pass


class Worker:
    def __init__(self, setup: DriverConfig, resources: Resources) -> None:
        config = resolve_spec(RunFolder(setup.run_dir).config_file)
        self._task, self._records = task_class(config.task)(config), TrialStore(Path(setup.run_dir))
        self._context, self._setup = TrialContext(resources, setup.dataset, Path(setup.scratch)), setup

    def run(self, trial: Trial, at_rung: RungCallback) -> Changes:
        """A failure is an outcome like any other. `at_rung` does not return for a trial that is pruned."""
        with torch_threads(self._context.resources.threads):  # Tune gives each trial a new thread
            return self._held_out(trial) if trial.trial == HELD_OUT_JOB else self._trial(trial, at_rung)

    def _trial(self, trial: Trial, at_rung: RungCallback) -> Changes:
        started, began, deadline = round(time.time(), 3), time.perf_counter(), self._setup.deadline
        rungs: list[float] = []

        def changes_with(**changes: Any) -> Changes:
            return {
                "seconds": round(trial.seconds + time.perf_counter() - began, 3),
                "started": started,
                "ended": round(time.time(), 3) if "status" in changes else None,
                "node": os.environ.get("SLURMD_NODENAME") or socket.gethostname(),
                "error": None,
                "cases": trial.cases,
                **changes,
            }

        def on_progress(done: float, measure: Callable[[], Scores] | None) -> None:
            if deadline and time.time() > deadline and trial.trial != PRESET_TRIAL:
                raise _OutOfTime
            if measure and (passed := points_reached(done, rungs) - len(trial.rung_scores)) > 0:
                scores, unscored = _rounded(measure()), [None] * (passed - 1)
                trial.rung_scores += [*unscored, scores["score"]]
                if self._setup.objectives:
                    trial.rung_objectives += [*unscored, [scores[name] for name in self._setup.objectives]]
                so_far = {"rung_scores": trial.rung_scores, "rung_objectives": trial.rung_objectives}
                at_rung(changes_with(scores=scores, **so_far), done)

        try:
            rungs += self._task.rungs(trial.settings)
            scores = self._task.run(trial, self._records.folder(trial.trial), self._context, on_progress)
            return changes_with(status="finished", scores=_rounded(scores))
        except _OutOfTime:
            return changes_with(status="waiting")
        except Exception as error:
            cause = _cause(error)
        gc.collect()  # or a trial that ran out of memory would take the next one with it
        torch.cuda.empty_cache()
        return changes_with(status="failed", scores={}, error=cause)

    def _held_out(self, best: Trial) -> Changes:
        folder, cases = self._records.held_out_folder, {}
        try:
            for name, settings in (("preset", self._task.space.start), ("best", best.settings)):
                cases[name] = self._task.run_held_out(settings, folder / name, self._context)
        except Exception as error:
            return {"error": _cause(error)}
        scores = {name: [round(case["score"], 4) for case in found] for name, found in cases.items()}
        means = {name: _rounded(mean_scores(found)) for name, found in cases.items()}
        return (
            means | {"cases": scores} | compared(**scores, is_preset=best.settings == self._task.space.start)
        )


_workers: dict[str, Worker] = {}


def process_worker(setup: DriverConfig, resources: Resources) -> Worker:
    if setup.run_dir not in _workers:
        prepare_process(resources)
        _workers[setup.run_dir] = Worker(setup, resources)
    return _workers[setup.run_dir]


def prepare_process(resources: Resources) -> None:
    apply_resources(resources)
    keep_freed_memory()
    # A pruned run saves before it ends. By default Tune waits 2 s for that, and then fails the next trial.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "86400"


def _cause(error: Exception) -> str:
    """Raises what is worth another try in a new worker."""
    if isinstance(error, ChildProcessError):
        raise error
    if is_out_of_memory(error):
        return "It ran out of memory."
    if not isinstance(error, TimbreworksError):
        traceback.print_exception(error)
    return describe(error)


def _rounded(scores: Scores) -> Scores:
    return {name: round(value, 4) + 0.0 for name, value in scores.items()}
