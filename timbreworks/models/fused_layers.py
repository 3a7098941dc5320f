"""A wide WaveNet's layers for a CPU, each with a backward pass of its own.

A clip's activations are megabytes each, and autograd spends a third of a step on faulting in fresh memory.
These work in place, in scratch tensors that all layers share. Tests hold them to the plain layers.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

_WIDE = 64  # channels. From here on, a CPU trains faster with matrix products than with its convolution


def suits(hidden: Tensor) -> bool:
    return hidden.is_cpu and not torch.is_autocast_enabled("cpu") and hidden.shape[2] >= _WIDE


def scratch_for(hidden: Tensor, *widths: int) -> list[Tensor]:
    """Each is (batch x samples, so many times the channels)."""
    return [hidden.new_empty(hidden.shape[0] * hidden.shape[1], n * hidden.shape[2]) for n in widths]


class EncoderLayer(torch.autograd.Function):
    """hidden + linear(relu(conv(relu(hidden)))), with or without the first ReLU. It takes three scratches."""

    @staticmethod
    def forward(ctx: Any, scratch: list[Tensor], dilation: int, rectifies: bool, *tensors: Tensor) -> Tensor:
        hidden, conv, conv_bias, linear, bias = tensors
        rows, taps = hidden.flatten(0, 1), conv.permute(2, 0, 1).contiguous()
        spans = _spans(hidden, (-dilation, 0, dilation))
        inputs = torch.clamp(rows, min=0, out=scratch[0]) if rectifies else rows
        mixed = _add_convolution(conv_bias.repeat(len(rows), 1), inputs, taps, spans).relu_()
        ctx.save_for_backward(rows, mixed, taps, linear)
        ctx.rest = scratch, spans, rectifies
        return (rows + bias).addmm_(mixed, linear.T).view_as(hidden)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (rows, mixed, taps, linear), ((first, second, third), spans, rectifies) = ctx.saved_tensors, ctx.rest
        of_output = upstream[0].contiguous().flatten(0, 1)
        of_mixed = second.addmm_(of_output, linear, beta=0).mul_(torch.sign(mixed, out=first))
        inputs = torch.clamp(rows, min=0, out=first) if rectifies else rows
        of_conv = _convolution_backward(of_mixed, inputs, taps, spans, third.zero_())
        of_rows = of_output.addcmul(third, inputs.sign_()) if rectifies else of_output + third
        of_linear, of_hidden = of_output.T @ mixed, of_rows.view_as(upstream[0])
        return None, None, None, of_hidden, of_conv, of_mixed.sum(0), of_linear, of_output.sum(0)


class DecoderLayer(torch.autograd.Function):
    """Adds a gated layer to `hidden` and `skips`. It takes scratches of one, one and two widths.

    One sigmoid serves both halves, as tanh(x) = 2 sigmoid(2x) - 1. So double the signal's convolution and
    conditioning first. After the last layer, `hidden` has no gradient, and the residual then gets none.
    """

    @staticmethod
    def forward(ctx: Any, scratch: list[Tensor], dilation: int, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        hidden, skips, conditioning, conv, residual, residual_bias, skip, skip_bias = tensors
        rows, taps = hidden.flatten(0, 1), conv.permute(2, 0, 1).contiguous()
        spans, frames = _spans(hidden, (-dilation, 0)), conditioning.flatten(0, 1)
        mixed = frames[:, None].repeat(1, len(rows) // len(frames), 1).flatten(0, 1)
        signal, gate = _add_convolution(mixed, rows, taps, spans).sigmoid_().chunk(2, dim=1)
        half_gated = torch.sub(signal, 0.5, out=scratch[0]).mul_(gate)
        ctx.save_for_backward(rows, mixed, taps, residual, skip)
        ctx.rest = scratch, spans, conditioning.shape
        ctx.set_materialize_grads(False)
        hidden, skips = hidden + residual_bias, skips + skip_bias
        for total, weight in ((hidden, residual), (skips, skip)):
            total.view_as(rows).addmm_(half_gated, weight.T, alpha=2)
        return hidden, skips

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor | None, ...]:
        (rows, mixed, taps, residual, skip), ((first, second, of_mixed), spans, shape) = (
            ctx.saved_tensors,
            ctx.rest,
        )
        (signal, gate), (of_signal, of_gate) = mixed.chunk(2, dim=1), of_mixed.chunk(2, dim=1)
        of_hidden, of_skips = (each if each is None else each.contiguous().view_as(rows) for each in upstream)
        of_half_gated = second.addmm_(of_skips, skip, beta=0, alpha=2)
        if of_hidden is not None:
            of_half_gated.addmm_(of_hidden, residual, alpha=2)
        torch.mul(of_half_gated, gate, out=of_signal)
        torch.mul(of_half_gated, torch.sub(signal, 0.5, out=first), out=of_gate)
        of_mixed.mul_(mixed).addcmul_(of_mixed, mixed, value=-1)
        half_gated, of_weights = first.mul_(gate), []
        for each in (of_hidden, of_skips):
            of_weights += [None, None] if each is None else [2 * (each.T @ half_gated), each.sum(0)]
        of_rows = torch.zeros_like(rows) if of_hidden is None else of_hidden.clone()
        of_conv = _convolution_backward(of_mixed, rows, taps, spans, of_rows)
        of_conditioning = of_mixed.view(*shape[:2], -1, shape[2]).sum(2)
        return None, None, of_rows.view_as(upstream[1]), upstream[1], of_conditioning, of_conv, *of_weights


Span = tuple[int, slice, slice]  # a tap, rows of the output, and the rows of the input that they take


def _spans(hidden: Tensor, shifts: Sequence[int]) -> list[Span]:
    """Output t takes input t + shift of its own clip. Nothing is padded."""
    clips, samples, _ = hidden.shape

    def of_tap(tap: int, shift: int) -> Iterator[Span]:
        count = samples - abs(shift) if shift else clips * samples
        for first in range(max(-shift, 0), clips * samples, samples) if shift else [0]:
            yield tap, slice(first, first + count), slice(first + shift, first + shift + count)

    return [span for tap, shift in enumerate(shifts) if abs(shift) < samples for span in of_tap(tap, shift)]


def _add_convolution(total: Tensor, inputs: Tensor, taps: Tensor, spans: list[Span]) -> Tensor:
    for tap, made, taken in spans:
        total[made].addmm_(inputs[taken], taps[tap].T)
    return total


def _convolution_backward(
    upstream: Tensor, inputs: Tensor, taps: Tensor, spans: list[Span], of_inputs: Tensor
) -> Tensor:
    """Adds to the inputs' gradient, and returns the weight's, in a Conv1d's layout."""
    of_taps = torch.zeros_like(taps)
    for tap, made, taken in spans:
        of_taps[tap].addmm_(upstream[made].T, inputs[taken])
        of_inputs[taken].addmm_(upstream[made], taps[tap])
    return of_taps.permute(1, 2, 0).contiguous()
