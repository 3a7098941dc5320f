"""The classifier as a LightningModule."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from datamodules.loading.loader import Batch
from lightning_modules.base import Metrics, TrainingModule
from lightning_modules.classifier.confusion import Prediction, write_confusion
from timbreworks.models.sound_classifier import SEGMENTS_AT_ONCE, SoundClassifier
from timbreworks.models.texture_classifier import TextureNetwork
from timbreworks.trained.classifier import KIND

_PREDICTION_COLUMNS = ("_position", "_label", "_predicted", "_confidence")


class ClassifierModule(TrainingModule):
    """The classifier. Calling it maps waves (batch, samples) to the logits (batch, classes) of its CNN."""

    model: SoundClassifier

    def build_model(self) -> SoundClassifier:
        return SoundClassifier(self.config.model, len(self.classes))

    def compute_losses(self, batch: Batch) -> Metrics:
        spectrograms = self.model.spectrogram(batch["wave"])
        if self.config.augment.mask_share and "masks" in batch:
            spectrograms = masked(spectrograms, batch["masks"])
        logits, target = self.model.network(spectrograms).float(), batch["target"]
        losses = {"loss": self._cross_entropy(logits, target)}
        if (texture := self._texture) is not None:
            # Each branch has its own loss: under a joint one, the quicker leaves the other little to learn.
            texture.norm.train(self.training and len(target) * self._ranks > 1)  # one row has no variance
            of_texture = texture(self._statistics(batch, texture)).float()
            texture_loss = self._cross_entropy(of_texture, target)
            losses = {"loss": losses["loss"] + texture_loss, "texture_loss": texture_loss}
            logits = torch.lerp(logits, of_texture, self.config.model.texture_share)
        return losses | {"accuracy": logits.argmax(1) == (target.argmax(1) if target.ndim > 1 else target)}

    def validation_metrics(self, batch: Batch) -> Metrics:
        probabilities, label = self._probabilities(batch), batch["label"]
        confidence, predicted = probabilities.max(1)
        loss = F.nll_loss(probabilities.clamp(min=1e-12).log(), label, reduction="none")
        kept = {"_label": label, "_predicted": predicted, "_confidence": confidence}
        kept["_position"] = batch.get("position", torch.full_like(label, -1))
        return {"loss": loss, "accuracy": predicted == label} | kept

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> torch.Tensor:
        """Probabilities (clips, classes), for a batch of the data module or for waves."""
        return self._probabilities(batch if isinstance(batch, dict) else {"wave": batch})

    def log_media(self, data: Any, media: Path) -> None:
        columns = [self.validation_results.get(name, []) for name in _PREDICTION_COLUMNS]
        predictions = [
            Prediction(data.splits.validation[int(at)] if at >= 0 else None, int(true), int(predicted), sure)
            for at, true, predicted, sure in zip(*columns, strict=False)
        ]
        if predictions:
            write_confusion(media / "validation-confusion.json", self.classes, predictions, self.global_step)

    def model_description(self) -> dict[str, Any]:
        if type(self).build_model is not ClassifierModule.build_model:
            return super().model_description()
        return {"kind": KIND, "model": asdict(self.model.config), "classes": self.classes}

    @property
    def _texture(self) -> TextureNetwork | None:
        return self.model.texture if isinstance(self.model, SoundClassifier) else None

    def _cross_entropy(self, logits: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        return F.cross_entropy(logits, target, label_smoothing=self.config.label_smoothing, reduction="none")

    def _probabilities(self, batch: Batch) -> torch.Tensor:
        """(clips, classes), as `SoundClassifier.probabilities` gives for each."""
        logits = torch.cat([self(waves) for waves in batch["wave"].split(SEGMENTS_AT_ONCE)])
        found = _clip_means(logits, batch.get("segments", 1))
        if (texture := self._texture) is None:
            return found
        excerpts: Any = batch.get("excerpts", batch.get("segments", 1))
        return self.model.combined(found, _clip_means(texture(self._statistics(batch, texture)), excerpts))

    def _statistics(self, batch: Batch, texture: TextureNetwork) -> torch.Tensor:
        """A loader of the user's own may give only waves, which are then looped to an excerpt's length."""
        if "texture" in batch:
            return batch["texture"]
        waves, length = batch["wave"], self.config.model.texture_samples
        return texture.statistics(waves[:, torch.arange(length, device=waves.device) % waves.shape[1]])


def _clip_means(logits: torch.Tensor, rows: int | list[int]) -> torch.Tensor:
    return torch.stack([clip.mean(0) for clip in logits.float().softmax(1).split(rows)])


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
