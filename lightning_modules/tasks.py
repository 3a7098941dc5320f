"""Tasks by name: building one's module and data, and evaluating its run."""

import hashlib
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from datamodules.preparation import check_source, dataset_from
from datamodules.storage.dataset import Dataset, is_dataset
from lightning_modules.evaluation import Request
from lightning_modules.task import Task
from timbreworks.errors import InputError
from timbreworks.files import PathLike, cache_folder
from timbreworks.locks import locked
from timbreworks.runs.model_file import read_description
from timbreworks.settings import ConfigFiles
from timbreworks.trained.plugins import BUNDLED_TASKS, import_task, name_of_task, trusted_task

VALIDATION_SHARE = 0.1  # for a preset that holds no clips out, where `val_loss` is needed


def task_named(kind: str | type[Task]) -> Task:
    """For a name that the user gave: a bundled task, an entry point or `package:Class`."""
    name = kind if isinstance(kind, str) else name_of_task(kind)
    return import_task(name, Task)(name)


TASKS = {name: task_named(name) for name in BUNDLED_TASKS}


def build(
    kind: str | type[Task],
    source: PathLike,
    *,
    preset: str | None = None,
    config: ConfigFiles = None,
    module: type | None = None,
    **settings: Any,
) -> tuple[Any, Any]:
    """Make a LightningModule and its LightningDataModule, for any Trainer.

    Args:
        kind: ``"classifier"``, ``"timbre"``, ``"translator"``, or your own task as a class or a name.
        source: A dataset, its URL, or a corpus, which is then prepared into the cache.
        preset: The name of a preset; ``timbreworks presets`` lists them.
        config: A YAML file of settings, or a list of them. Later files win.
        module: A subclass to use in place of the task's own module.
        **settings: Overrides, such as ``optim={"lr": 3e-3}``.

    Returns:
        The module and the data module.
    """
    task = task_named(kind)
    resolved = task.schema.resolve(preset, config, settings)
    if preset and not resolved.data.validation_share:  # a Trainer's callbacks monitor `val_loss`
        files = config if isinstance(config, list | tuple) else [config] if config else []
        resolved = task.schema.resolve(
            preset, [{"data.validation_share": VALIDATION_SHARE}, *files], settings
        )
    check_source(str(source))
    task.check_sources(resolved)
    dataset = _dataset(str(source), task)
    dataset.limit_cache(resolved.data.disk_cache_mb)
    task.check(resolved, dataset, True)
    return task.build(resolved, dataset, True, module)


def evaluate(request: Request, task: str | None = None) -> dict[str, Any]:
    """`task` is the user's word for a task that is not installed."""
    record = request.run.record()
    if record["kind"] == "sweep" and request.run.model_file.exists():
        raise InputError(f"{request.run.path} holds a sweep. Name a trial's own folder, trials/N/run.")
    model_kind = read_description(request.run.path)["kind"]
    if model_kind != "translator" and (request.classifier or request.notes):
        raise InputError(
            f"--classifier and --notes are for a translator, and {request.run.path} holds a {model_kind}."
        )
    found = task_named(task) if task else trusted_task(record["kind"])(record["kind"])
    return {"kind": model_kind} | found.evaluate(request)


def _dataset(location: str, task: Task) -> Dataset:
    """A corpus is prepared once, by whichever of DDP's processes comes first."""
    source = location if "://" in location else str(Path(location).absolute())
    folder = (
        cache_folder("datasets") / hashlib.sha256(ascii((source, task.preparation)).encode()).hexdigest()[:16]
    )
    with nullcontext() if is_dataset(location) else locked(folder.with_suffix(".lock")):
        return dataset_from(location, folder, True, task.preparation)
