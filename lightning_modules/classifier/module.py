"""The classifier as a LightningModule."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from datamodules.loading.loader import Batch
from lightning_modules.base import Metrics, TrainingModule
from timbreworks.files import write_text
from timbreworks.models.sound_classifier import SEGMENTS_AT_ONCE, SoundClassifier
from timbreworks.trained.classifier import KIND


class ClassifierModule(TrainingModule):
    """Calling it takes waves (batch, segment samples) to logits (batch, classes)."""

    model: SoundClassifier

    def build_model(self) -> SoundClassifier:
        return SoundClassifier(self.config.model, len(self.classes))

    def compute_losses(self, batch: Batch) -> Metrics:
        spectrograms = self.model.spectrogram(batch["wave"])
        if self.config.augment.mask_share and "masks" in batch:
            spectrograms = masked(spectrograms, batch["masks"])
        logits, target = self.model.network(spectrograms).float(), batch["target"]
        loss = F.cross_entropy(logits, target, label_smoothing=self.config.label_smoothing, reduction="none")
        return {
            "loss": loss,
            "accuracy": logits.argmax(1) == (target.argmax(1) if target.ndim > 1 else target),
        }

    def validation_metrics(self, batch: Batch) -> Metrics:
        probabilities, label = self._probabilities(batch), batch["label"]
        predicted = probabilities.argmax(1)
        loss = F.nll_loss(probabilities.clamp(min=1e-12).log(), label, reduction="none")
        return {"loss": loss, "accuracy": predicted == label, "_label": label, "_predicted": predicted}

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> torch.Tensor:
        """Probabilities (clips, classes), for a batch of the data module or for waves."""
        return self._probabilities(batch if isinstance(batch, dict) else {"wave": batch})

    def log_media(self, data: Any, media: Path) -> None:
        """The confusion matrix, as (true, predicted, count) for each cell that is not empty."""
        if "_label" not in self.validation_results:
            return
        true, predicted = (map(int, self.validation_results[name]) for name in ("_label", "_predicted"))
        counts = sorted([*cell, count] for cell, count in Counter(zip(true, predicted, strict=True)).items())
        matrix = {"format_version": 1, "step": self.global_step, "classes": self.classes, "counts": counts}
        write_text(media / "validation-confusion.json", json.dumps(matrix) + "\n")

    def model_description(self) -> dict[str, Any]:
        if type(self).build_model is not ClassifierModule.build_model:
            return super().model_description()
        return {"kind": KIND, "model": asdict(self.model.config), "classes": self.classes}

    def _probabilities(self, batch: Batch) -> torch.Tensor:
        """Each clip's mean over its segments."""
        every = torch.cat([self(waves).float().softmax(1) for waves in batch["wave"].split(SEGMENTS_AT_ONCE)])
        return torch.stack([clip.mean(0) for clip in every.split(batch.get("segments", 1))])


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
