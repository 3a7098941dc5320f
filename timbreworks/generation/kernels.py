"""The networks' loops, compiled by numba. Import and first call them under `numba_guard`."""

import math

import numba
import numpy as np
from numpy.polynomial import polynomial

from timbreworks.generation.tiles import ROWS, prefetch, single_tile, tile_of_panels, tile_of_rows

Array = np.ndarray
# With no runtime there is no allocation, and no counting of references for threads to contend over.
_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy", _nrt=False)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_SATURATED = np.float32(8.5)  # tanh is 1 from here on, in float32


def _lambert_fraction(depth: int) -> tuple[tuple[np.float32, ...], ...]:
    """tanh(x) = x / (1 + x² / (3 + x² / (5 + …))), cut off and written as x·P(x²) / Q(x²)."""
    top, bottom = np.ones(1), np.array([2.0 * depth - 1])
    for odd in range(2 * depth - 3, 0, -2):
        top, bottom = bottom, polynomial.polyadd(odd * bottom, polynomial.polymulx(top))
    return tuple(tuple(np.float32(term / bottom[0]) for term in side[::-1]) for side in (top, bottom))


# libm's tanh takes one value at a time. This one is vectorised, and as exact as float32 allows.
_TANH_TOP, _TANH_BOTTOM = _lambert_fraction(13)


@_compiled
def _tanh_fraction(x: np.float32) -> tuple[np.float32, np.float32]:
    x = min(max(x, -_SATURATED), _SATURATED)
    square, top, bottom = x * x, _ZERO, _ZERO
    for term in _TANH_TOP:
        top = top * square + term
    for term in _TANH_BOTTOM:
        bottom = bottom * square + term
    return x * top, bottom


@_compiled
def _gate(mixed: Array, gated: Array) -> None:
    """tanh(a) · sigmoid(b) for the two halves of each row, with one division."""
    width = gated.shape[1]
    for row in range(len(gated)):
        signal, gate, out = mixed[row, :width], mixed[row, width:], gated[row]
        for channel in range(width):
            a, over_a = _tanh_fraction(signal[channel])
            b, over_b = _tanh_fraction(_HALF * gate[channel])
            out[channel] = _HALF * a * (over_b + b) / (over_a * over_b)


@_compiled
def as_inputs(values: Array, first: int, floor: float, rows: Array, scales: Array, largest: float) -> None:
    """Columns from `first` on, no lower than `floor`, as a product takes them: floats, or scaled integers."""
    width, lowest = rows.shape[1], np.float32(floor)
    for row in range(len(rows)):
        source, out = values[row, first : first + width], rows[row]
        if rows.itemsize == 4:
            for channel in range(width):
                out[channel] = max(source[channel], lowest)
            continue
        peak = np.float32(1e-20)
        for channel in range(width):
            peak = max(peak, abs(max(source[channel], lowest)))
        gain = np.float32(largest) / peak
        scales[row] = _ONE / gain
        for channel in range(width):
            out[channel] = np.int32(np.rint(max(source[channel], lowest) * gain))


@_compiled
def _add_product(out: Array, x: Array, x_scales: Array, weights: Array, scales: Array) -> None:
    tiled, wide = len(x) - len(x) % ROWS, len(weights) - len(weights) % ROWS
    for panel in range(len(weights)):
        for row in range(0, tiled, ROWS):
            tile_of_rows(out, x, x_scales, weights, scales, row, panel)
    for row in range(tiled, len(x)):
        for panel in range(0, wide, ROWS):
            tile_of_panels(out, x, x_scales, weights, scales, row, panel)
        for panel in range(wide, len(weights)):
            single_tile(out, x, x_scales, weights, scales, row, panel)


@_compiled
def _copy_rows(out: Array, source: Array) -> None:
    """A source of one row goes to every row."""
    for row in range(len(out)):
        target, values = out[row], source[row % len(source)]
        for column in range(len(target)):
            target[column] = values[column]


@_compiled
def _add_to_rows(out: Array, values: Array) -> None:
    for row in range(len(out)):
        for column in range(len(values)):
            out[row, column] += values[column]


@_compiled
def _draw(
    logits: Array, temperature: float, uniform: float, chances: Array, amplitudes: Array
) -> tuple[int, np.float32]:
    """The first code at which the cumulative probability passes `uniform`, and the expected amplitude."""
    best = 0
    for code in range(len(logits)):
        best = code if logits[code] > logits[best] else best
    if temperature == 0:
        return best, amplitudes[best]
    total, weighted, sharpness = _ZERO, _ZERO, np.float32(1 / temperature)
    for code in range(len(logits)):
        exponent = (logits[code] - logits[best]) * sharpness
        chances[code] = math.exp(exponent) if exponent > -20 else _ZERO
        total, weighted = total + chances[code], weighted + chances[code] * amplitudes[code]
    left = uniform * total
    for code in range(len(logits)):
        left -= chances[code]
        if left < 0:
            return code, weighted / total
    return best, weighted / total


