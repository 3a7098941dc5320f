"""Mixing to mono: the mean of the channels in use, with the polarity inverted where they would cancel."""

from collections.abc import Iterable, Iterator

import numpy as np

from timbreworks.audio.stream import SpanReader, in_blocks

UNUSED_ENERGY = 1e-4  # a channel 40 dB under the loudest would only lower the mean's level
OPPOSED_CORRELATION = -0.3  # below this with the loudest channel, a channel's polarity is inverted
_OPPOSED_IN_A_SPAN = -0.95
_SPAN_SECONDS = 0.25


def to_mono(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """(frames, channels) to (frames,)."""
    if samples.shape[1] == 1:
        return samples[:, 0].copy()
    products = channel_products(in_blocks(samples))
    return np.concatenate(list(mixed_down([samples], len(samples), products, sample_rate)))


def channel_products(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """(channels, channels): the sums of each channel's samples times each other's."""
    total = np.zeros((1, 1))
    for block in blocks:
        # Not a matrix product: that would wake BLAS's threads, which then spin on the cores that torch needs.
        channels = np.ascontiguousarray(block.T, np.float64)
        total = total + np.einsum("if,jf->ij", channels, channels)
    return total


def mixed_down(
    blocks: Iterable[np.ndarray], frames: int, products: np.ndarray, sample_rate: int
) -> Iterator[np.ndarray]:
    """`products` are those of the whole recording."""
    energy = products.diagonal()
    # The first of the loud channels leads, so rounding cannot pick the polarity of an even pair.
    lead = int(np.argmax(energy >= 0.5 * energy.max()))
    others = [c for c in np.flatnonzero(energy > UNUSED_ENERGY * energy.max()) if c != lead]
    usual = np.where(_correlations(products, lead) < OPPOSED_CORRELATION, -1, 1)
    reader, step, before = SpanReader(blocks), max(1, round(_SPAN_SECONDS * sample_rate)), None
    for first in range(0, frames, step):
        span = reader.read(first, min(first + step, frames))
        is_opposed = usual * _correlations(channel_products([span]), lead) < _OPPOSED_IN_A_SPAN
        signs = np.where(is_opposed, -usual, usual).tolist()
        mix = span[:, lead].copy()
        for channel in others:
            # A change of polarity is spread over the span, or it would click.
            old, new = (before or signs)[channel], signs[channel]
            mix += span[:, channel] * (new if new == old else np.linspace(old, new, len(span)))
        before = signs
        yield mix / np.float32(1 + len(others))


def _correlations(products: np.ndarray, lead: int) -> np.ndarray:
    return products[lead] / np.maximum(np.sqrt(products[lead, lead] * products.diagonal()), 1e-300)
