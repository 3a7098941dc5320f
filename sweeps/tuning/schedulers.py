"""A sweep's early stopping as Tune schedulers: our own rules, or the class that the spec names."""

import json
from typing import Any

from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler, TrialScheduler

from sweeps.tuning.queue import Job, TrialQueue


def job_of(trial: TuneTrial) -> Job:
    return json.loads(trial.config["job"])


class QueueScheduler(FIFOScheduler):
    def __init__(self, queue: TrialQueue) -> None:
        super().__init__()
        self._queue = queue

    def on_trial_result(self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]) -> str:
        is_weak = self._queue.should_prune(job_of(trial)["trial"], json.loads(result["changes"]))
        return self.STOP if is_weak else self.CONTINUE

    def choose_trial_to_run(self, tune_controller: Any) -> None:
        """Tune then starts trials in turn. The inherited choice goes through all that there have been."""


class SparingScheduler(FIFOScheduler):
    """Keeps from a scheduler the jobs that must run to their end, such as the preset's."""

    def __init__(self, scheduler: TrialScheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        if not job_of(trial)["is_spared"]:
            self._scheduler.on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]) -> str:
        if job_of(trial)["is_spared"]:
            return self.CONTINUE
        return self._scheduler.on_trial_result(tune_controller, trial, result)

    def on_trial_complete(self, tune_controller: Any, trial: TuneTrial, result: dict[str, Any]) -> None:
        if "score" not in result:  # a worker returns a failure, so as to live on for the next trial
            self.on_trial_error(tune_controller, trial)
        elif not job_of(trial)["is_spared"]:
            self._scheduler.on_trial_complete(tune_controller, trial, result)

    def on_trial_error(self, tune_controller: Any, trial: TuneTrial) -> None:
        if not job_of(trial)["is_spared"]:
            self._scheduler.on_trial_error(tune_controller, trial)

    def on_trial_remove(self, tune_controller: Any, trial: TuneTrial) -> None:
        if not job_of(trial)["is_spared"]:
            self._scheduler.on_trial_remove(tune_controller, trial)

    def choose_trial_to_run(self, tune_controller: Any) -> TuneTrial | None:
        return self._scheduler.choose_trial_to_run(tune_controller)
