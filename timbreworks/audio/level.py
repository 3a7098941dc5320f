"""Measuring and setting levels."""

import numpy as np

from timbreworks.progress import log

CEILING = 0.98
_OFFSET_SHARE = 0.01
_LIMITER_SECONDS = 0.002
_MAKE_UP_ROUNDS = 12


def rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("i,i->", samples, samples, dtype=np.float64) / len(samples)))


def at_rms(samples: np.ndarray, level: float) -> np.ndarray:
    """The samples at the given level, with any constant offset taken out. Silence stays silence."""
    offset = samples.mean(dtype=np.float64)
    # Taking out a chance mean would turn digital silence into an offset of its own.
    centred = samples - np.float32(offset if abs(offset) > _OFFSET_SHARE * rms(samples) else 0)
    if present := rms(centred):
        centred *= np.float32(level / present)
    return centred


def at_level_of(samples: np.ndarray, level: float, sample_rate: int) -> np.ndarray:
    """The samples at an RMS level, with peaks that would clip turned down by a look-ahead limiter."""
    scaled = at_rms(samples, level)
    for _ in range(_MAKE_UP_ROUNDS):
        limited = _limit(scaled, max(1, round(_LIMITER_SECONDS * sample_rate)))
        if (shortfall := level / rms(limited)) < 1.01:
            return limited * np.float32(min(shortfall, 1))
        scaled *= np.float32(min(shortfall**2, 2.0))  # the limiter takes back much of each rise
    log.warning("The result is %.1f dB below its target level, or it would clip.", 20 * np.log10(shortfall))
    return limited


def _limit(samples: np.ndarray, block: int) -> np.ndarray:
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
