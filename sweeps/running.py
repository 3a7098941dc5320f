"""A sweep from the user's side: check, claim the folder, start Ray, and gather results as they arrive."""

import copy
import math
import re
import shutil
import time
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from cluster.ray.driver import Driver, RayCluster, check_address
from sweeps.earlier import check_earlier, keep_earlier
from sweeps.resolve import resolve_spec
from sweeps.results.summary import Results
from sweeps.specs.config import SweepConfig
from sweeps.specs.methods import tune_scheduler
from sweeps.tasks import task_class
from sweeps.tasks.base import SweepTask
from sweeps.tuning.following import Follower
from sweeps.tuning.setup import DriverConfig
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import PathLike
from timbreworks.hardware import choose_device, gpu_fault, usable_cores
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.media import keep_inputs
from timbreworks.runs.provenance import without_secrets
from timbreworks.runs.trials import Trial, TrialStore
from timbreworks.settings import flatten, read_yaml
from timbreworks.tracking.mirroring import mirrored

KIND = "sweep"


def sweep(
    spec: PathLike | dict[str, Any], run_dir: PathLike, *, address: str | None = None, **settings: Any
) -> dict[str, Any]:
    """Run a hyperparameter sweep as ``timbreworks sweep`` does, or continue it.

    Args:
        spec: A YAML file, or a dict of the same form.
        run_dir: The run folder. Name it again to continue.
        address: A Ray cluster to join: ``HOST:PORT`` or ``"auto"``. By default a private one is started.
        **settings: Overrides of the spec, such as ``trials=32``.

    Returns:
        ``trials``, ``best``, ``preset``, ``pareto``, ``importance``, ``held_out`` and ``warnings``.
    """
    run = RunFolder(run_dir)
    config = resolve_spec(spec if isinstance(spec, dict) else Path(spec), settings, run=run)
    return sweep_with(config, run, address)


def check_folder(config: SweepConfig, run: RunFolder) -> None:
    if run.has_begun(KIND) and (stored := read_yaml(run.config_file)["task"]) != config.task:
        raise InputError(f"{run.path} holds a sweep of {stored}. Choose another run folder.")
    run.check_settings(KIND, config, resolve_spec)


def checked(config: SweepConfig, address: str | None) -> tuple[SweepTask, RayCluster]:
    """Refuses all in a spec that can be found out without writing anything."""
    task = task_class(config.task)(config)
    cluster = _cluster(task, address)
    task.check()
    check_methods(task)
    return task, cluster


def check_methods(task: SweepTask) -> None:
    """Makes the classes that the spec names, which imports Ray."""
    if not isinstance(task.config.scheduler, str):
        tune_scheduler(task.config.scheduler, task.score_names)
    if not isinstance(task.config.search, str):
        from sweeps.search.tune_search import TuneSearch

        TuneSearch(task.space, task.config.search, task.objectives, task.score_names)


def sweep_with(
    config: SweepConfig, run: RunFolder, address: str | None = None, driver: Driver | None = None
) -> dict[str, Any]:
    """`driver` is one that the caller has started ahead, for that address."""
    deadline = config.max_minutes and time.time() + 60 * config.max_minutes
    check_folder(config, run)
    task, cluster = checked(config, address)
    check_earlier(task, run)
    with run.claimed(KIND, config, resolve_spec):
        fingerprint, dataset = task.prepare(run)
        run.check_data(fingerprint)
        results = Results(task, run)
        if run.record()["status"] == "finished" and not has_work(task, results):
            log.info("%s is already finished.", run.path)
            with mirrored(run, config.wandb, is_finished=True):
                return results.report()
        if len(results.ended) >= config.trials and not results.best:  # the cause may have been mended
            shutil.rmtree(TrialStore(run.path).trials_folder)
            results = Results(task, run)
        with mirrored(run, config.wandb), run.running(_without_secrets(config), fingerprint):
            keep_inputs(run, asdict(config))
            keep_earlier(task, run, fingerprint)
            try:
                if has_work(task, results):
                    setup = driver_config(task, run, dataset, deadline)
                    Follower(task, run, results, setup).follow(cluster, driver)
            finally:
                results.refresh()
                results.write_tables()
            if not results.best:
                raise _all_failed(results.ended)
            results.write_overview()
            results.draw_audio()
            report = results.report()
            run.update(result={name: report[name] for name in ("best", "trials", "remaining", "held_out")})
    return report


def _cluster(task: SweepTask, address: str | None) -> RayCluster:
    request = task.resource_request()
    if address:
        check_address(address)
        return RayCluster(address)
    if request.gpus and (fault := gpu_fault()):
        raise InputError(
            f"Each trial asks for {request.gpus:g} GPUs, but {fault}. Run `timbreworks doctor`, or leave "
            "resources.gpus and the base's device out."
        )
    gpus = torch.cuda.device_count() if request.gpus != 0 and choose_device().type == "cuda" else 0
    resources, concurrency = request.allocate([(usable_cores(), gpus)])
    if (request.concurrency or 0) > concurrency:
        log.warning("Only %d trials fit this machine at once, so concurrency is held to that.", concurrency)
    # Ray starts a process for each CPU, so it is told only of those that will be used.
    cpus = math.ceil(min(concurrency, task.config.trials) * request.devices * resources.cpus)
    return RayCluster(None, cpus, gpus, task.worker_modules)


def has_work(task: SweepTask, results: Results) -> bool:
    needs_held_out = task.held_out_fingerprint() is not None and "best" not in (results.held_out() or {})
    return len(results.ended) < task.config.trials or needs_held_out


def driver_config(task: SweepTask, run: RunFolder, dataset: str, deadline: float | None) -> DriverConfig:
    config, folder, base = task.config, run.path.absolute(), flatten(task.config.base)
    return DriverConfig(
        run_dir=str(folder),
        scratch=str(folder / ".ray"),
        dataset=dataset,
        inputs=task.input_files() + ([dataset] if dataset and "://" not in dataset else []),
        request=asdict(task.resource_request()),
        rules=config.space,
        base={key: base[key] for key in config.space},
        search=config.search,
        scheduler=config.scheduler,
        objectives=task.objectives,
        cases=task.case_count,
        seed=config.seed,
        trials=config.trials,
        retries=config.retries,
        reduction=config.asha.reduction,
        deadline=deadline,
        held_out=task.held_out_fingerprint(),
    )


def _without_secrets(config: Any) -> SweepConfig:
    config = copy.copy(config)
    if hasattr(config, "data"):
        config.data = without_secrets(config.data)
    return config


def _all_failed(trials: list[Trial]) -> TimbreworksError:
    causes = [trial.error for trial in trials if trial.error]
    # Messages of one kind differ in their figures, and in the files that they list after a colon.
    kinds = [re.sub(r"[\d.]+", "", cause)[:60] for cause in causes]
    kind, count = Counter(kinds).most_common(1)[0]
    opening = (
        f"All {len(trials)} trials" if len(causes) == len(trials) else f"No trial finished. {len(causes)}"
    )
    return TimbreworksError(f"{opening} failed, {count} of them with: {causes[kinds.index(kind)]}")