@_compiled
def run_frame(
    decoder: tuple[Array, ...],
    state: tuple[Array, ...],
    work: tuple[Array, ...],
    largest: float,
    time: int,
    conditioning: Array,
    uniforms: Array,
    temperature: float,
    codes: Array,
    means: Array,
    logits: Array,
) -> None:
    """One frame for every stream. Fills `codes` and `means` (samples, streams), but where codes are given.

    `logits` is (samples, streams, 256) to keep them all, or has one row to keep none.
    """
    dilations, weights, scales, start, last_weights, last_scales, last_bias, values, amplitudes = decoder
    previous, queues, queue_scales = state
    sums, mixed, gated, rows, row_scales, chances = work
    streams, width, layers = len(sums), gated.shape[1], len(dilations)
    for sample in range(len(codes)):
        for row in range(streams):
            earlier, last = previous[row, 0], previous[row, 1]
            for channel in range(2 * width):  # the residual's channels, then the skips'
                sums[row, channel] = (
                    start[0, channel] * earlier + start[1, channel] * last + start[2, channel]
                )
        first_slot = 0
        for layer in range(layers):
            slot = first_slot + (time + sample) % dilations[layer]
            first_slot += dilations[layer]
            _copy_rows(mixed, conditioning[layer])
            # The slot holds this layer's input of one dilation ago, and then takes the present one.
            _add_product(mixed, queues[slot], queue_scales[slot], weights[3 * layer], scales[3 * layer])
            as_inputs(sums, 0, -1e30, queues[slot], queue_scales[slot], largest)
            _add_product(
                mixed, queues[slot], queue_scales[slot], weights[3 * layer + 1], scales[3 * layer + 1]
            )
            if layer + 1 < layers:  # the next slot was written long ago, and has left the caches
                following = first_slot + (time + sample) % dilations[layer + 1]
                prefetch(queues[following])
                prefetch(queue_scales[following])
            _gate(mixed, gated)
            as_inputs(gated, 0, -1e30, rows, row_scales, largest)
            _add_product(sums, rows, row_scales, weights[3 * layer + 2], scales[3 * layer + 2])
            _add_to_rows(sums, start[3 + layer])

        _copy_rows(mixed, conditioning[layers])
        as_inputs(sums, width, 0.0, rows, row_scales, largest)
        _add_product(mixed, rows, row_scales, weights[3 * layers], scales[3 * layers])
        as_inputs(mixed, 0, 0.0, rows, row_scales, largest)
        out = logits[sample % len(logits)]
        _copy_rows(out, last_bias)
        _add_product(out, rows, row_scales, last_weights, last_scales)
        for row in range(streams):
            if codes[sample, row] < 0:
                codes[sample, row], means[sample, row] = _draw(
                    out[row], temperature, uniforms[sample, row], chances, amplitudes
                )
            previous[row, 0], previous[row, 1] = previous[row, 1], values[codes[sample, row]]


@_compiled
def run_encoder_layer(
    hidden: Array,
    first: int,
    work: tuple[Array, Array, Array],
    layer: tuple[int, Array, Array, Array],
    rectified: tuple[Array, Array],
    following: tuple[Array, Array],
    floor: float,
    largest: float,
) -> None:
    """Adds a layer to `hidden`, whose rows start at `first` in `rectified`. Fills `following`."""
    dilation, weights, scales, biases = layer
    for start in range(0, len(hidden), len(work[0])):
        sums, at = hidden[start : start + len(work[0])], first + start
        count = len(sums)
        mixed, rows, row_scales = work[0][:count], work[1][:count], work[2][:count]
        _copy_rows(mixed, biases[:1])
        for tap in range(3):
            source = at + (tap - 1) * dilation
            _add_product(
                mixed, rectified[0][source : source + count], rectified[1][source:], weights[tap], scales[tap]
            )
        as_inputs(mixed, 0, 0.0, rows, row_scales, largest)
        _add_product(sums, rows, row_scales, weights[3], scales[3])
        _add_to_rows(sums, biases[1])
        as_inputs(sums, 0, floor, following[0][at : at + count], following[1][at:], largest)
