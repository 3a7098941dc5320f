"""1-D convolutions whose filters never change, so they are transformed once."""

import math

import torch
import torch.nn.functional as F
from torch import nn


class FixedConv1d(nn.Module):
    """`conv1d(padding="same")` by overlap-save, in real matrix products only.

    A block's DFT has block/2 - 1 complex bins, and two real ones that share the first slot. In each slot
    a complex product is a 2 by 2 real one, so all slots together are a single batched product.
    """

    filters: torch.Tensor
    analysis: torch.Tensor
    synthesis: torch.Tensor

    def __init__(self, weight: torch.Tensor) -> None:
        """`weight` is (filters, channels, kernel), as in `nn.Conv1d`."""
        super().__init__()
        outputs, channels, self.kernel = weight.shape
        self.block = self.block_for(self.kernel)
        self.step = self.block - self.kernel + 1
        slots = self.block // 2

        angles = torch.outer(torch.arange(slots), torch.arange(self.block)).double() * (
            2 * math.pi / self.block
        )
        cos, sin = angles.cos(), angles.sin()
        nyquist = (-1.0) ** torch.arange(self.block)
        basis = torch.stack([cos, sin], dim=1)  # (slot, part, time)
        basis[0, 1] = nyquist
        # (slot, output part, input part, time)
        analysis = torch.stack([basis, torch.stack([sin, -cos], dim=1)], dim=1)
        analysis[0] = 0
        analysis[0, 0, 0], analysis[0, 1, 1] = 1, nyquist
        synthesis = basis[..., : self.step] * (2 / self.block)
        synthesis[0] /= 2

        taps = weight.permute(2, 1, 0).reshape(self.kernel, -1)
        filters = basis[..., : self.kernel].flatten(0, 1).to(weight) @ taps
        self.register_buffer("filters", filters.view(slots, 2 * channels, outputs))
        self.register_buffer("analysis", analysis.to(weight))
        self.register_buffer("synthesis", synthesis.flatten(0, 1).T.contiguous().to(weight))

    @staticmethod
    def block_for(kernel: int) -> int:
        """Longer blocks save arithmetic, but there are then more filter values to read from memory."""
        return 2 * math.ceil(1.45 * kernel)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        """(channels, frames) to (frames, filters)."""
        frames = signal.shape[1]
        blocks = -(-frames // self.step)
        before = (self.kernel - 1) // 2
        padded = F.pad(signal, (before, blocks * self.step + self.kernel - 1 - before - frames))
        spectra = torch.einsum("soit,cbt->sobic", self.analysis, padded.unfold(1, self.block, self.step))
        products = torch.bmm(spectra.reshape(len(self.filters), 2 * blocks, -1), self.filters)
        output = (self.synthesis @ products.view(self.block, -1)).view(self.step, blocks, -1)
        return output.transpose(0, 1).reshape(blocks * self.step, -1)[:frames]


class FixedThreeTaps(nn.Module):
    """A dense layer on three neighbouring frames, by Winograd's F(4, 3): six products in place of twelve."""

    filters: torch.Tensor
    analysis: torch.Tensor
    synthesis: torch.Tensor
    bias: torch.Tensor

    def __init__(self, dense: nn.Linear) -> None:
        super().__init__()
        # Polynomials are multiplied by their values at five points and at infinity, then interpolated.
        points = torch.tensor([0, 1, -1, 2, -0.5], dtype=torch.float64)

        def values(terms: int) -> torch.Tensor:
            return torch.cat([torch.vander(points, terms, increasing=True), torch.eye(terms)[-1:]])

        taps = dense.weight.detach().unflatten(1, (3, -1)).permute(1, 2, 0)
        buffers = {
            "filters": torch.tensordot(values(3).to(taps), taps, dims=1),
            "analysis": values(6).inverse().T.to(taps),
            "synthesis": values(4).T.to(taps),
            "bias": dense.bias.detach(),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def forward(self, frames: torch.Tensor) -> torch.Tensor:
        """(batch, frames + 2, inputs) to (batch, frames, outputs)."""
        count = frames.shape[1] - 2
        tiles = F.pad(frames, (0, 0, 0, -count % 4)).unfold(1, 6, 4).permute(3, 0, 1, 2)
        products = torch.bmm(torch.tensordot(self.analysis, tiles, dims=1).flatten(1, 2), self.filters)
        outputs = torch.tensordot(self.synthesis, products, dims=1).transpose(0, 1)
        return outputs.reshape(len(frames), -1, len(self.bias))[:, :count] + self.bias
