"""Loudness as people hear it, by ITU-R BS.1770. Of two clips at one RMS, the brighter sounds louder."""

import numpy as np

RATE = 48_000
# The standard's K-weighting at that rate: a high shelf, then a high-pass.
_K_WEIGHTING = (
    (1.53512485958697, -2.69169618940638, 1.19839281085285, 1.0, -1.69065929318241, 0.73248077421585),
    (1.0, -2.0, 1.0, 1.0, -1.99004745483398, 0.99007225036621),
)
_OFFSET_DB = -0.691
_BLOCK, _HOP = RATE * 4 // 10, RATE // 10
_ABSOLUTE_GATE, _RELATIVE_GATE = 10 ** ((-70 - _OFFSET_DB) / 10), 0.1


def loudness_lufs(samples: np.ndarray) -> float:
    """Gated, so that pauses do not count. A clip shorter than a block is taken as one."""
    from scipy.signal import sosfilt

    squares = sosfilt(_K_WEIGHTING, samples) ** 2
    powers = np.lib.stride_tricks.sliding_window_view(squares, min(_BLOCK, len(squares)))[::_HOP].mean(1)
    if not len(powers := powers[powers > _ABSOLUTE_GATE]):
        return -np.inf
    return float(_OFFSET_DB + 10 * np.log10(powers[powers > _RELATIVE_GATE * powers.mean()].mean()))
