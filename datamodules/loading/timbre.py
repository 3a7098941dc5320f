"""Segments of one instrument for the timbre autoencoder."""

import functools

import numpy as np

from datamodules.loading.augmentation import pitch_curve, recoloured, warped
from datamodules.loading.config import TimbreAugmentConfig, TimbreDataConfig
from datamodules.loading.crops import Cropper
from datamodules.loading.pieces import Leveller, evenly_spread
from datamodules.loading.steps import Example, StepDataModule
from datamodules.splits import Parts
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import Clip, resample
from timbreworks.audio.pitch import pitch_range, pitch_track
from timbreworks.audio.stream import Stream
from timbreworks.models.timbre import TimbreModelConfig

_OVERSAMPLING = 2
_PIECES_FOR_RANGE = 400


class TimbreDataModule(StepDataModule):
    def __init__(
        self,
        dataset: Dataset,
        parts: Parts,
        model: TimbreModelConfig,
        config: TimbreDataConfig,
        augment: TimbreAugmentConfig,
        seed: int,
        accumulate: int,
    ) -> None:
        super().__init__(parts, config, seed, accumulate)
        self._dataset, self._levelled, self._augment = dataset, Leveller(dataset), augment
        self._rate, self._length = model.sample_rate, model.samples_for(config.frames)
        self._warps = bool(augment.transpose_semitones or augment.bend_semitones)
        rate = self._rate * (_OVERSAMPLING if self._warps else 1)
        self._cropper = Cropper(dataset, rate, self._length, False, config.cache_mb << 20)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """`wave` (samples,) is to be made, from `heard` (samples,)."""
        augment = self._augment
        wave = self._segment(item, random)
        if random.random() < augment.chord_share:
            wave = 0.7 * (
                wave + self._segment(self.parts.train[random.integers(len(self.parts.train))], random)
            )
        wave *= np.float32(10 ** (random.uniform(-1, 1) * augment.gain_db / 20))
        return {"wave": wave, "heard": recoloured(wave, self._rate, augment.colour_db, random)}

    def validation_example(self, item: Item) -> np.ndarray:
        return self._levelled(item, self._dataset.at_rate(item, self._rate))

    @functools.cached_property
    def pitch_range(self) -> tuple[float, float] | None:
        """Of the recordings as they are, before any transposing."""
        waves = map(self.validation_example, evenly_spread(self.parts.train, _PIECES_FOR_RANGE))
        return pitch_range(pitch_track(Stream.of(Clip(wave, self._rate))) for wave in waves)

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        if not self._warps:
            return self._levelled(item, self._cropper.crop(item, random.random()))
        rate, augment = self._rate * _OVERSAMPLING, self._augment
        semitones = pitch_curve(
            self._length * _OVERSAMPLING, rate, augment.transpose_semitones, augment.bend_semitones, random
        )
        wave = warped(self._cropper.whole(item), semitones, random.random())
        return self._levelled(item, resample(wave, rate, self._rate))
