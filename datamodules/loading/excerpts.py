"""Texture statistics of a clip's excerpts. They cost several times the rest of an example, hence a cache."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import torch

from datamodules.loading.crops import Cropper, SharedCache
from datamodules.storage.dataset import Dataset, Item
from timbreworks.hardware import torch_threads
from timbreworks.models.sound_classifier import ModelConfig
from timbreworks.models.texture_classifier import TEXTURE_SECONDS, TextureStatistics

_CACHE_SHARE = 1 / 8  # of the clips' cache, and beside it


class ExcerptStatistics:
    """A training clip has a few fixed excerpts, end to end, so the cache cannot change a result."""

    def __init__(self, model: ModelConfig, dataset: Dataset, items: Iterable[Item], cache_bytes: int) -> None:
        rate, size = model.spectrogram.sample_rate, TextureStatistics.size
        self._model, self._statistics = model, TextureStatistics(rate)
        self._cropper = Cropper(dataset, rate, model.texture_samples, model.tidy, cache_bytes=0)
        keys = (f"{item.key}/{number}" for item in items for number in range(_excerpt_count(item)))
        slots = int(_CACHE_SHARE * cache_bytes) // (4 * size)
        self._cache = SharedCache(dict.fromkeys(islice(keys, slots), size), np.float32)

    def at(self, item: Item, place: float) -> np.ndarray:
        """(size,) of the excerpt at `place` in [0, 1) of the way through the item."""
        count = _excerpt_count(item)
        number = int(place * count)
        if (found := self._cache.get(key := f"{item.key}/{number}")) is None:
            found = self._of(self._cropper.crop(item, number / count))
            self._cache.put(key, found)
        return found

    def covering(self, samples: np.ndarray) -> np.ndarray:
        """(excerpts, size) of one whole clip at the model's rate."""
        excerpts = self._model.segments_of(samples, self._model.texture_samples)
        return np.stack([self._of(excerpt) for excerpt in excerpts])

    def _of(self, excerpt: np.ndarray) -> np.ndarray:
        with torch_threads(1):  # as in a loader's worker, so that both round alike
            return self._statistics(torch.tensor(excerpt)[None])[0].numpy()


def _excerpt_count(item: Item) -> int:
    return max(1, round(item.seconds / TEXTURE_SECONDS))
