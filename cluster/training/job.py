"""A training job from the user's side: check, claim the run folder, prepare the data, start the ranks."""

import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from cluster.training.launcher import RankArguments, run_ranks
from cluster.training.layout import Layout
from cluster.training.rank import train_rank
from datamodules.preparation import PrepareConfig, check_source, dataset_from
from datamodules.storage.dataset import Dataset
from lightning_modules.checkpoints import latest_intact_step, saved_steps
from lightning_modules.config import TrainingConfig
from lightning_modules.task import Task
from lightning_modules.tasks import task_named
from timbreworks.files import PathLike, remove_partial_files
from timbreworks.hardware import torch_threads, usable_cores
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.lock import has_writer
from timbreworks.runs.provenance import without_secrets
from timbreworks.settings import ConfigFiles
from timbreworks.signals import StopRequest
from timbreworks.tracking.mirroring import mirrored

_PREPARED_INSIDE = "dataset"


def train(
    kind: str | type[Task],
    data: PathLike,
    run_dir: PathLike,
    *,
    preset: str | None = None,
    config: ConfigFiles = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train a model as ``timbreworks train`` does, or continue its run.

    Args:
        kind: ``"classifier"``, ``"timbre"``, ``"translator"``, or your own task as a class or a name.
        data: A corpus, a dataset or an fsspec URL.
        run_dir: The run folder. Name it again to continue.
        preset: The name of a preset; ``timbreworks presets`` lists them.
        config: A YAML file of settings, or a list of them. Later files win.
        **settings: Overrides, such as ``trainer={"devices": 2}``.

    Returns:
        ``run_dir``, ``status``, ``step``, the last ``loss`` and the last validation's metrics.

    Raises:
        InputError: If the data or a setting cannot be used, or the folder holds another run.
        timbreworks.errors.Stopped: If a signal stopped the job. It has saved a checkpoint.
    """
    task = task_named(kind)
    return train_with(task.name, task.schema.resolve(preset, config, settings), str(data), RunFolder(run_dir))


def train_with(kind: str, config: TrainingConfig, data: str, run: RunFolder) -> dict[str, Any]:
    config = run.continued(kind, config, task_named(kind).schema)
    layout, trainer = Layout.of(config.trainer), config.trainer
    check_sources(kind, config, data, run)

    def launch(dataset: Dataset | None) -> None:
        location = dataset.location if dataset else None
        if layout.ranks > 1 and layout.torchrun_rank is None:
            run_ranks(layout, run.path, location, trainer.timeout_seconds, log.getEffectiveLevel())
        else:
            _fit_here(run, location, layout, trainer.timeout_seconds)

    if layout.node_rank or layout.torchrun_rank:  # the first holds the lock and does all the writing
        run.check_settings(kind, config)
        if not is_finished(run, config):
            _wait_for_the_data(run, trainer.timeout_seconds)
            launch(None)
        return {"run_dir": str(run.path), "status": "finished", "node_rank": layout.node_rank}
    if config.data.batch_size < layout.ranks * trainer.accumulate:
        log.warning(
            "data.batch_size=%d is the global batch, and leaves some of the %d ranks idle. Raise it.",
            config.data.batch_size,
            layout.ranks,
        )
    return supervise(kind, config, data, run, launch)


def check_sources(kind: str, config: TrainingConfig, data: str, run: RunFolder) -> None:
    """Before a corpus is prepared, which may take long. A run that has begun needs no first weights."""
    check_source(data)
    if not saved_steps(run.checkpoints):
        task_named(kind).check_sources(config)
    if config.trainer.callbacks or config.trainer.loggers:
        from cluster.training.extensions import configured_callbacks, configured_loggers

        configured_callbacks(config.trainer)
        configured_loggers(config.trainer, run.path)


def supervise(
    kind: str, config: TrainingConfig, data: str, run: RunFolder, launch: Callable[[Dataset], None]
) -> dict[str, Any]:
    """Hold the run folder and keep its record, while `launch` runs the ranks."""
    with run.claimed(kind, config):
        dataset, place = dataset_for(run, data, task_named(kind).preparation)
        if is_finished(run, config):
            log.info("%s is already finished.", run.path)
            with mirrored(run, config.wandb, is_finished=True):
                return _report(run)
        remove_partial_files(run.checkpoints)
        step = latest_intact_step(run.checkpoints)
        dataset.limit_cache(config.data.disk_cache_mb)
        task_named(kind).check(config, dataset, step == 0)
        if step:
            log.info("Continuing %s from step %d.", run.path, step)
        with (
            mirrored(run, config.wandb),
            run.running(config, dataset.fingerprint, dataset=place, world_size=config.trainer.ranks),
        ):
            launch(dataset)
    return _report(run)


def dataset_for(run: RunFolder, data: str, preparation: PrepareConfig | None = None) -> tuple[Dataset, str]:
    """A claimed run's data, and its place for the record: relative if inside, so the run can move."""
    inside = run.path.absolute() / _PREPARED_INSIDE
    dataset = dataset_from(data, inside, run.record().get("dataset") != _PREPARED_INSIDE, preparation)
    run.check_data(dataset.fingerprint)
    return dataset, _PREPARED_INSIDE if dataset.location == str(inside) else without_secrets(dataset.location)


def _wait_for_the_data(run: RunFolder, timeout_seconds: float) -> None:
    """The first rank may be preparing a corpus for hours. While it holds the lock, that is no timeout."""
    deadline = time.monotonic() + timeout_seconds
    while time.monotonic() < deadline:
        if has_writer(run.path):
            if run.record_file.exists() and run.record()["status"] == "running":
                return
            deadline = time.monotonic() + timeout_seconds
        time.sleep(0.2)


def _fit_here(run: RunFolder, dataset: str | None, layout: Layout, timeout_seconds: float) -> None:
    stop = StopRequest()
    with stop.listening():
        if layout.torchrun_rank is None:
            from cluster.training.trainer import fit  # Lightning loads slowly, and a launcher never needs it

            # torch's default ignores a job's allocation, and threads that share a core all but stop.
            with torch_threads(min(torch.get_num_threads(), usable_cores())):
                return fit(run, str(dataset), layout.device_type, stop)
        arguments = RankArguments(str(run.path), dataset, layout.device_type, timeout_seconds, "", log.level)
        train_rank(arguments, layout.torchrun_rank, stop)
        dist.destroy_process_group()


def is_finished(run: RunFolder, config: TrainingConfig) -> bool:
    if not run.model_file.exists() or (record := run.record())["status"] != "finished":
        return False
    return record["result"]["stopped_early"] or record["result"]["step"] >= config.trainer.max_steps


def _report(run: RunFolder) -> dict[str, Any]:
    record = run.record()
    latest: dict[str, Any] = {}
    for row in run.metrics.rows():
        latest |= row
    metrics = {name: value for name, value in latest.items() if name == "loss" or name.startswith("val_")}
    return {"run_dir": str(run.path), "status": record["status"], **record["result"], **metrics}
