"""WaveNet's dilated convolution, on (batch, samples, channels)."""

import torch
import torch.nn.functional as F
from torch import nn


class DilatedConv(nn.Conv1d):
    """It keeps the length. With channels last, a CPU spends far less on copying."""

    def __init__(self, width: int, kernel: int, dilation: int, causal: bool, bias: bool = True) -> None:
        super().__init__(width, width, kernel, dilation=dilation, bias=bias)
        self._causal, self._before = causal, dilation * (kernel - 1) // (1 if causal else 2)

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self.beside(input)[0]

    def beside(self, input: torch.Tensor, *twins: "DilatedConv") -> list[torch.Tensor]:
        """Its own output, and those of others of its shape. They share one padded copy of the input."""
        input, padding = (F.pad(input, (0, 0, self._before, 0)), 0) if self._causal else (input, self._before)
        return [convolve(input, conv.weight, conv.bias, self.dilation[0], padding) for conv in (self, *twins)]


def convolve(
    input: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None, dilation: int, padding: int
) -> torch.Tensor:
    """`F.conv1d` on (batch, samples, channels)."""
    image = input[:, None].permute(0, 3, 1, 2)
    result = F.conv2d(image, weight[:, :, None], bias, 1, (0, padding), (1, dilation))
    return result.permute(0, 2, 3, 1).squeeze(1)
