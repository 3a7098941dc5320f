"""Clips and random segments of them at a model's rate, with short clips kept in memory."""

import math
import threading

import numpy as np

from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length, resample
from timbreworks.audio.segments import segment, tidied

# Longer items are never read whole. The item alone decides, so the cache cannot change a result.
_WHOLE_UP_TO_SECONDS = 32.0
_MARGIN_SECONDS = 0.05  # the resampler rings at a cut


class Cropper:
    """With `tidy`, a clip loses the silence at its ends, has a fixed level, and loops where it is short."""

    def __init__(self, dataset: Dataset, sample_rate: int, length: int, tidy: bool, cache_bytes: int) -> None:
        self._dataset, self._rate, self._length, self._tidy = dataset, sample_rate, length, tidy
        self._cache: dict[str, np.ndarray] = {}
        self._room, self._lock = cache_bytes, threading.Lock()

    def crop(self, item: Item, place: float) -> np.ndarray:
        """A segment from `place` in [0, 1) of the way through the item's possible starts."""
        if item.seconds > _WHOLE_UP_TO_SECONDS:
            return self._crop_from_shard(item, place)
        samples = self.whole(item)
        starts = len(samples) if self._tidy else max(1, len(samples) - self._length + 1)
        return segment(samples, int(place * starts), self._length, loop=self._tidy)

    def whole(self, item: Item) -> np.ndarray:
        if (samples := self._cache.get(item.key)) is None:
            samples = self._dataset.at_rate(item, self._rate)
            samples = tidied(samples) if self._tidy else samples
            # Every epoch visits every item once, so evicting one would only lose a later hit.
            with self._lock:
                if samples.nbytes <= self._room and item.key not in self._cache:
                    self._cache[item.key] = samples
                    self._room -= samples.nbytes
        return samples

    def _crop_from_shard(self, item: Item, place: float) -> np.ndarray:
        margin = round(_MARGIN_SECONDS * item.sample_rate)
        count = math.ceil(self._length * item.sample_rate / self._rate) + 2 * margin
        wide = self._dataset.samples(item, int(place * (item.frames - count + 1)), count)
        samples = resample(wide, item.sample_rate, self._rate)[round(_MARGIN_SECONDS * self._rate) :]
        samples = fit_length(samples, self._length)
        return segment(tidied(samples), 0, self._length, loop=True) if self._tidy else samples
