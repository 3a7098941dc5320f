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
from cluster.ray.nodes import check_gpus, check_nodes, node_sizes
from cluster.ray.resources import Demand, Share
from sweeps.results.trials import Trial
from sweeps.search.scheduler import Agenda
from sweeps.tuning.order import PLACEMENT_FILE, Order
from timbreworks.files import write_json
from timbreworks.startup import spare_the_collector

# The records hold all that Tune's own logs and snapshots would, at a cost that grows with the sweep.
_LEAN = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
}
_COORDINATOR = {"memory": 2**26}  # a trial whose ranks are Ray Train's computes nothing itself


def main(fields: dict[str, Any], has_joined: bool) -> None:
    order = Order(**fields)
    demand = Demand(**order.demand)
    share, concurrency = demand.met_by(node_sizes())
    if has_joined:
        check_nodes(Path(order.scratch), order.inputs)
    if has_joined and share.gpus:
        check_gpus()
    write_json(Path(order.scratch, PLACEMENT_FILE), {"gpus": share.gpus, "concurrency": concurrency})
    agenda = Agenda(order, concurrency)
    # By default Tune starts one worker at a time, each of which takes seconds.
    os.environ.update(_LEAN, TUNE_MAX_PENDING_TRIALS_PG=str(concurrency))

    def trainable(config: dict[str, str]) -> dict[str, Any]:
        return _run_job(order, share, Trial(**json.loads(config["job"])))

    resources = _COORDINATOR if demand.devices > 1 else {"cpu": share.cpus, "gpu": share.gpus}
    tune.Tuner(
        tune.with_resources(trainable, resources),
        tune_config=tune.TuneConfig(
            search_alg=_Jobs(agenda),
            scheduler=_Scheduler(order, agenda),
            num_samples=-1,
            trial_dirname_creator=lambda trial: trial.trial_id,  # the default spells out the settings
            reuse_actors=True,  # a new worker spends seconds importing torch
        ),
        run_config=tune.RunConfig(
            name="tune", storage_path=order.scratch, callbacks=[_Ending(agenda)], verbose=0
        ),
    ).fit()


def _run_job(order: Order, share: Share, trial: Trial) -> dict[str, Any]:
    """In a worker."""
    spare_the_collector()
    from sweeps.tuning.worker import this_process

    # A pruned run saves before it ends. By default Tune waits 2 s for that, and then fails the next trial.
    os.environ["TUNE_FUNCTION_THREAD_TIMEOUT_S"] = "86400"
    changes = this_process(order, share).run(trial, lambda news: tune.report({"changes": json.dumps(news)}))
    return {"changes": json.dumps(changes), "done": True}


def _number(trial: Any) -> int:
    return json.loads(trial.config["job"])["trial"]


class _Jobs(Searcher):
    def __init__(self, agenda: Agenda) -> None:
        super().__init__("changes", "max")
        self._agenda = agenda

    def suggest(self, trial_id: str) -> Any:
        if job := self._agenda.next_job():
            return {"job": json.dumps(job)}  # as text, since Tune reads meanings into nested values
        if self._agenda.is_idle:
            os._exit(0)  # all is on record, and Tune would spend seconds on summing up
        return None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        pass


class _Scheduler(tune.schedulers.FIFOScheduler):
    """Ray's ASHA, told of the trials before a restart. It spares the first few, the preset among them."""

    def __init__(self, order: Order, agenda: Agenda) -> None:
        super().__init__()
        self._agenda, self._reduction = agenda, order.reduction
        longest = order.reduction ** max(order.rungs, 1)
        self._asha = ASHAScheduler("work", "score", "max", longest, 1, order.reduction)
        for trial in agenda.ended_before:
            for rung, score in enumerate(trial.rung_scores):
                if score is not None:
                    self._is_weak(trial.trial, rung, score)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        number, changes = _number(trial), json.loads(result["changes"])
        rungs = changes["rung_scores"]
        if self._is_weak(number, len(rungs) - 1, rungs[-1]) and number > self._reduction:
            changes["status"] = "pruned"
        self._agenda.reported(number, changes)
        return self.STOP if "status" in changes else self.CONTINUE

    def _is_weak(self, number: int, rung: int, score: float) -> bool:
        entrant = SimpleNamespace(trial_id=number)
        self._asha.on_trial_add(None, entrant)
        standing = {"work": self._reduction**rung, "score": score}
        return self._asha.on_trial_result(None, entrant, standing) == self.STOP


class _Ending(tune.Callback):
    def __init__(self, agenda: Agenda) -> None:
        self._agenda = agenda

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        changes = json.loads(trial.last_result["changes"])
        if "rung_scores" not in changes:  # else the scheduler has pruned it
            self._agenda.reported(_number(trial), changes)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._agenda.lost(_number(trial), _cause(Path(trial.error_file).read_text(errors="replace")))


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
