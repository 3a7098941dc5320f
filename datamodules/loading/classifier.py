"""Labelled segments for a classifier."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from datamodules.loading.base import AudioDataModule, Example
from datamodules.loading.loader import Batch
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item

_DRAWS = 10  # random numbers for each example


class ClassifierDataModule(AudioDataModule):
    def __init__(self, config: Any, dataset: Dataset, splits: Splits, classes: list[str]) -> None:
        super().__init__(config, dataset, splits, classes)
        self._rate = config.model.spectrogram.sample_rate
        self._cropper = self.cropper(self._rate, config.model.segment_samples, config.model.tidy)
        self._numbers = {label: number for number, label in enumerate(classes)}

    def training_example(self, item: Item, random: np.random.Generator) -> Example:
        """`wave` (samples,), `target` (classes,), and `masks`: (start, width) as shares of each axis."""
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
        return {"wave": wave, "target": target, "masks": spans}

    def items_to_prefetch(self, item: Item, random: np.random.Generator) -> list[Item]:
        other = self._partner(item, *random.random(_DRAWS)[1:3])
        return [item, other] if other else [item]

    def validation_example(self, item: Item) -> Example:
        """`wave` (segments, samples) covers the whole clip."""
        segments = self.config.model.segments_of(self.dataset.at_rate(item, self._rate))
        return {"wave": np.stack(list(segments)), "label": self._numbers[str(item.label)]}

    def collate_validation(self, examples: Sequence[Example]) -> Batch:
        """`wave` has all the clips' segments in a row, and `segments` says how many are each clip's."""
        return {
            "wave": torch.from_numpy(np.concatenate([example["wave"] for example in examples])),
            "segments": [len(example["wave"]) for example in examples],
            "label": torch.tensor([example["label"] for example in examples]),
        }

    def _partner(self, item: Item, mix: float, place: float) -> Item | None:
        partners = self.partners(item)
        return partners[int(place * len(partners))] if mix < self.config.augment.mix_share else None
