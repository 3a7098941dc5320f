"""The Ray Tune driver, in a process of its own. It runs the trials that the run folder still lacks.

`Tuner.restore` is not used: it could add no trials, and would unpickle what it found.
"""

import json
import os
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import Searcher

from cluster.ray.driver import announce_success
from cluster.ray.nodes import check_files, check_gpus, node_sizes
from cluster.ray.resources import COORDINATOR, ResourceRequest, Resources
from sweeps.specs.methods import tune_scheduler
from sweeps.tuning.queue import TrialQueue
from sweeps.tuning.schedulers import QueueScheduler, SparingScheduler, job_of
from sweeps.tuning.setup import DriverConfig, Placement
from timbreworks.processes import speed_up_start
from timbreworks.runs.trials import Trial

_TUNE_VARIABLES = {
    # The records hold all that Tune's own logs and snapshots would, at a cost that grows with the sweep.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",  # a failed trial has no score
}
_SECONDS_BETWEEN_NODE_CHECKS = 1


def main(fields: dict[str, Any], has_joined: bool) -> None:
    setup = DriverConfig(**fields)
    request = ResourceRequest(**setup.request)
    resources, concurrency = request.allocate(node_sizes())
    placement = Placement(resources.cpus, resources.gpus, concurrency)
    if has_joined:
        check_files(Path(setup.scratch), setup.inputs)
    if has_joined and resources.gpus:
        check_gpus()
    placement.write(setup)

    def has_room() -> bool:
        return request.slots(resources, node_sizes()) > 0

    if has_joined:
        threading.Thread(target=_watch_nodes, args=(setup, placement, has_room), daemon=True).start()
    queue = TrialQueue(setup, concurrency)
    # By default Tune starts one worker at a time.
    os.environ.update(_TUNE_VARIABLES, TUNE_MAX_PENDING_TRIALS_PG=str(concurrency))

    def trainable(config: dict[str, Any]) -> dict[str, Any]:
        return _run_job(setup, resources, Trial(**json.loads(config["job"])))

    recorder = _Recorder(queue, has_room)
    named = setup.scheduler
    scheduler = QueueScheduler(queue) if isinstance(named, str) else SparingScheduler(tune_scheduler(named))
    tune.Tuner(
        tune.with_resources(trainable, COORDINATOR if request.devices > 1 else resources.for_tune),
        tune_config=tune.TuneConfig(
            search_alg=_QueueSearcher(queue, recorder),
            scheduler=scheduler,
            num_samples=-1,
            trial_dirname_creator=lambda trial: trial.trial_id,  # the default spells out the settings
            reuse_actors=True,  # a worker keeps the audio and its analysis
        ),
        run_config=tune.RunConfig(name="tune", storage_path=setup.scratch, callbacks=[recorder], verbose=0),
    ).fit()


def _watch_nodes(setup: DriverConfig, placement: Placement, has_room: Callable[[], bool]) -> None:
    """Tune itself would wait for ever, and say so only in its log."""
    while True:
        time.sleep(_SECONDS_BETWEEN_NODE_CHECKS)
        if (found := has_room()) != placement.has_room:
            placement.has_room = found
            placement.write(setup)


def _run_job(setup: DriverConfig, resources: Resources, trial: Trial) -> dict[str, Any]:
    """In a worker."""
    speed_up_start()
    from sweeps.tuning.worker import process_worker

    def result(changes: dict[str, Any], progress: float, iteration: int) -> dict[str, Any]:
        """Tune would count iterations anew after a pause, since it has no checkpoint of the trial."""
        clocks = {"progress": progress, "training_iteration": iteration}
        return changes.get("scores", {}) | clocks | {"changes": json.dumps(changes)}

    changes = process_worker(setup, resources).run(
        trial, lambda changes, progress: tune.report(result(changes, progress, len(trial.rung_scores)))
    )
    return result(changes, 1.0, len(trial.rung_scores) + 1) | {"done": True}


class _Recorder(tune.Callback):
    """Tells the queue what becomes of each trial."""

    def __init__(self, queue: TrialQueue, has_room: Callable[[], bool]) -> None:
        self._queue, self._has_room = queue, has_room
        self._open: set[TuneTrial] = set()

    @property
    def paused(self) -> int:
        return sum(trial.status == TuneTrial.PAUSED for trial in self._open)

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: TuneTrial, result: dict[str, Any], **info: Any
    ) -> None:
        changes = json.loads(result["changes"])
        if result["done"]:
            changes.setdefault("status", "pruned")
        record = self._queue.update(job_of(trial)["trial"], changes)
        if result["done"]:
            self._open.discard(trial)
        else:
            self._open.add(trial)
            trial.set_config({"job": json.dumps(asdict(record))})  # from which a paused trial goes on

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: TuneTrial, **info: Any) -> None:
        if trial in self._open:  # the scheduler has stopped it between two results
            self._open.remove(trial)
            self._queue.update(job_of(trial)["trial"], {"status": "pruned"})

    def on_trial_error(self, iteration: int, trials: list[Any], trial: TuneTrial, **info: Any) -> None:
        self._open.discard(trial)
        cause = _cause(Path(trial.error_file).read_text(errors="replace"))
        self._queue.worker_died(job_of(trial)["trial"], cause, uses_a_retry=self._has_room())


class _QueueSearcher(Searcher):
    def __init__(self, queue: TrialQueue, recorder: _Recorder) -> None:
        super().__init__("score", "max")
        self._queue, self._recorder = queue, recorder

    def suggest(self, trial_id: str) -> Any:
        if job := self._queue.next_job(self._recorder.paused):
            return {"job": json.dumps(job)}  # as text, since Tune reads meanings into nested values
        if not self._queue.is_idle:
            return None
        announce_success()  # all is on record, and Tune spends seconds on summing up
        return Searcher.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The queue is told by `_Recorder`, which also knows the cause of an error."""


def _cause(error: str) -> str:
    if "OutOfMemoryError" in error or "low on memory" in error:
        return "Its node ran out of memory. Lower concurrency."
    if "node has died" in error or "node was terminated" in error:
        return "Its node was lost."
    if "died" in error or "ChildProcessError" in error or "unavailable" in error:
        return "Its worker died, perhaps for want of memory."
    return f"Its worker failed: {error.strip().splitlines()[-1]}"
