"""A sweep from the user's side: check, claim the folder, start Ray, and gather results as they arrive."""

import copy
import math
import re
import shutil
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from cluster.ray.driver import RayCluster, check_address, ray_driver
from sweeps.resolve import resolve_spec
from sweeps.results.live_table import live_table
from sweeps.results.summary import Results
from sweeps.specs.config import SweepConfig
from sweeps.tasks import task_class
from sweeps.tasks.base import SweepTask
from sweeps.tuning.queue import PLACEMENT_FILE, DriverConfig
from timbreworks.errors import InputError, TimbreworksError, stopped_by
from timbreworks.files import PathLike
from timbreworks.hardware import choose_device, gpu_fault, usable_cores
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.media import keep_inputs
from timbreworks.runs.provenance import without_secrets
from timbreworks.runs.trials import Trial, TrialStore
from timbreworks.settings import flatten, read_yaml
from timbreworks.signals import StopRequest
from timbreworks.text_files import read_json
from timbreworks.tracking.mirroring import mirrored

KIND = "sweep"
_POLL_SECONDS = 0.25
_THROTTLE_FACTOR = 50  # writing results takes its time from the trials, so it gets a fiftieth of one core
_FIRST_OVERVIEW_SECONDS = 30


def sweep(
    spec: PathLike | dict[str, Any], run_dir: PathLike, *, address: str | None = None, **settings: Any
) -> dict[str, Any]:
    """Run or continue the sweep that a YAML file, or a dict of the same form, describes."""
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
    return task, cluster


def sweep_with(config: SweepConfig, run: RunFolder, address: str | None = None) -> dict[str, Any]:
    deadline = config.max_minutes and time.time() + 60 * config.max_minutes
    check_folder(config, run)
    task, cluster = checked(config, address)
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
            try:
                if has_work(task, results):
                    _follow(task, run, results, cluster, driver_config(task, run, dataset, deadline))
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
    return RayCluster(
        None, math.ceil(min(concurrency, task.config.trials) * request.devices * resources.cpus), gpus
    )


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
        seed=config.seed,
        trials=config.trials,
        retries=config.retries,
        rungs=len(config.rung_shares),
        reduction=config.asha.reduction,
        deadline=deadline,
        held_out=task.held_out_fingerprint(),
    )


def _without_secrets(config: Any) -> SweepConfig:
    config = copy.copy(config)
    if hasattr(config, "data"):
        config.data = without_secrets(config.data)
    return config


def _follow(
    task: SweepTask, run: RunFolder, results: Results, cluster: RayCluster, setup: DriverConfig
) -> None:
    stop = StopRequest()
    outputs = [
        _Throttled(results.write_tables, 0),
        _Throttled(results.write_overview, _FIRST_OVERVIEW_SECONDS),
    ]
    shutil.rmtree(setup.scratch, ignore_errors=True)
    try:
        with (
            stop.listening(),
            live_table(task, results) as show,
            ray_driver("sweeps.tuning.driver", asdict(setup), cluster, run.path / "ray.log") as driver,
        ):
            is_over = is_placed = False
            while not is_over:
                time.sleep(_POLL_SECONDS)
                is_over = not stop() and driver.has_ended()  # a scheduler's signal ends the driver too
                if not is_placed and (file := Path(setup.scratch, PLACEMENT_FILE)).exists():
                    _announce(task, run, **read_json(file))
                    is_placed = True
                show(arrived := results.refresh())
                if stop() and not is_over:
                    raise stopped_by(stop(), f"after {len(results.ended)} of {setup.trials} trials")
                for output in outputs if not is_over else ():
                    output.tick(has_changed=arrived > 0)
    finally:
        shutil.rmtree(setup.scratch, ignore_errors=True)


def _announce(task: SweepTask, run: RunFolder, gpus: float, concurrency: int) -> None:
    """Only Ray's driver knows what a joined cluster has."""
    asked = flatten(task.config.base).get("trainer.precision", "fp32")
    precision = asked if asked != "auto" else "fp16" if gpus else "fp32"
    device = f"cuda ({gpus:g} GPU a process)" if gpus else "cpu"
    log.info("Device: %s, in %s. Trials at a time: %d.", device, precision, concurrency)
    run.update(device="cuda" if gpus else "cpu", precision=precision)


class _Throttled:
    """Calls a function after a change, but waits in proportion to the time that it takes."""

    def __init__(self, function: Callable[[], None], first_after_seconds: float) -> None:
        self._function, self._is_due = function, False
        self._next = time.monotonic() + first_after_seconds

    def tick(self, has_changed: bool) -> None:
        self._is_due |= has_changed
        if self._is_due and time.monotonic() >= self._next:
            began = time.process_time()
            self._function()
            self._is_due, self._next = (
                False,
                time.monotonic() + _THROTTLE_FACTOR * (time.process_time() - began),
            )


def _all_failed(trials: list[Trial]) -> TimbreworksError:
    causes = [trial.error for trial in trials if trial.error]
    # Messages of one kind differ in their figures, and in the files that they list after a colon.
    kinds = [re.sub(r"[\d.]+", "", cause)[:60] for cause in causes]
    kind, count = Counter(kinds).most_common(1)[0]
    opening = (
        f"All {len(trials)} trials" if len(causes) == len(trials) else f"No trial finished. {len(causes)}"
    )
    return TimbreworksError(f"{opening} failed, {count} of them with: {causes[kinds.index(kind)]}")
