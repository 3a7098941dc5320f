"""The classifier's settings, and its task."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from datamodules.loading.config import AugmentConfig
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset
from lightning_modules.classifier.evaluation import evaluate_classifier
from lightning_modules.config import TrainingConfig
from lightning_modules.evaluation import Request
from lightning_modules.task import Task, load_matching_weights
from timbreworks.errors import InputError
from timbreworks.hardware import seeded
from timbreworks.models.sound_classifier import ModelConfig, SoundClassifier
from timbreworks.progress import log
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import setting
from timbreworks.trained.classifier import KIND


@dataclass
class ClassifierConfig(TrainingConfig):
    model: ModelConfig = field(default_factory=ModelConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    label_smoothing: float = setting(0.1, at_least=0, below=1)


class ClassifierTask(Task):
    """The task of ``train classifier``."""

    config = ClassifierConfig
    module: ClassVar[Any] = "lightning_modules.classifier.module:ClassifierModule"
    datamodule: ClassVar[Any] = "datamodules.loading.classifier:ClassifierDataModule"
    presets = Path(__file__).parent / "presets"
    model_kind = KIND
    sweep_metrics = ("val_accuracy", "val_loss")

    def splits(self, config: ClassifierConfig, dataset: Dataset) -> Splits:
        every = super().splits(config, dataset)
        return Splits(*([item for item in items if item.label] for items in vars(every).values()))

    def check(self, config: ClassifierConfig, dataset: Dataset, is_new: bool) -> None:
        config.check_batch_memory(config.model.segment_samples, "model.seconds")
        splits = self.splits(config, dataset)
        labels = {item.label for item in splits.train}
        if len(labels) < 2:
            raise InputError(
                f"A classifier needs training clips of at least two classes, and the data has {len(labels)}. "
                "Put each class in its own folder, or give a manifest with a label column."
            )
        config.trainer.check_validation(bool(splits.validation))
        if absent := [label for label in dataset.classes if label not in labels]:
            log.warning("No training clip has these classes: %s.", ", ".join(absent))
        if unlabelled := sum(item.label is None for item in dataset.items):
            log.warning("%d clips have no label and are left out.", unlabelled)
        if is_new and self.module == ClassifierTask.module:  # another may have another network
            with seeded(config.seed):
                model = SoundClassifier(config.model, len(dataset.classes))
            self.load_first_weights(config, model, dataset.classes)
        log.info("%d clips to train on, %d to validate, %d held out.", *map(len, vars(splits).values()))

    def load_first_weights(self, config: ClassifierConfig, model: nn.Module, classes: list[str]) -> None:
        if config.trainer.init_from:
            source = Path(config.trainer.init_from)
            # With other classes the old outputs mean nothing, even where there are as many.
            is_same = read_description(source).get("classes", classes) == classes
            fresh: tuple[str, ...] = () if is_same else ("network.head.", "texture.head.")
            if not any(name.startswith("texture.") for name in read_weights(source)):
                fresh += ("texture.",)
            load_matching_weights(source, model, fresh)

    def evaluate(self, request: Request) -> dict[str, Any]:
        if read_description(request.run.path)["kind"] != KIND:
            return super().evaluate(request)
        config = self.schema.stored(request.run.config_file)
        return evaluate_classifier(request, config, functools.partial(self.splits, config))

    def score(self, metrics: Mapping[str, float]) -> float:
        """The loss only breaks ties, of which a small validation set has many: it is never worth a clip."""
        return metrics["val_accuracy"] - (1 - math.exp(-metrics["val_loss"])) / (2 * metrics["val_items"])


CLASSIFIER = ClassifierTask.schema
