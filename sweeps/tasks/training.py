"""Sweeping a training job. Each trial is a whole run folder, so it continues after a kill like any other."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cluster.ray.resources import Demand
from cluster.training.job import dataset_for, supervise
from datamodules.preparation import check_source
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier.task import CLASSIFIER, ClassifierConfig
from lightning_modules.tasks import task_named
from lightning_modules.timbre.task import TIMBRE, TimbreConfig
from lightning_modules.translator.task import NATS_FOR_PITCH, TRANSLATOR, TranslatorConfig
from sweeps.specs.config import SweepConfig
from sweeps.specs.space import Settings
from sweeps.tasks.base import Scores, SweepTask, Watch, Workplace
from timbreworks.errors import InputError, Stopped, TimbreworksError
from timbreworks.files import write_bytes, write_text
from timbreworks.hardware import choose_device
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import setting, to_yaml
from timbreworks.signals import StopRequest
from timbreworks.tracking.config import WandbConfig

_VALIDATION_SHARE = 0.1
_PLACEMENT = ("trainer.devices", "trainer.nodes", "trainer.accelerator")
_VALIDATION_DATA = ("data.validation_share", "data.test_fold", "data.family", "data.domains")
Row = dict[str, Any]


@dataclass
class TrainingSweep(SweepConfig):
    data: str = setting("", role="placement")


@dataclass
class ClassifierSweep(TrainingSweep):
    base: ClassifierConfig = field(default_factory=ClassifierConfig)


@dataclass
class TimbreSweep(TrainingSweep):
    base: TimbreConfig = field(default_factory=TimbreConfig)


@dataclass
class TranslatorSweep(TrainingSweep):
    base: TranslatorConfig = field(default_factory=TranslatorConfig)


class TrainingTask(SweepTask):
    front: ClassVar = {"score": 1, "training_seconds": -1}
    unsearchable = (*_PLACEMENT, *_VALIDATION_DATA)
    changes_the_loss: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def score(row: Row) -> float:
        return -row["val_loss"]

    @staticmethod
    def example(media: Path) -> tuple[Path, Path] | None:
        """Among one validation's audio, an original and what the model made of it."""
        return None

    @classmethod
    def for_sweeping(cls, preset: dict[str, Any]) -> dict[str, Any]:
        if preset.get("data.validation_share") == 0:
            return preset | {"data.validation_share": _VALIDATION_SHARE}
        return preset

    @classmethod
    def complete(cls, config: TrainingSweep, folders: Mapping[str, Path]) -> None:
        if not config.data:
            raise InputError("data must name a dataset or a corpus. Add it to the spec, or give --data.")
        if "://" not in config.data:
            config.data = str((folders["data"] / Path(config.data).expanduser()).absolute())
        if config.base.trainer.nodes > 1:
            raise InputError("A trial's devices are on one node. Leave base.trainer.nodes out.")
        if config.base.wandb != WandbConfig():
            raise InputError("A sweep sends its trials to wandb itself. Move base.wandb to wandb.")

    def check(self) -> None:
        check_source(self.config.data)
        if keys := [key for key in self.space.keys if key.startswith("wandb.")]:
            raise InputError(f"space: {keys[0]} is the whole sweep's. Set it beside space.")
        super().check()
        for key in self.space.keys if not self.config.objective else ():
            if key in self.changes_the_loss:
                log.warning("%s changes the scale of the loss that ranks trials. Consider an objective.", key)

    def prepare(self, run: RunFolder) -> tuple[str, str]:
        task = task_named(self.config.task)
        dataset, place = dataset_for(run, self.config.data, task.preparation)
        task.check(self.trial_config({"trainer.export": "best"}), dataset, True)  # needs validation clips
        run.update(dataset=place)  # from now on, other data must not replace it
        return dataset.fingerprint, dataset.location

    def demand(self) -> Demand:
        trainer = self.config.base.trainer
        if trainer.devices > 1 and 0 < (self.config.resources.gpus or 0) < 1:
            raise InputError("The ranks of one trial cannot share a GPU. Leave resources.gpus out.")
        return self._demand(trainer.accelerator, "trainer.accelerator", 1, trainer.devices)

    def run(self, settings: Settings, folder: Path, place: Workplace, watch: Watch) -> Scores:
        config, run = self.trial_config(settings), RunFolder(folder / "run")
        write_text(folder / "config.yaml", to_yaml(config))
        reasons: list[BaseException] = []

        def scores_at(step: int) -> Scores:
            scores = self._scores(run, step, config.data.batch_size)
            if example := self.example(run.media / f"step-{step:09d}"):
                write_bytes(folder / "original.wav", example[0].read_bytes())
                write_bytes(folder / "audio.wav", example[1].read_bytes())
            return self.ranked(scores, settings, run_dir=str(run.path), step=step)

        def goes_on(row: Row) -> bool:
            """The ranks must save and stop together, so a reason to end waits until they have."""
            share = row["step"] / config.trainer.max_steps
            try:
                if share < 1 and not reasons:
                    watch(share, functools.partial(scores_at, row["step"]) if "val_loss" in row else None)
            except BaseException as reason:
                reasons.append(reason)
            return not reasons

        try:
            launch = functools.partial(_launch, run, config, place, goes_on)
            report = supervise(self.config.task, config, place.dataset, run, launch)
        except Stopped as error:
            reasons.append(error)
        if reasons:
            raise reasons[0]
        return scores_at(report["exported_step"])

    def heard(self, folder: Path) -> dict[str, Path]:
        return {"Original": folder / "original.wav"}

    def _scores(self, run: RunFolder, step: int, batch_size: int) -> Scores:
        seconds, last = 0.0, {}
        for row in run.metrics.rows():
            if row["step"] <= step:
                seconds, last = seconds + batch_size / max(row["clips_per_second"], 0.01), row
        found = {name: value for name, value in last.items() if name.startswith("val_")}
        if not all(value is not None and math.isfinite(value) for value in found.values()):
            raise TimbreworksError("The validation loss is not finite. Lower optim.lr.")
        return {"score": self.score(found), **found, "training_seconds": seconds}


