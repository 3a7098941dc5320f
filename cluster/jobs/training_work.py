"""A train command as a scheduler's job."""

import itertools
import re
from pathlib import Path
from typing import Any

from cluster.jobs.profiles import Profile
from cluster.jobs.workload import CPUS_PER_GPU, JobSize, Workload, full_location, setting_overrides
from cluster.training.job import check_sources, is_finished
from datamodules.corpora import read_corpus
from datamodules.corpora.entries import Entry
from datamodules.storage.dataset import Dataset, is_dataset
from lightning_modules.checkpoints import saved_steps
from lightning_modules.config import TrainerConfig
from lightning_modules.tasks import task_named
from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import flatten

_MAX_FILES_LISTED = 5000


class TrainingWorkload(Workload):
    data: str

    def __init__(
        self, model: str, config: Any, data: str, run: RunFolder, profile: Profile, all_folds: bool = False
    ) -> None:
        self.kind = "cross-validation" if all_folds else model
        config = run.continued(self.kind, config, task_named(model).schema)
        self.config, self.data, self.run = config, full_location(data), run
        self._model, self._task, self._all_folds = model, task_named(model), all_folds
        self.size = fit_to(profile, config.trainer)
        config.check()
        if all_folds and (config.trainer.nodes > 1 or config.data.test_fold is not None):
            raise InputError("--all-folds runs on one node, and sets data.test_fold itself. Leave those out.")

    def words(self) -> list[str]:
        places = ["--data", self.data, "--run-dir", str(self.run.path)]
        folds = ["--all-folds"] if self._all_folds else []
        return ["train", self._model, *places, *folds, *setting_overrides(self.config)]

    def inputs(self) -> list[str]:
        values = flatten(self.config)
        paths = [values[key] for key, field in self._task.schema.fields.items() if field.is_path]
        return [path for path in [self.data, *paths] if path and "://" not in path]

    def check_folder(self) -> None:
        self.run.check_settings(self.kind, self.config)

    def check_inputs(self) -> None:
        check_sources(self._model, self.config, self.data, self.run)
        if is_dataset(self.data):
            dataset = Dataset(self.data)
            dataset.check_sizes()
            self._check(dataset)
        elif entries := _small_listing(self.data):
            what = {"classifier": "classes", "translator": "domains"}.get(self._model)
            if (
                what
                and len({entry.label for entry in entries}) < 2
                and not getattr(self.config, "add_to", None)
            ):
                raise InputError(
                    f"A {self._model} needs at least two {what}. Give {self.data} a sub-folder for each."
                )
            self._check_folds(any(entry.fold is not None for entry in entries))

    def is_finished(self) -> bool:
        if not self._all_folds:
            return is_finished(self.run, self.config)
        folds = [RunFolder(folder) for folder in self.run.path.glob("fold-*")]
        is_over = bool(folds) and self.run.record()["status"] == "finished"
        return is_over and all(is_finished(fold, self.config) for fold in folds)

    def _check(self, dataset: Dataset) -> None:
        self._check_folds(bool(dataset.folds))
        self._task.check(self.config, dataset, not saved_steps(self.run.checkpoints))

    def _check_folds(self, has_any: bool) -> None:
        if self._all_folds and not has_any:
            raise InputError(f"{self.data} has no folds. Add a fold column, or leave --all-folds out.")


def _small_listing(corpus: str) -> list[Entry]:
    """Its clips, undecoded, where a login node can list them in a moment. Otherwise none."""
    files = (
        list(itertools.islice(Path(corpus).rglob("*"), _MAX_FILES_LISTED + 1)) if "://" not in corpus else []
    )
    has_archives = any(re.search(r"\.(tar|t[gbxl]z|tzst)", file.name, re.IGNORECASE) for file in files)
    if not 0 < len(files) <= _MAX_FILES_LISTED or has_archives:  # an archive must be read to be listed
        return []
    return list(read_corpus(Path(corpus)).entries)


def fit_to(profile: Profile, trainer: TrainerConfig) -> JobSize:
    """Set the trainer's layout from the profile, and take from the trainer what the profile leaves open."""
    gpus = profile.gpus
    if gpus is None:
        gpus = trainer.devices if trainer.accelerator == "cuda" else 0
    if trainer.accelerator == ("cpu" if gpus else "cuda"):
        raise InputError(f"trainer.accelerator={trainer.accelerator} contradicts gpus={gpus}. Leave one out.")
    for key, count in (("nodes", profile.nodes), ("devices", gpus)):
        if count and getattr(trainer, key) not in (1, count):
            log.warning("The profile makes trainer.%s %d, in place of %d.", key, count, getattr(trainer, key))
        setattr(trainer, key, count or getattr(trainer, key))
    # With `auto`, a job would take the CPU beside GPUs that it cannot use, or GPUs that are not its own.
    trainer.accelerator = "cuda" if gpus else "cpu"
    return JobSize(trainer.nodes, gpus, profile.cpus or trainer.devices * (CPUS_PER_GPU if gpus else 1))
