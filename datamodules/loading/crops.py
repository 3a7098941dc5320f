"""Clips and random segments of them at a model's sample rate, with short clips cached in memory."""

import math
import mmap
from collections.abc import Iterable
from typing import Any

import numpy as np

from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.clip import fit_length, resample, resampled_length
from timbreworks.audio.level import WORKING_RMS, Moments
from timbreworks.audio.segments import segment, sounding_span, tidied

# Longer items are never read whole. The item alone decides, so the cache cannot change a result.
_WHOLE_UP_TO_SECONDS = 32.0
_MARGIN_SECONDS = 0.05  # the resampler rings at a cut
_UNCHANGED = Moments(0.0, WORKING_RMS)


class Cropper:
    """With `tidy`, a clip loses the silence at its ends, has a fixed level, and loops where it is short.

    The first of `items` that fit in `cache_bytes` are cached. Every epoch visits every item once, so
    evicting one would only lose a later hit.
    """

    def __init__(
        self,
        dataset: Dataset,
        sample_rate: int,
        length: int,
        tidy: bool,
        cache_bytes: int,
        items: Iterable[Item] = (),
    ) -> None:
        self._dataset, self._rate, self._length, self._tidy = dataset, sample_rate, length, tidy
        short = [item for item in items if item.seconds <= _WHOLE_UP_TO_SECONDS]
        sizes, room = {}, cache_bytes // 4
        for item in short:
            if (size := resampled_length(item.frames, item.sample_rate, sample_rate)) <= room:
                sizes[item.key], room = size, room - size
        self._cache = SharedCache(sizes, np.float32)
        # For the others: the first sample, the length, the offset and the level that their first read found.
        self._spans = SharedCache({item.key: 4 for item in short if item.key not in sizes}, np.float64)

    def crop(self, item: Item, place: float) -> np.ndarray:
        """A segment from `place` in [0, 1) of the way through the item's possible starts. Do not alter it."""
        if item.seconds > _WHOLE_UP_TO_SECONDS:
            return self._crop_from_shard(item, place)
        if (span := self._spans.get(item.key)) is not None:
            return self._crop_again(item, place, int(span[0]), int(span[1]), Moments(*span[2:].tolist()))
        samples = self.whole(item)
        return segment(samples, self._start(place, len(samples)), self._length, loop=self._tidy)

    def whole(self, item: Item) -> np.ndarray:
        if (samples := self._cache.get(item.key)) is None:
            samples, first, moments = self._dataset.at_rate(item, self._rate), 0, _UNCHANGED
            if self._tidy and (span := sounding_span(samples)):
                first, moments = span.start, Moments.of([samples[span]])
                samples = moments.at_rms(samples[span], WORKING_RMS)
            self._cache.put(item.key, samples)
            self._spans.put(item.key, np.array([first, len(samples), moments.offset, moments.level]))
        return samples

    def _start(self, place: float, samples: int) -> int:
        return int(place * (samples if self._tidy else max(1, samples - self._length + 1)))

    def _crop_again(self, item: Item, place: float, first: int, samples: int, moments: Moments) -> np.ndarray:
        """The very same segment for less work. Resampling only a part would round otherwise."""
        resampled = None if item.sample_rate == self._rate else self._dataset.at_rate(item, self._rate)

        def read(start: int, most: int) -> np.ndarray:
            begin, count = first + start, min(most, samples - start)
            part = (
                self._dataset.samples(item, begin, count) if resampled is None else resampled[begin:][:count]
            )
            return moments.at_rms(part, WORKING_RMS) if self._tidy else part

        part = read(self._start(place, samples), self._length)
        if self._tidy and (missing := self._length - len(part)):
            return np.concatenate([part, segment(read(0, missing), 0, missing, loop=True)])
        return fit_length(part, self._length)

    def _crop_from_shard(self, item: Item, place: float) -> np.ndarray:
        margin = round(_MARGIN_SECONDS * item.sample_rate)
        count = math.ceil(self._length * item.sample_rate / self._rate) + 2 * margin
        wide = self._dataset.samples(item, int(place * (item.frames - count + 1)), count)
        samples = resample(wide, item.sample_rate, self._rate)[round(_MARGIN_SECONDS * self._rate) :]
        samples = fit_length(samples, self._length)
        return segment(tidied(samples), 0, self._length, loop=True) if self._tidy else samples


class SharedCache:
    """A slot for each key, in memory that forked workers share. Pages cost nothing until they are filled.

    It needs no lock: two workers would write the same samples, and the length is written last.
    """

    def __init__(self, sizes: dict[str, int], dtype: type) -> None:
        self._sizes, starts = sizes, np.cumsum([0, *sizes.values()]).tolist()
        self._slots = {key: (number, starts[number]) for number, key in enumerate(sizes)}
        self._samples: np.ndarray = np.frombuffer(
            mmap.mmap(-1, np.dtype(dtype).itemsize * (starts[-1] + 1)), dtype
        )
        self._lengths = np.frombuffer(mmap.mmap(-1, 4 * len(sizes) + 4), np.int32)

    def __reduce__(self) -> Any:
        return type(self), (self._sizes, self._samples.dtype.type)

    def get(self, key: str) -> np.ndarray | None:
        number, start = self._slots.get(key, (-1, 0))  # the spare last length stays 0
        if not (length := self._lengths[number]):
            return None
        samples = self._samples[start : start + length]
        samples.flags.writeable = False
        return samples

    def put(self, key: str, samples: np.ndarray) -> None:
        if key in self._slots:
            number, start = self._slots[key]
            self._samples[start : start + len(samples)] = samples
            self._lengths[number] = len(samples)
