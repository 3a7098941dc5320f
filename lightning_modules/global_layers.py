"""Batch norm and dropout that act on the global batch, so the number of devices changes no result."""

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_modules.collectives import several_ranks, summed


class GlobalBatchNorm(_BatchNorm):
    """Shares a layer's parameters and buffers. torch's SyncBatchNorm runs on GPUs only."""

    def __init__(self, layer: _BatchNorm) -> None:
        super().__init__(layer.num_features, layer.eps, layer.momentum)
        self._parameters, self._buffers = layer._parameters, layer._buffers

    def _check_input_dim(self, input: torch.Tensor) -> None:
        """Any number of dimensions will do."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if not self.training or not several_ranks():
            return super().forward(input)
        axes, shape = [0, *range(2, input.ndim)], (-1, *[1] * (input.ndim - 2))
        local_mean = input.float().mean(axes)
        centred = input - local_mean.view(shape)
        # In float64, since the variance is a difference of these sums.
        local, here = local_mean.double(), input.numel() // input.shape[1]
        moments = torch.stack([torch.ones_like(local), local, centred.square().mean(axes) + local.square()])
        count, total, squares = summed(here * moments)
        mean = total / count
        variance = squares / count - mean.square()
        self._track(mean, variance * count / (count - 1))
        scale = self.weight * (variance + self.eps).rsqrt().float()
        shift = self.bias + (local - mean).float() * scale
        return torch.addcmul(shift.view(shape), centred, scale.view(shape)).to(input.dtype)

    @torch.no_grad()
    def _track(self, mean: torch.Tensor, variance: torch.Tensor) -> None:
        self.get_buffer("running_mean").lerp_(mean.float(), self.momentum or 0.0)
        self.get_buffer("running_var").lerp_(variance.float(), self.momentum or 0.0)
        self.get_buffer("num_batches_tracked").add_(1)


class GlobalDropout(nn.Dropout):
    """Every rank draws the whole batch's mask from the same seed, and takes its own rows of it."""

    first_row, all_rows = 0, 0

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if not self.training or not self.p:
            return input
        kept = torch.rand(self.all_rows, *input.shape[1:], device=input.device) >= self.p
        return input * kept[self.first_row : self.first_row + len(input)] / (1 - self.p)


def use_global_layers(model: nn.Module) -> None:
    """Swap the layers in place. The state dict keeps its keys."""
    for name, layer in model.named_children():
        if isinstance(layer, _BatchNorm):
            setattr(model, name, GlobalBatchNorm(layer))
        elif isinstance(layer, nn.Dropout):
            setattr(model, name, GlobalDropout(layer.p))
        else:
            use_global_layers(layer)
