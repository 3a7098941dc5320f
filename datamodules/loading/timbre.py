"""Segments of one instrument for the timbre autoencoder."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from datamodules.loading.augmentation import pitch_curve, recoloured, warped
from datamodules.loading.base import AudioDataModule, Example
from datamodules.loading.chunks import normalised, read_normalised
from datamodules.loading.loader import Batch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length, resample

_OVERSAMPLING = 2


class TimbreDataModule(AudioDataModule):
    """Batches of one instrument's segments, transposed and recoloured as ``augment`` says."""

    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__(config, dataset, splits, classes)
        self._rate, self._length = config.model.sample_rate, config.model.samples_for(config.data.frames)
        self._warps = bool(config.augment.transpose_semitones or config.augment.bend_semitones)
        self._cropper = self.cropper(self._rate * (_OVERSAMPLING if self._warps else 1), self._length)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """The model reconstructs `wave` (samples,) from `augmented` (samples,)."""
        augment, wave = self.config.augment, self._segment(item, random)
        if random.random() < augment.chord_share:
            partners = self.partners(item)
            wave = 0.7 * (wave + self._segment(partners[int(random.integers(len(partners)))], random))
        wave *= np.float32(10 ** (random.uniform(-1, 1) * augment.gain_db / 20))
        return {"wave": wave, "augmented": recoloured(wave, self._rate, augment.colour_db, random)}

    def validation_example(self, item: Item) -> Example:
        wave = read_normalised(self.dataset, item, self._rate)
        return {"wave": wave, "length": max(len(wave), self.config.model.samples_for(1))}

    def collate_validation(self, examples: Sequence[Example]) -> Batch:
        """`wave` is padded with silence to the greatest `length`."""
        longest = max(example["length"] for example in examples)
        return self.collate(
            [example | {"wave": fit_length(example["wave"], longest)} for example in examples]
        )

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        if not self._warps:
            return normalised(self.dataset, item, self._cropper.crop(item, random.random()))
        rate, augment = self._rate * _OVERSAMPLING, self.config.augment
        semitones = pitch_curve(
            self._length * _OVERSAMPLING, rate, augment.transpose_semitones, augment.bend_semitones, random
        )
        wave = warped(self._cropper.whole(item), semitones, random.random())
        return normalised(self.dataset, item, resample(wave, rate, self._rate))
