"""Labelled segments for a classifier."""

import math

import numpy as np

from datamodules.loading.config import AugmentConfig, DataConfig
from datamodules.loading.crops import Cropper
from datamodules.loading.steps import Example, StepDataModule
from datamodules.splits import Parts
from datamodules.storage.dataset import Dataset, Item
from timbreworks.models.sound_classifier import ModelConfig


class LabelledDataModule(StepDataModule):
    def __init__(
        self,
        dataset: Dataset,
        parts: Parts,
        model: ModelConfig,
        config: DataConfig,
        augment: AugmentConfig,
        seed: int,
        accumulate: int,
    ) -> None:
        super().__init__(parts, config, seed, accumulate)
        self._dataset, self._augment, self._rate = dataset, augment, model.spectrogram.sample_rate
        self._cropper = Cropper(dataset, self._rate, model.segment_samples, model.tidy, config.cache_mb << 20)
        self._numbers = {label: number for number, label in enumerate(dataset.classes)}

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """`wave` (samples,), `target` (classes,), and `masks`: (start, width) as shares of each axis."""
        place, mix, partner, partner_place, weight, gain, *masks = random.random(10).tolist()
        gain = 10 ** ((2 * gain - 1) * self._augment.gain_db / 20)
        target = np.zeros(len(self._numbers), np.float32)
        # Between-class learning (Tokozume and others, 2018): two clips at once, and both labels.
        weight = 0.5 + weight / 2 if mix < self._augment.mix_share else 1.0
        gain /= math.hypot(weight, 1 - weight)
        wave = self._cropper.crop(item, place) * (gain * weight)
        target[self._numbers[str(item.label)]] = weight
        if weight < 1:
            other = self.parts.train[int(partner * len(self.parts.train))]
            wave += self._cropper.crop(other, partner_place) * (gain * (1 - weight))
            target[self._numbers[str(other.label)]] += 1 - weight
        spans = (np.reshape(masks, (2, 2)) * [1, self._augment.mask_share]).astype(np.float32)
        return {"wave": wave, "target": target, "masks": spans}

    def validation_example(self, item: Item) -> tuple[np.ndarray, int]:
        return self._dataset.at_rate(item, self._rate), self._numbers[str(item.label)]
