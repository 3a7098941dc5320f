"""A training job from the user's side: check, claim the run folder, prepare the data, start the ranks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cluster.training.launcher import run_ranks
from cluster.training.layout import Layout
from datamodules.preparation import PrepareConfig, check_source, dataset_from
from datamodules.storage.dataset import Dataset
from lightning_modules.checkpoints import latest_sound_step, saved_steps
from lightning_modules.config import TrainingConfig
from lightning_modules.tasks import task_named
from timbreworks.files import PathLike, remove_partial_files
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import read_description
from timbreworks.runs.provenance import without_secrets
from timbreworks.settings import ConfigFiles
from timbreworks.signals import StopRequest
from timbreworks.tracking.mirroring import mirrored

_PREPARED_INSIDE = "dataset"


def train(
    kind: str,
    data: PathLike,
    run_dir: PathLike,
    *,
    preset: str | None = None,
    config: ConfigFiles = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train a model, or continue its run. `data` is a dataset, a corpus or an fsspec URL."""
    return train_with(
        kind, task_named(kind).schema.resolve(preset, config, settings), str(data), RunFolder(run_dir)
    )


def train_with(kind: str, config: TrainingConfig, data: str, run: RunFolder) -> dict[str, Any]:
    config = run.continued(kind, config, task_named(kind).schema)
    layout, trainer = Layout.of(config.trainer), config.trainer
    check_sources(kind, config, data, run)
    if layout.node_rank > 0:  # node 0 holds the lock and does all the writing
        run.check_settings(kind, config)
        if not is_finished(run, config):
            run_ranks(layout, run.path, None, trainer.timeout_seconds, log.getEffectiveLevel())
        return {"run_dir": str(run.path), "status": "finished", "node_rank": layout.node_rank}

    def launch(dataset: Dataset) -> None:
        if layout.ranks > 1:
            run_ranks(layout, run.path, dataset.location, trainer.timeout_seconds, log.getEffectiveLevel())
        else:
            _fit_here(run, dataset, layout)

    return supervise(kind, config, data, run, launch)


def check_sources(kind: str, config: TrainingConfig, data: str, run: RunFolder) -> None:
    """Before a corpus is prepared, which may take long. A run that has begun needs no first weights."""
    check_source(data)
    for source in (config.trainer.init_from, getattr(config, "add_to", None)):
        if source and not saved_steps(run.checkpoints):
            read_description(Path(source), kind)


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
        step = latest_sound_step(run.checkpoints)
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


def _fit_here(run: RunFolder, dataset: Dataset, layout: Layout) -> None:
    stop = StopRequest()
    with stop.listening():
        from cluster.training.trainer import (
            fit,  # Lightning takes seconds to load, and a launcher never needs it
        )

        fit(run, dataset.location, layout.device_type, stop)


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
