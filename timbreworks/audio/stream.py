"""Audio that is never held whole, so that any length takes the same memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import soxr

from timbreworks.audio.clip import Clip, fit_length, resampled_length

BLOCK_SAMPLES = 1 << 16


def in_blocks(samples: np.ndarray) -> list[np.ndarray]:
    return [samples[start : start + BLOCK_SAMPLES] for start in range(0, len(samples), BLOCK_SAMPLES)]


def forked(blocks: Iterable[np.ndarray]) -> list[Iterator[np.ndarray]]:
    """Two readers of one pass. `itertools.tee` would hold on to dozens of blocks that both have read."""
    source, queues = iter(blocks), (deque[np.ndarray](), deque[np.ndarray]())

    def reader(own: deque[np.ndarray]) -> Iterator[np.ndarray]:
        while True:
            if not own:
                if (block := next(source, None)) is None:
                    return
                for queue in queues:
                    queue.append(block)
            yield own.popleft()

    return [reader(queue) for queue in queues]


@dataclass(frozen=True)
class Stream:
    blocks: Callable[[], Iterable[np.ndarray]]  # mono float32, from the start again at each call
    frames: int
    sample_rate: int
    name: str = "audio"

    @classmethod
    def of(cls, clip: Clip) -> "Stream":
        return cls(lambda: in_blocks(clip.samples), len(clip.samples), clip.sample_rate, clip.name)

    @property
    def seconds(self) -> float:
        return self.frames / self.sample_rate

    def whole(self) -> Clip:
        return Clip(np.concatenate(list(self.blocks())), self.sample_rate, self.name)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Stream":
        return replace(self, blocks=lambda: map(function, self.blocks()))

    def map_with_margins(self, function: Callable[[np.ndarray], np.ndarray], margin: int) -> "Stream":
        """For a function that looks `margin` samples each way. It is given whole numbers of margins."""
        step = margin * -(-BLOCK_SAMPLES // margin)

        def blocks() -> Iterator[np.ndarray]:
            reader = SpanReader(self.blocks())
            for first in range(0, self.frames, step):
                changed = function(reader.read(first - margin, first + step + margin))
                yield changed[margin : margin + min(step, self.frames - first)]

        return replace(self, blocks=blocks)

    def at_rate(self, sample_rate: int, frames: int | None = None) -> "Stream":
        """`frames` cuts or pads the end, which a round trip through another rate may have moved."""
        length = frames or resampled_length(self.frames, self.sample_rate, sample_rate)

        def blocks() -> Iterator[np.ndarray]:
            reader = SpanReader(
                self.blocks() if sample_rate == self.sample_rate else self._resampled(sample_rate)
            )
            for first in range(0, length, BLOCK_SAMPLES):
                yield reader.read(first, min(first + BLOCK_SAMPLES, length))

        return replace(self, blocks=blocks, frames=length, sample_rate=sample_rate)

    def _resampled(self, sample_rate: int) -> Iterator[np.ndarray]:
        resampler = soxr.ResampleStream(self.sample_rate, sample_rate, 1)
        yield from map(resampler.resample_chunk, self.blocks())
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


class SpanReader:
    """Overlapping spans of a run of blocks, along their first axis. A span never starts before the last."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._blocks = iter(blocks)
        self._held, self._first = next(self._blocks), 0

    def read(self, first: int, last: int) -> np.ndarray:
        """Mono samples are silent beyond both ends."""
        parts, end = [self._held], self._first + len(self._held)
        while end < last and (block := next(self._blocks, None)) is not None:
            if end <= first:
                parts, self._first = [], end
            parts.append(block)
            end += len(block)
        start = min(max(first, 0), end)
        self._held = (np.concatenate(parts) if len(parts) > 1 else parts[0])[start - self._first :]
        self._first = start
        span = self._held[: max(last - start, 0)]
        return (
            span if len(span) == last - first else fit_length(np.pad(span, (max(-first, 0), 0)), last - first)
        )
