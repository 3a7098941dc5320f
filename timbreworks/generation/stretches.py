"""Overlapping stretches (the manual's chunks) that are generated side by side, and their joins."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MAX_PERIOD_SECONDS = 0.0125
_STREAMS_FILL_TILES = 8


@dataclass(frozen=True)
class Stretches:
    """All in frames. The last stretch may reach past the clip's end."""

    count: int
    length: int
    overlap: int

    @classmethod
    def of(cls, frames: int, max_count: int, shortest: int, overlap: int) -> "Stretches":
        count = max(1, min(max_count, (frames - overlap) // max(shortest, overlap)))
        count -= count % _STREAMS_FILL_TILES if count > _STREAMS_FILL_TILES else 0
        return cls(count, -(-(frames - overlap) // count) + overlap, overlap)

    @property
    def starts(self) -> np.ndarray:
        return np.arange(self.count) * (self.length - self.overlap)

    def joined(self, waves: np.ndarray, sample_rate: int) -> np.ndarray:
        """(count, samples) to one wave.

        A stream starts from silence, so the first half of each overlap is dropped. Over the second half it
        is faded in, delayed by up to a period so that the two are in phase and do not cancel.
        """
        frame = waves.shape[1] // self.length
        overlap, step = self.overlap * frame, (self.length - self.overlap) * frame
        warm, fade = overlap // 2, overlap - overlap // 2
        max_delay = min(round(_MAX_PERIOD_SECONDS * sample_rate), warm // 2)
        rising = np.sin(np.linspace(0, np.pi / 2, fade, dtype=np.float32)) ** 2
        whole = np.empty(step * (self.count - 1) + waves.shape[1], np.float32)
        whole[: waves.shape[1]] = waves[0]
        for number, wave in enumerate(waves[1:], 1):
            at = number * step + warm
            before = whole[at : at + fade]
            candidates = sliding_window_view(wave[warm - max_delay : overlap], fade)
            norms = np.sqrt(np.einsum("cs,cs->c", candidates, candidates) * np.sum(before**2)) + 1e-12
            correlation = np.einsum("cs,s->c", candidates, before) / norms
            best = int(correlation.argmax())
            # Unlike sounds add in power and not in amplitude, so a plain fade would dip in level.
            power = 1 - 2 * rising * (1 - rising) * (1 - max(correlation[best], 0))
            faded = (before * (1 - rising) + candidates[best] * rising) / np.sqrt(power)
            whole[at : at + len(wave) - warm] = wave[warm - max_delay + best :][: len(wave) - warm]
            whole[at : at + fade] = faded
        return whole
