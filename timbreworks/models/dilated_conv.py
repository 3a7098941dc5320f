"""WaveNet's dilated convolution, on (batch, samples, channels)."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

_WIDE = 64  # channels. From here on, a CPU trains faster with matrix products than with its convolution


class DilatedConv(nn.Conv1d):
    """It keeps the length. With channels last, a CPU spends far less on copying."""

    def __init__(self, width: int, kernel: int, dilation: int, causal: bool, bias: bool = True) -> None:
        super().__init__(width, width, kernel, dilation=dilation, bias=bias)
        self._causal, self._before = causal, dilation * (kernel - 1) // (1 if causal else 2)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self.beside(input)[0]

    def beside(self, input: torch.Tensor, *twins: "DilatedConv") -> list[torch.Tensor]:
        """Its own output, and those of others of its shape. They share one padded copy of the input."""
        if not input.is_cpu or torch.is_autocast_enabled("cpu") or self.in_channels < _WIDE:
            return self.by_convolution(input, *twins)
        shifts = [tap * self.dilation[0] - self._before for tap in range(self.kernel_size[0])]
        return [
            _ShiftedProducts.apply(input, conv.weight.permute(2, 0, 1).contiguous(), conv.bias, shifts)
            for conv in (self, *twins)
        ]

    def by_convolution(self, input: torch.Tensor, *twins: "DilatedConv") -> list[torch.Tensor]:
        input, padding = (F.pad(input, (0, 0, self._before, 0)), 0) if self._causal else (input, self._before)
        return [convolve(input, conv.weight, conv.bias, self.dilation[0], padding) for conv in (self, *twins)]


def convolve(
    input: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None, dilation: int, padding: int
) -> torch.Tensor:
    """`F.conv1d` on (batch, samples, channels)."""
    image = input[:, None].permute(0, 3, 1, 2)
    result = F.conv2d(image, weight[:, :, None], bias, 1, (0, padding), (1, dilation))
    return result.permute(0, 2, 3, 1).squeeze(1)


class _ShiftedProducts(torch.autograd.Function):
    """Output t is the sum over taps of input t + shift times the tap's matrix. Nothing is padded."""

    @staticmethod
    def forward(
        ctx: Any, input: torch.Tensor, taps: torch.Tensor, bias: torch.Tensor | None, shifts: list[int]
    ) -> torch.Tensor:
        ctx.save_for_backward(input, taps)
        ctx.shifts, ctx.has_bias = shifts, bias is not None
        return _products(input, taps.mT, bias, shifts)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (input, taps), gradient = ctx.saved_tensors, upstream[0].contiguous()
        of_taps = torch.zeros_like(taps)
        for tap, clip, outputs, inputs in _overlaps(input, ctx.shifts):
            of_taps[tap].addmm_(gradient[clip, outputs].T, input[clip, inputs])
        of_input = _products(gradient, taps, None, [-shift for shift in ctx.shifts])
        return of_input, of_taps, gradient.sum((0, 1)) if ctx.has_bias else None, None


def _products(
    input: torch.Tensor, taps: torch.Tensor, bias: torch.Tensor | None, shifts: list[int]
) -> torch.Tensor:
    output = F.linear(input, taps[shifts.index(0)].T, bias)
    for tap, clip, outputs, inputs in _overlaps(input, shifts):
        if shifts[tap]:
            output[clip, outputs].addmm_(input[clip, inputs], taps[tap])
    return output


def _overlaps(input: torch.Tensor, shifts: list[int]) -> Iterator[tuple[int, int, slice, slice]]:
    clips, samples, _ = input.shape
    for tap, shift in enumerate(shifts):
        count, first = max(samples - abs(shift), 0), max(-shift, 0)
        for clip in range(clips):
            yield tap, clip, slice(first, first + count), slice(first + shift, first + shift + count)
