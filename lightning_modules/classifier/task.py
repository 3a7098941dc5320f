"""The classifier's settings, its checks on the data, and how its parts are built."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from datamodules.loading.config import AugmentConfig
from datamodules.splits import Parts, choose_parts
from datamodules.storage.dataset import Dataset
from lightning_modules.config import TrainingConfig
from lightning_modules.warm_start import starting_weights
from timbreworks.errors import InputError
from timbreworks.hardware import seeded
from timbreworks.models.sound_classifier import ModelConfig, SoundClassifier
from timbreworks.progress import log
from timbreworks.settings import Schema, setting
from timbreworks.trained.classifier import describe_classifier

if TYPE_CHECKING:
    from datamodules.loading.labelled import LabelledDataModule
    from lightning_modules.classifier.module import ClassifierModule


@dataclass
class ClassifierConfig(TrainingConfig):
    model: ModelConfig = field(default_factory=ModelConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    label_smoothing: float = setting(0.1, at_least=0, below=1)


CLASSIFIER = Schema(ClassifierConfig, Path(__file__).parent / "presets")


def labelled_parts(config: ClassifierConfig, dataset: Dataset) -> Parts:
    parts = choose_parts(dataset, config.data.test_fold, config.data.validation_share)
    return Parts(
        *([item for item in part if item.label] for part in (parts.train, parts.validation, parts.test))
    )


def check(config: ClassifierConfig, dataset: Dataset, is_new: bool) -> None:
    config.check_batch_memory(config.model.segment_samples, "model.seconds")
    parts = labelled_parts(config, dataset)
    heard = {item.label for item in parts.train}
    if len(heard) < 2:
        raise InputError(
            f"A classifier needs training clips of at least two classes, and the data has {len(heard)}. "
            "Put each class in its own folder, or give a manifest with a label column."
        )
    config.trainer.check_validation(bool(parts.validation))
    if unheard := [label for label in dataset.classes if label not in heard]:
        log.warning("No training clip has these classes: %s.", ", ".join(unheard))
    if unlabelled := sum(item.label is None for item in dataset.items):
        log.warning("%d clips have no label and are left out.", unlabelled)
    if is_new:
        _model(config, dataset, is_new)
    log.info(
        "%d clips to train on, %d to validate, %d held out.",
        *map(len, (parts.train, parts.validation, parts.test)),
    )


def build(
    config: ClassifierConfig, dataset: Dataset, is_new: bool
) -> tuple["ClassifierModule", "LabelledDataModule"]:
    from datamodules.loading.labelled import LabelledDataModule
    from lightning_modules.classifier.module import ClassifierModule

    parts = labelled_parts(config, dataset)
    return (
        ClassifierModule(config, _model(config, dataset, is_new), dataset.classes),
        LabelledDataModule(
            dataset, parts, config.model, config.data, config.augment, config.seed, config.trainer.accumulate
        ),
    )


def _model(config: ClassifierConfig, dataset: Dataset, is_new: bool) -> SoundClassifier:
    with seeded(config.seed):
        model = SoundClassifier(config.model, len(dataset.classes))
    if is_new and config.trainer.init_from:
        source = Path(config.trainer.init_from)
        # With other classes the old outputs mean nothing, even where there are as many.
        fresh = () if describe_classifier(source)[1] == dataset.classes else ("network.head.",)
        model.load_state_dict(starting_weights(source, model, fresh))
    return model
