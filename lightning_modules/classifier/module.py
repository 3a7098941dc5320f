"""The classifier as a LightningModule."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from lightning_modules.base import StepModule
from lightning_modules.classifier.task import ClassifierConfig
from timbreworks.files import write_text
from timbreworks.models.sound_classifier import SoundClassifier


class ClassifierModule(StepModule):
    model: SoundClassifier

    def __init__(self, config: ClassifierConfig, model: SoundClassifier, classes: list[str]) -> None:
        super().__init__(config, model)
        self._classes, self._smoothing = classes, config.label_smoothing

    def training_metrics(self, tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        spectrograms = masked(self.model.spectrogram(tensors["wave"]), tensors["masks"])
        logits, target = self.model.network(spectrograms).float(), tensors["target"]
        return {
            "loss": F.cross_entropy(logits, target, label_smoothing=self._smoothing, reduction="none"),
            "accuracy": (logits.argmax(1) == target.argmax(1)).float(),
        }

    def validation_metrics(self, example: tuple[np.ndarray, int]) -> dict[str, float]:
        samples, label = example
        probabilities = self.model.probabilities(samples)
        loss = -probabilities[label].clamp(min=1e-12).log()
        guess = int(probabilities.argmax())
        return {"loss": float(loss), "accuracy": float(guess == label), "_label": label, "_guess": guess}

    def keep_validation(self, rows: list[dict[str, float]], step: int, media: Path) -> None:
        """The confusion matrix, as (true, predicted, count) for each cell that is not empty."""
        cells = Counter((int(row["_label"]), int(row["_guess"])) for row in rows if "_label" in row)
        counts = sorted([*cell, count] for cell, count in cells.items())
        matrix = {"format_version": 1, "step": step, "classes": self._classes, "counts": counts}
        write_text(media / "validation-confusion.json", json.dumps(matrix) + "\n")

    def description(self) -> dict[str, Any]:
        return {"model": asdict(self.model.config), "classes": self._classes}


def masked(spectrograms: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    """SpecAugment (Park and others, 2019): a band of rows and a band of frames take the clip's mean.

    `masks` is (batch, 2, 2): for rows and for frames, the band's start and width as shares of the axis.
    """
    hidden = []
    for size, (start, width) in zip(spectrograms.shape[1:], masks.permute(1, 2, 0)[..., None], strict=True):
        offsets = torch.arange(size, device=masks.device) / size - start
        hidden.append((offsets >= 0) & (offsets < width))
    mean = spectrograms.mean((1, 2), keepdim=True)
    return torch.where(hidden[0][:, :, None] | hidden[1][:, None], mean, spectrograms)
