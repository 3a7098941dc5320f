"""Measuring and setting levels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.progress import log

# Models are given every recording at this level, so that weights carry over from one to the next.
WORKING_RMS = 0.1
CEILING = 0.98
OFFSET_SHARE = 0.01
_LIMITER_SECONDS = 0.002
_MAKE_UP_ROUNDS = 12


def rms(samples: np.ndarray) -> float:
    values = samples.ravel()
    return float(np.sqrt(np.einsum("i,i->", values, values, dtype=np.float64) / len(values)))


@dataclass(frozen=True)
class Moments:
    """A recording's constant offset, and its RMS without that."""

    offset: float
    level: float

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray]) -> "Moments":
        # Counted from the first sample, so that a large offset does not swamp a quiet sound.
        origin, count, total, squares = None, 0, 0.0, 0.0
        for block in filter(len, blocks):
            origin = block[0] if origin is None else origin
            count, moved = count + len(block), block - origin
            total, squares = total + moved.sum(dtype=np.float64), squares + len(block) * rms(moved) ** 2
        mean, variance = float(origin or 0) + total / count, max(squares / count - (total / count) ** 2, 0)
        whole = math.sqrt(variance + mean**2)
        # Taking out a chance mean would turn digital silence into an offset of its own.
        return cls(mean, math.sqrt(variance)) if abs(mean) > OFFSET_SHARE * whole else cls(0.0, whole)

    def at_rms(self, samples: np.ndarray, level: float) -> np.ndarray:
        """Any part of the recording, as it is when the whole has the given level."""
        centred = samples - np.float32(self.offset)
        centred *= np.float32(level / (self.level or level))
        return centred


def at_rms(samples: np.ndarray, level: float) -> np.ndarray:
    """The samples at the given level, with any constant offset taken out. Silence stays silence."""
    return Moments.of([samples]).at_rms(samples, level)


def at_rate_and_rms(clip: Clip, sample_rate: int, level: float) -> np.ndarray:
    # The offset goes first as well, or resampling would ring at both ends.
    return at_rms(Clip(at_rms(clip.samples, level), clip.sample_rate).at_rate(sample_rate), level)


def at_level_of(samples: np.ndarray, level: float, sample_rate: int) -> np.ndarray:
    """The samples at an RMS level, with peaks that would clip turned down by a look-ahead limiter."""
    scaled = at_rms(samples, level)
    for _ in range(_MAKE_UP_ROUNDS):
        limited = limit(scaled, limiter_block(sample_rate))
        if (shortfall := level / (rms(limited) or level)) < 1.01:
            return limited * np.float32(min(shortfall, 1))
        scaled *= np.float32(min(shortfall**2, 2.0))  # the limiter takes back much of each rise
    log.warning("The result is %.1f dB below its target level, or it would clip.", 20 * np.log10(shortfall))
    return limited


def limiter_block(sample_rate: int) -> int:
    return max(1, round(_LIMITER_SECONDS * sample_rate))


def limit(samples: np.ndarray, block: int) -> np.ndarray:
    """Peaks above the ceiling turned down. A sample's gain depends on its block and the two beside it."""
    if max(samples.max(), -samples.min()) <= CEILING:
        return samples
    blocks = np.pad(samples, (0, -len(samples) % block)).reshape(-1, block)
    allowed = CEILING / np.maximum(np.maximum(blocks.max(axis=1), -blocks.min(axis=1)), CEILING)
    # The gain moves linearly between block edges, and each edge suits the blocks on both its sides.
    padded = np.pad(allowed, 1, mode="edge")
    edges = np.minimum(padded[:-1], padded[1:])
    gain = np.diff(edges)[:, None] * np.linspace(0, 1, block, endpoint=False, dtype=np.float32)
    gain += edges[:-1, None]
    blocks *= gain
    return blocks.ravel()[: len(samples)]
