"""A user's script, which test_trainable.py runs: it prints what became of two Tuners' trials."""

import json
import sys
from pathlib import Path

from timbreworks.processes import speed_up_start

speed_up_start()

from ray import tune  # noqa: E402
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining  # noqa: E402
from ray.tune.search.optuna import OptunaSearch  # noqa: E402

import sweeps  # noqa: E402
from cluster.ray import driver  # noqa: E402

folder, dataset = Path(sys.argv[1]), sys.argv[2]


def changed_internals(*arguments):
    raise TypeError("as in another release")


def outcomes(trainable, space, **options):
    results = tune.Tuner(
        trainable,
        param_space=space,
        tune_config=tune.TuneConfig(metric="score", mode="max", reuse_actors=True, **options),
        run_config=tune.RunConfig(storage_path=str(folder / "tune"), verbose=0),
    ).fit()
    assert not results.errors, results.errors
    return [
        {
            "config": result.config,
            "reports": result.metrics_dataframe.filter(regex="score|progress|val_").to_dict("records"),
            "checkpoint": result.checkpoint.path,
        }
        for result in results
    ]


# The way back to a plain `ray.init`, which is how a user starts Ray too.
driver.start_local_head = changed_internals
driver._start_private(driver.RayCluster(cpus=1), Path.home(), forks=True)

transfer = outcomes(
    sweeps.trainable(folder / "sweep.yaml"),
    {"strength": tune.uniform(0.1, 0.6), "gains": {"bands": tune.randint(8, 16)}},
    search_alg=OptunaSearch(
        seed=0, points_to_evaluate=[{"strength": s, "gains/bands": 9} for s in (0.6, 0.1)]
    ),
    scheduler=ASHAScheduler(reduction_factor=2),
    num_samples=2,
)
base = {
    "trainer": {"max_steps": 30, "validate_every": 10},
    "optim": {"schedule": "constant", "warmup_steps": 0},
}
training = outcomes(
    sweeps.trainable({"task": "classifier", "preset": "tiny", "data": dataset, "base": base}),
    {"optim.lr": tune.grid_search([0.01, 1e-7]), "optim.weight_decay": 0.1},
    scheduler=PopulationBasedTraining(
        time_attr="training_iteration",
        perturbation_interval=2,
        synch=True,
        quantile_fraction=0.5,
        custom_explore_fn=lambda config: {"optim.lr": config["optim.lr"] / 2, "optim.weight_decay": 0.2},
    ),
)
(folder / "outcomes.json").write_text(json.dumps({"transfer": transfer, "training": training}))