class ClassifierTask(TrainingTask):
    config_type = ClassifierSweep
    job = CLASSIFIER
    columns = ("val_accuracy", "val_loss", "training_seconds")

    @staticmethod
    def score(row: Row) -> float:
        """The loss only breaks ties, of which a small validation set has many: it is never worth a clip."""
        return row["val_accuracy"] - (1 - math.exp(-row["val_loss"])) / (2 * row["val_items"])


class TimbreTask(TrainingTask):
    config_type = TimbreSweep
    job = TIMBRE
    columns = ("val_loss", "training_seconds")
    changes_the_loss = tuple(
        f"model.{name}" for name in ("coding", "sample_rate", "n_fft", "window_samples", "hop_samples")
    )

    @staticmethod
    def example(media: Path) -> tuple[Path, Path] | None:
        made = media / "reconstruction.wav"
        return (media / "original.wav", made) if made.exists() else None


class TranslatorTask(TrainingTask):
    config_type = TranslatorSweep
    job = TRANSLATOR
    columns = ("val_loss", "val_pitch", "training_seconds")
    changes_the_loss = ("model.sample_rate", "validate_pitch")

    @staticmethod
    def score(row: Row) -> float:
        return NATS_FOR_PITCH * row.get("val_pitch", 0) - row["val_loss"]

    @staticmethod
    def example(media: Path) -> tuple[Path, Path] | None:
        stems = sorted(path.stem for path in media.glob("*.wav"))  # a translation follows its original
        return (media / f"{stems[0]}.wav", media / f"{stems[1]}.wav") if len(stems) > 1 else None


def _launch(
    run: RunFolder, config: Any, place: Workplace, goes_on: Callable[[Row], bool], dataset: Dataset
) -> None:
    if config.trainer.devices > 1:
        from cluster.training.ray_train import run_ray_ranks

        run_ray_ranks(run, dataset.location, config.trainer, place.share, place.scratch, goes_on)
    else:
        from cluster.training.trainer import fit

        device = choose_device(config.trainer.accelerator, "trainer.accelerator")
        fit(run, dataset.location, device.type, StopRequest(), goes_on)
