"""The Ray Tune driver, in a process of its own. It runs the trials that the run folder still lacks.

`Tuner.restore` is not used: it could add no trials, and would unpickle what it found.
"""

import json
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from cluster.ray.driver import drive
from cluster.ray.nodes import check_files, check_gpus, node_sizes
from cluster.ray.resources import ResourceRequest, Resources
from sweeps.tuning.queue import PLACEMENT_FILE, DriverConfig, TrialQueue
from timbreworks.files import write_json
from timbreworks.processes import tune_garbage_collector
from timbreworks.runs.trials import Trial

# The records hold all that Tune's own logs and snapshots would, at a cost that grows with the sweep.
_TUNE_VARIABLES = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
}
_COORDINATOR = {"memory": 2**26}  # a trial whose ranks are Ray Train's computes nothing itself


def main(fields: dict[str, Any], has_joined: bool) -> None:
    setup = DriverConfig(**fields)
    request = ResourceRequest(**setup.request)
    resources, concurrency = request.allocate(node_sizes())
    if has_joined:
        check_files(Path(setup.scratch), setup.inputs)
    if has_joined and resources.gpus:
        check_gpus()
    write_json(Path(setup.scratch, PLACEMENT_FILE), {"gpus": resources.gpus, "concurrency": concurrency})
    queue = TrialQueue(setup, concurrency)
    # By default Tune starts one worker at a time, each of which takes seconds.
    os.environ.update(_TUNE_VARIABLES, TUNE_MAX_PENDING_TRIALS_PG=str(concurrency))

    def trainable(config: dict[str, str]) -> dict[str, Any]:
        return _run_job(setup, resources, Trial(**json.loads(config["job"])))

    reserved = _COORDINATOR if request.devices > 1 else {"cpu": resources.cpus, "gpu": resources.gpus}
    tune.Tuner(
        tune.with_resources(trainable, reserved),
        tune_config=tune.TuneConfig(
            search_alg=_QueueSearcher(queue),
            scheduler=_Scheduler(setup, queue),
            num_samples=-1,
            trial_dirname_creator=lambda trial: trial.trial_id,  # the default spells out the settings
            reuse_actors=True,  # a new worker spends seconds importing torch
        ),
        run_config=tune.RunConfig(
            name="tune", storage_path=setup.scratch, callbacks=[_RecordOutcome(queue)], verbose=0
        ),
    ).fit()


def _run_job(setup: DriverConfig, resources: Resources, trial: Trial) -> dict[str, Any]:
    """In a worker."""
    tune_garbage_collector()
    from sweeps.tuning.worker import process_worker

    # A pruned run saves before it ends. By default Tune waits 2 s for that, and then fails the next trial.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "86400"
    changes = process_worker(setup, resources).run(
        trial, lambda changes: tune.report({"changes": json.dumps(changes)})
    )
    return {"changes": json.dumps(changes), "done": True}


def _number(trial: Any) -> int:
    return json.loads(trial.config["job"])["trial"]


class _QueueSearcher(Searcher):
    def __init__(self, queue: TrialQueue) -> None:
        super().__init__("changes", "max")
        self._queue = queue

    def suggest(self, trial_id: str) -> Any:
        if job := self._queue.next_job():
            return {"job": json.dumps(job)}  # as text, since Tune reads meanings into nested values
        if self._queue.is_idle:
            os._exit(0)  # all is on record, and Tune would spend seconds on summing up
        return None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        pass


class _Scheduler(tune.schedulers.FIFOScheduler):
    """Ray's ASHA, told of the trials before a restart. It never prunes the first few trials."""

    def __init__(self, setup: DriverConfig, queue: TrialQueue) -> None:
        super().__init__()
        self._queue, self._reduction = queue, setup.reduction
        longest = setup.reduction ** max(setup.rungs, 1)
        self._asha = ASHAScheduler("work", "score", "max", longest, 1, setup.reduction)
        for trial in queue.ended_before:
            for rung, score in enumerate(trial.rung_scores):
                if score is not None:
                    self._should_prune(trial.trial, rung, score)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        number, changes = _number(trial), json.loads(result["changes"])
        rungs = changes["rung_scores"]
        if self._should_prune(number, len(rungs) - 1, rungs[-1]) and number > self._reduction:
            changes["status"] = "pruned"
        self._queue.update(number, changes)
        return self.STOP if "status" in changes else self.CONTINUE

    def _should_prune(self, number: int, rung: int, score: float) -> bool:
        stub = SimpleNamespace(trial_id=number)
        self._asha.on_trial_add(None, stub)
        result = {"work": self._reduction**rung, "score": score}
        return self._asha.on_trial_result(None, stub, result) == self.STOP


class _RecordOutcome(tune.Callback):
    def __init__(self, queue: TrialQueue) -> None:
        self._queue = queue

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        changes = json.loads(trial.last_result["changes"])
        if "rung_scores" not in changes:  # else the scheduler has pruned it
            self._queue.update(_number(trial), changes)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._queue.worker_died(_number(trial), _cause(Path(trial.error_file).read_text(errors="replace")))


def _cause(error: str) -> str:
    if "OutOfMemoryError" in error or "low on memory" in error:
        return "Its node ran out of memory. Lower concurrency."
    if "node has died" in error or "node was terminated" in error:
        return "Its node was lost."
    if "died" in error or "ChildProcessError" in error or "unavailable" in error:
        return "Its worker died, perhaps for want of memory."
    return f"Its worker failed: {error.strip().splitlines()[-1]}"


if __name__ == "__main__":
    drive(main)
