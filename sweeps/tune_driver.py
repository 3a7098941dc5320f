"""The Ray Tune driver, in a process of its own. It runs the trials that the run folder still lacks.

The folder is the only state. `Tuner.restore` could add no trials, and would unpickle what it found.
"""

import os
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from ray import tune
from ray.tune.search.optuna import OptunaSearch

from cluster.embedded_ray import restore_home, scratch_folder, start_ray
from sweeps.space import LISTS, Space, grid_point, rules
from sweeps.spec import SWEEP, SweepConfig
from sweeps.trials import Trial, new_trial, record_trial, recorded_trials, run_trial
from timbreworks.runs.folder import RunFolder

_RANDOM_TRIALS = 5  # before Optuna's model of the scores takes over


def main() -> None:
    order = start_ray()
    run = RunFolder(order["run_dir"])
    config, done = SWEEP.combine(run.config_file), recorded_trials(run)
    numbers = sorted(set(range(1, config.trials + 1)) - {trial.trial for trial in done})

    def trainable(drawn: dict[str, Any]) -> dict[str, float]:
        restore_home()
        trial = new_trial(config, drawn["number"], drawn["point"])
        run_trial(config, run, trial)
        return {"score": trial.score or 0.0}  # so that the search steers away from what fails

    class RecordLostTrials(tune.Callback):
        def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
            lost = new_trial(config, trial.config["number"], trial.config["point"])
            lost.error = "Its worker died twice, perhaps for want of memory."
            record_trial(run, lost)

    tune.Tuner(
        tune.with_resources(trainable, order["resources"]),
        tune_config=tune.TuneConfig(
            search_alg=_Search(config, done, numbers),
            num_samples=len(numbers),
            max_concurrent_trials=order["concurrency"],  # Optuna can only learn from trials that have ended
            trial_dirname_creator=lambda trial: trial.trial_id,  # the default spells out the settings
            reuse_actors=True,  # a new worker spends seconds importing torch
        ),
        run_config=tune.RunConfig(
            name="sweep",
            storage_path=str(scratch_folder() / "tune"),
            failure_config=tune.FailureConfig(max_failures=1),
            callbacks=[RecordLostTrials()],
            verbose=0,
        ),
    ).fit()


class _Search(OptunaSearch):
    """Knows the trials done so far, numbers the new ones, and takes them round the grid."""

    def __init__(self, config: SweepConfig, done: list[Trial], numbers: list[int]) -> None:
        self._rules, self._numbers = config.space or {}, list(numbers)
        distributions, storage = _distributions(self._rules), optuna.storages.InMemoryStorage()
        # With the same seed, a continued sweep would draw its first random points over again.
        sampler = optuna.samplers.TPESampler(seed=config.seed + len(done), n_startup_trials=_RANDOM_TRIALS)
        super().__init__(distributions, "score", "max", sampler=sampler, study_name="sweep", storage=storage)
        self._shared_study = optuna.load_study(study_name="sweep", storage=storage)
        for trial in done:
            self.add_evaluated_point(trial.point, trial.score or 0.0)

    def suggest(self, trial_id: str) -> dict[str, Any]:
        number = self._numbers.pop(0)
        self._shared_study.enqueue_trial(grid_point(self._rules, number - 1))
        return {"number": number, "point": super().suggest(trial_id)}


def _distributions(space: Space) -> dict[str, BaseDistribution]:
    found: dict[str, BaseDistribution] = {}
    for key, name, values in rules(space):
        if name in LISTS:
            found[key] = CategoricalDistribution(range(len(values)))
        elif name == "randint":  # the upper end is left out, as in Ray Tune
            found[key] = IntDistribution(values[0], values[1] - 1)
        else:
            kind = IntDistribution if isinstance(values[0], int) else FloatDistribution
            found[key] = kind(values[0], values[1], log=name == "loguniform")
    return found


if __name__ == "__main__":
    main()
    os._exit(0)  # the parent ends the cluster, and far sooner than Ray's own shutdown
