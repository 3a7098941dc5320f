"""Mixing channels to mono without losing sound."""

import numpy as np

_UNUSED_ENERGY = 1e-4  # a channel 40 dB under the loudest would only lower the mean's level
_OPPOSED_OVERALL = -0.3
_OPPOSED_IN_A_BLOCK = -0.95
_BLOCK_SECONDS = 0.25


def to_mono(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The mean of the used channels of (frames, channels), each turned over where it would cancel."""
    energy = np.einsum("fc,fc->c", samples, samples, dtype=np.float64)
    # The first of the loud channels leads, so rounding cannot pick the polarity of an even pair.
    lead = int(np.argmax(energy >= 0.5 * energy.max()))
    others = [c for c in np.flatnonzero(energy > _UNUSED_ENERGY * energy.max()) if c != lead]
    mix = samples[:, lead].copy()
    block = max(1, round(_BLOCK_SECONDS * sample_rate))
    for channel in others:
        _add_aligned(mix, samples[:, lead], samples[:, channel], block)
    mix /= 1 + len(others)
    return mix


def _add_aligned(mix: np.ndarray, lead: np.ndarray, other: np.ndarray, block: int) -> None:
    spans = [slice(start, start + block) for start in range(0, len(mix), block)]
    pairs = (np.stack([lead[span], other[span]]).astype(np.float64) for span in spans)
    products = np.array([pair @ pair.T for pair in pairs])
    usual = -1 if _correlation(products.sum(axis=0)) < _OPPOSED_OVERALL else 1
    signs = [-usual if usual * _correlation(p) < _OPPOSED_IN_A_BLOCK else usual for p in products]
    for span, before, sign in zip(spans, [signs[0], *signs], signs, strict=False):
        part = other[span]
        # A change of polarity is spread over the block, or it would click.
        mix[span] += part * (sign if sign == before else np.linspace(before, sign, len(part)))


def _correlation(products: np.ndarray) -> float:
    return products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-300)
