"""A sweep from the user's side: check, claim the folder, start Ray, and gather results as they arrive."""

import shutil
import time
from collections import Counter
from pathlib import Path
from typing import Any

import torch

from cluster.embedded_ray import ray_driver
from cluster.preemption import StopRequest
from sweeps.results import best_of, draw_best, report, write_results
from sweeps.spec import SweepConfig, check_inputs, resolve_spec
from sweeps.trials import Trial, recorded_trials
from timbreworks.errors import TimbreworksError, stopped_by
from timbreworks.files import PathLike
from timbreworks.hardware import choose_device, usable_cores
from timbreworks.progress import Progress, log
from timbreworks.runs.folder import RunFolder

KIND = "sweep"
_POLL_SECONDS = 0.25


def sweep(spec: PathLike | dict[str, Any], run_dir: PathLike, **settings: Any) -> dict[str, Any]:
    """Run or continue the sweep that a YAML file, or a dict of the same form, describes."""
    return sweep_with(
        resolve_spec(spec if isinstance(spec, dict) else Path(spec), settings), RunFolder(run_dir)
    )


def sweep_with(config: SweepConfig, run: RunFolder) -> dict[str, Any]:
    run.check_settings(KIND, config)
    fingerprint = check_inputs(config)
    with run.claimed(KIND, config):
        run.check_data(fingerprint)
        trials = recorded_trials(run)
        if run.record()["status"] == "finished" and len(trials) >= config.trials:
            log.info("%s is already finished.", run.path)
            return report(run, trials)
        if trials and not best_of(trials):  # nothing to keep, and the cause may have been mended
            shutil.rmtree(run.path / "trials")
            trials = []
        with run.running(config, fingerprint):
            if len(trials) < config.trials:
                _run_missing_trials(config, run, trials)
            write_results(config, run, trials)
            if not best_of(trials):
                cause, count = Counter(trial.error for trial in trials).most_common(1)[0]
                raise TimbreworksError(f"All {len(trials)} trials failed, {count} of them with: {cause}")
            draw_best(config, run)
            run.update(result=report(run, trials)["best"])
    return report(run, trials)


def _run_missing_trials(config: SweepConfig, run: RunFolder, trials: list[Trial]) -> None:
    """Adds to `trials`."""
    order = {"run_dir": str(run.path.absolute()), **_resources(config, config.trials - len(trials))}
    log_file, stop = run.path / "ray.log", StopRequest()
    with (
        stop.listening(),
        Progress("Trials", config.trials, len(trials)) as progress,
        ray_driver("sweeps.tune_driver", order, log_file) as driver,
    ):
        ended = False
        while not ended and len(trials) < config.trials:
            time.sleep(_POLL_SECONDS)
            ended = driver.poll() is not None or bool(stop())
            if arrived := recorded_trials(run, but_for={trial.trial for trial in trials}):
                trials += arrived
                write_results(config, run, trials)
                best = best_of(trials)
                progress.advance(len(arrived), note=f"best score {best.score}" if best else "")
    if len(trials) < config.trials:
        if stop():
            raise stopped_by(stop(), f"after {len(trials)} of {config.trials} trials")
        raise TimbreworksError(f"Ray ended after {len(trials)} of {config.trials} trials. See {log_file}.")


def _resources(config: SweepConfig, remaining: int) -> dict[str, Any]:
    """A trial takes as many CPUs as it has threads, and an even share of the GPUs in use."""
    threads = config.base.threads or 1
    gpus = torch.cuda.device_count() if choose_device(config.base.device, "base.device").type == "cuda" else 0
    concurrency = min(config.concurrency or gpus or max(1, usable_cores() // threads), remaining)
    share = 1 / -(-concurrency // gpus) if gpus else 0
    resources = {"cpu": threads, "gpu": share}
    return {"cpus": concurrency * threads, "gpus": gpus, "concurrency": concurrency, "resources": resources}
