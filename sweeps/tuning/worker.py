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
from sweeps.tasks import task_class
from sweeps.tasks.base import Scores, TrialContext
from sweeps.tuning.queue import DriverConfig
from timbreworks.errors import TimbreworksError, describe, is_out_of_memory
from timbreworks.hardware import keep_freed_memory, torch_threads
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import HELD_OUT_JOB, PRESET_TRIAL, Trial, TrialStore

Changes = dict[str, Any]  # to a trial's record


class _OutOfTime(Exception):
    pass


class Worker:
    def __init__(self, setup: DriverConfig, resources: Resources) -> None:
        config = resolve_spec(RunFolder(setup.run_dir).config_file)
        self._task, self._records = task_class(config.task)(config), TrialStore(Path(setup.run_dir))
        self._context, self._deadline = (
            TrialContext(resources, setup.dataset, Path(setup.scratch)),
            setup.deadline,
        )

    def run(self, trial: Trial, at_rung: Callable[[Changes], None]) -> Changes:
        """A failure is an outcome like any other. `at_rung` does not return for a trial that is pruned."""
        with torch_threads(self._context.resources.threads):  # Tune gives each trial a new thread
            return self._held_out(trial) if trial.trial == HELD_OUT_JOB else self._trial(trial, at_rung)

    def _trial(self, trial: Trial, at_rung: Callable[[Changes], None]) -> Changes:
        rungs, rung_scores, began = (
            self._task.config.rung_shares,
            list(trial.rung_scores),
            time.perf_counter(),
        )

        started = time.time()

        def changes_with(**changes: Any) -> Changes:
            seconds = round(trial.seconds + time.perf_counter() - began, 2)
            node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
            times = {
                "started": round(started, 3),
                "ended": round(time.time(), 3) if "status" in changes else None,
            }
            return {"seconds": seconds, "node": node, "error": None} | times | changes

        def on_progress(done: float, measure: Callable[[], Scores] | None) -> None:
            if self._deadline and time.time() > self._deadline and trial.trial != PRESET_TRIAL:
                raise _OutOfTime
            reached = sum(done >= rung - 1e-9 for rung in rungs)
            if measure and reached > len(rung_scores):
                scores = _rounded(measure())
                rung_scores.extend([None] * (reached - len(rung_scores) - 1) + [scores["score"]])
                at_rung(changes_with(scores=scores, rung_scores=rung_scores))

        try:
            scores = self._task.run(
                trial.settings, self._records.folder(trial.trial), self._context, on_progress
            )
            return changes_with(status="finished", scores=_rounded(scores))
        except _OutOfTime:
            return changes_with(status="waiting")
        except Exception as error:
            cause = _cause(error)
        gc.collect()  # or a trial that ran out of memory would take the next one with it
        torch.cuda.empty_cache()
        return changes_with(status="failed", scores={}, error=cause)

    def _held_out(self, best: Trial) -> Changes:
        folder = self._records.held_out_folder
        try:
            return {
                name: _rounded(self._task.run_held_out(settings, folder / name, self._context))
                for name, settings in (("preset", self._task.space.start), ("best", best.settings))
            }
        except Exception as error:
            return {"error": _cause(error)}


_workers: dict[str, Worker] = {}


def process_worker(setup: DriverConfig, resources: Resources) -> Worker:
    if setup.run_dir not in _workers:
        apply_resources(resources)
        keep_freed_memory()
        _workers[setup.run_dir] = Worker(setup, resources)
    return _workers[setup.run_dir]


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
