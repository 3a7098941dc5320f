"""Segments for the translator: each batch from one domain, and the domains in turn."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from datamodules.loading.augmentation import detuned, recoloured
from datamodules.loading.base import AudioDataModule, Example
from datamodules.loading.chunks import normalised, read_normalised
from datamodules.loading.loader import Batch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length, resampled_length
from timbreworks.audio.level import rms


class TranslatorDataModule(AudioDataModule):
    """Items are labelled with their domains, and `classes` are all the model's domains, in its order."""

    validation_batch_size = 8

    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__(config, dataset, splits, classes)
        self._model = config.model
        self._cropper = self.cropper(self._model.sample_rate, self._model.whole_frames(config.data.seconds))
        self._group_of = {items[0].label: number for number, items in enumerate(self._groups)}
        # An item is seconds long and a segment far shorter, so an epoch is counted in audio.
        seconds = sum(item.seconds for item in splits.train)
        steps = round(seconds / (config.data.seconds * config.data.batch_size))
        self.steps_per_epoch = max(len(self._groups), steps)

    def training_groups(self) -> list[list[Item]]:
        by_domain = defaultdict(list)
        for item in self.splits.train:
            by_domain[item.label].append(item)
        return list(by_domain.values())

    def partners(self, item: Item) -> Sequence[Item]:
        return self._shufflers[self._group_of[item.label]].partners(item)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """The decoder predicts `wave` from `past`, and the encoder is given `augmented`. All are (samples,).

        The noises are drawn here, row by row, so that they do not depend on the number of ranks.
        """
        rate, augment = self._model.sample_rate, self.config.augment
        wave = self._segment(item, random)
        out_of_tune = detuned(wave, rate, augment.detune_semitones, random)
        latents = (len(wave) // self._model.frame_samples, self._model.latents)
        return {
            "domain": self.classes.index(str(item.label)),
            "wave": wave,
            "augmented": recoloured(out_of_tune, rate, augment.colour_db, random),
            "past": self._corrupted(wave, item, random),
            "latent_noise": augment.latent_noise * random.standard_normal(latents, np.float32),
        }

    def validation_example(self, item: Item) -> Example:
        wave = fit_length(read_normalised(self.dataset, item, self._model.sample_rate), self._length(item))
        return {"domain": self.classes.index(str(item.label)), "wave": wave}

    def validation_group(self, item: Item) -> Hashable:
        """Padding would change the last latents, since the encoder looks ahead."""
        return item.label, self._length(item)

    def collate(self, examples: Sequence[Example]) -> Batch:
        """`domain` is one plain number, as reading it from a GPU would stall the step."""
        return super().collate(examples) | {"domain": examples[0]["domain"]}

    def _length(self, item: Item) -> int:
        """In samples, cut to whole frames."""
        samples = resampled_length(item.frames, item.sample_rate, self._model.sample_rate)
        return max(1, samples // self._model.frame_samples) * self._model.frame_samples

    def _segment(self, item: Item, random: np.random.Generator) -> np.ndarray:
        return normalised(self.dataset, item, self._cropper.crop(item, random.random()))

    def _corrupted(self, wave: np.ndarray, item: Item, random: np.random.Generator) -> np.ndarray:
        """The decoder's view of the past. Only the latents can tell it the true note and level."""
        augment, partners = self.config.augment, self.partners(item)
        level, (hiss, decoy) = random.uniform(-1, 0.7), (random.random(2) ** 2).tolist()
        gain = 10 ** (level * abs(level) * augment.input_gain_db / 20)
        other = self._segment(partners[int(random.integers(len(partners)))], random)
        white = rms(wave) * random.standard_normal(len(wave), np.float32)
        return gain * wave + augment.input_noise * hiss * white + augment.input_decoy * decoy * other
