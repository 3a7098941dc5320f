"""Labelled segments for a classifier."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from datamodules.loading.base import AudioDataModule, Example
from datamodules.loading.excerpts import ExcerptStatistics
from datamodules.loading.loader import Batch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item

_DRAWS = 10  # random numbers for each example


class ClassifierDataModule(AudioDataModule):
    """Batches of labelled segments, with their gain, mixing and masks drawn."""

    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__(config, dataset, splits, classes)
        self._rate = config.model.spectrogram.sample_rate
        self._cropper = self.cropper(self._rate, config.model.segment_samples, config.model.tidy)
        self._numbers = {label: number for number, label in enumerate(classes)}
        self._positions = {item.key: position for position, item in enumerate(splits.validation)}
        self._texture: ExcerptStatistics | None = None
        if config.model.texture_share:
            self._texture = ExcerptStatistics(config.model, dataset, splits.train, config.data.cache_mb << 20)

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """`wave` (samples,), `target` (classes,), and `masks`: (start, width) as shares of each axis.

        For a model with a texture branch, `texture` has the statistics, mixed as the targets are.
        """
        augment = self.config.augment
        place, mix, partner, partner_place, weight, gain, *masks = random.random(_DRAWS).tolist()
        gain = 10 ** ((2 * gain - 1) * augment.gain_db / 20)
        target = np.zeros(len(self._numbers), np.float32)
        # Between-class learning (Tokozume and others, 2018): two clips at once, and both labels.
        other = self._partner(item, mix, partner)
        weight = 0.5 + weight / 2 if other else 1.0
        gain /= math.hypot(weight, 1 - weight)
        wave = self._cropper.crop(item, place) * (gain * weight)
        target[self._numbers[str(item.label)]] = weight
        if other:
            wave += self._cropper.crop(other, partner_place) * (gain * (1 - weight))
            target[self._numbers[str(other.label)]] += 1 - weight
        spans = np.array([[masks[n], masks[n + 1] * augment.mask_share] for n in (0, 2)], np.float32)
        example = {"wave": wave, "target": target, "masks": spans}
        if self._texture:
            example["texture"] = weight * self._texture.at(item, place)
            if other:
                example["texture"] += (1 - weight) * self._texture.at(other, partner_place)
        return example

    def items_to_prefetch(self, item: Item, random: np.random.Generator) -> list[Item]:
        other = self._partner(item, *random.random(_DRAWS)[1:3])
        return [item, other] if other else [item]

    def validation_example(self, item: Item) -> Example:
        """`wave` (segments, samples) covers the whole clip, as does `texture` (excerpts, statistics)."""
        model, samples = self.config.model, self.dataset.at_rate(item, self._rate)
        return {
            "wave": np.stack(list(model.segments_of(samples, model.segment_samples))),
            "label": self._numbers[str(item.label)],
            "position": self._positions.get(item.key, -1),  # in the validation split
        } | ({"texture": self._texture.covering(samples)} if self._texture else {})

    def collate_validation(self, examples: Sequence[Example]) -> Batch:
        """`wave` has all the clips' segments in a row, and `segments` says how many are each clip's.

        So it is with `texture` and `excerpts`.
        """
        batch: Batch = {
            name: torch.tensor([example[name] for example in examples])
            for name in ("label", "position")
            if name in examples[0]
        }
        for name, counts in (("wave", "segments"), ("texture", "excerpts")):
            if name in examples[0]:
                batch[name] = torch.from_numpy(np.concatenate([example[name] for example in examples]))
                batch[counts] = [len(example[name]) for example in examples]
        return batch

    def _partner(self, item: Item, mix: float, place: float) -> Item | None:
        partners = self.partners(item)
        return partners[int(place * len(partners))] if mix < self.config.augment.mix_share else None
