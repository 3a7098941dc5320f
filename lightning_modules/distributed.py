"""What makes a step on several ranks equal the same step on one: collectives, and global-batch layers."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from datamodules.loading.loader import MicroBatch

_BUCKET_BYTES = 4 << 20


def all_gather(value: Any, ranks: int) -> list[Any]:
    if ranks == 1:
        return [value]
    values = [None] * ranks
    dist.all_gather_object(values, value)
    return values


class GradientAverager:
    """All-reduces the gradients that a backward pass in its block makes, in buckets, while that pass runs.

    It is for a model that uses a few of its parameters at each step, and the same ones on every rank. DDP
    would send them all, and then ask the ranks which were used.
    """

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        self._is_active, self._bucket_bytes = False, 0
        self._bucket: list[Any] = []
        self._sent: list[tuple[list[Any], torch.Tensor, Any]] = []
        for parameter in parameters:  # once, since a translator has thousands
            if parameter.requires_grad:
                parameter.register_post_accumulate_grad_hook(self._add)

    def __enter__(self) -> None:
        self._is_active = True

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._bucket and not kind:
            self._send()
        sent, self._sent, self._bucket, self._is_active = self._sent, [], [], False
        for parameters, flat, work in () if kind else sent:
            work.wait()
            for parameter, mean in zip(parameters, flat.split([p.numel() for p in parameters]), strict=True):
                parameter.grad = mean.view_as(parameter)

    def _add(self, parameter: torch.Tensor) -> None:
        # The hook also runs where a custom backward pass returns None as the parameter's gradient.
        if self._is_active and parameter.grad is not None:
            self._bucket.append(parameter)
            self._bucket_bytes += parameter.nbytes
            if self._bucket_bytes >= _BUCKET_BYTES:
                self._send()

    def _send(self) -> None:
        flat = torch.cat([parameter.grad.flatten() for parameter in self._bucket]).div_(dist.get_world_size())
        self._sent.append((self._bucket, flat, dist.all_reduce(flat, async_op=True)))
        self._bucket, self._bucket_bytes = [], 0


class GlobalLayer:
    """A layer that is told which rows of the global batch it is given."""

    micro_batch: MicroBatch | None = None


class GlobalDropout(GlobalLayer, nn.Dropout):
    """Every rank draws the whole batch's mask from the same seed, and takes its own rows of it."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        part = self.micro_batch
        if not (self.training and 0 < self.p < 1 and part) or len(input) % part.rows:
            return super().forward(input)
        each = len(input) // part.rows  # more than one where frames were folded into the rows
        kept = torch.rand(part.global_rows * each, *input.shape[1:], device=input.device) >= self.p
        return input * kept[part.first_row * each :][: len(input)] / (1 - self.p)


class GlobalBatchNorm(GlobalLayer, _BatchNorm):
    """Batch norm over all ranks' rows, with one collective each way, and a layer's own parameters.

    torch's SyncBatchNorm runs on GPUs only, and makes the host wait for the device in every layer.
    """

    def __init__(self, layer: _BatchNorm) -> None:
        super().__init__(layer.num_features, layer.eps, layer.momentum)
        self._parameters, self._buffers = layer._parameters, layer._buffers

    def _check_input_dim(self, input: torch.Tensor) -> None:
        """Any number of dimensions will do."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        part = self.micro_batch
        if not self.training or not part or not dist.is_initialized() or dist.get_world_size() == 1:
            return super().forward(input)
        self.get_buffer("num_batches_tracked").add_(1)
        if input.is_cuda:
            return _NormaliseOnCuda.apply(input, self.weight, self.bias, self, part.is_padding)
        share = 0.0 if part.is_padding else part.rows / part.global_rows
        count = input.numel() / self.num_features * part.global_rows / part.rows
        with torch.no_grad():
            # Float32 buffers make the statistics of an fp16 input float32 as well.
            # They are copies, since one value a channel would make the variance NaN even at momentum 0.
            running = [self.get_buffer("running_mean"), self.get_buffer("running_var")]
            local = torch.batch_norm_update_stats(input, running[0].clone(), running[1].clone(), 0.0)
            moments = torch.stack(local).double()  # since the variance is a difference of sums
            moments[1].addcmul_(moments[0], moments[0])
            dist.all_reduce(moments.mul_(share))
            moments[1].addcmul_(moments[0], moments[0], value=-1)
            mean, variance = moments.float()
            torch._foreach_lerp_(running, [mean, variance * (count / (count - 1))], self.momentum or 0.0)
        factor = -1 / count if share else 0.0
        return _Normalise.apply(input, self.weight, self.bias, mean, variance, self.eps, factor)


class _Normalise(torch.autograd.Function):
    """Batch norm with given statistics, and the gradient that it has where those come from the batch."""

    @staticmethod
    def forward(ctx: Any, input: Any, weight: Any, bias: Any, mean: Any, variance: Any, *rest: float) -> Any:
        ctx.save_for_backward(input, weight, mean, variance)
        ctx.eps, ctx.factor = rest
        return F.batch_norm(input, mean, variance, weight, bias, eps=ctx.eps)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> Any:
        input, weight, mean, variance = ctx.saved_tensors
        inverse_std, wanted = (variance + ctx.eps).rsqrt_(), [ctx.needs_input_grad[0], True, True]
        of_input, of_weight, of_bias = torch.ops.aten.native_batch_norm_backward(
            upstream[0], input, weight, mean, variance, mean, inverse_std, False, ctx.eps, wanted
        )
        if wanted[0]:
            # What flows back through the statistics is an affine function of the normalised input.
            sums = torch.stack([of_weight, of_bias])
            dist.all_reduce(sums)
            slope, offset = sums.mul_(weight * inverse_std).mul_(ctx.factor)
            of_input += F.batch_norm(input, mean, variance, slope, offset, eps=ctx.eps)
        return of_input if wanted[0] else None, of_weight, of_bias, None, None, None, None


class _NormaliseOnCuda(torch.autograd.Function):
    """SyncBatchNorm's own kernels, without its search on the host for ranks that have no rows."""

    @staticmethod
    def forward(ctx: Any, input: Any, weight: Any, bias: Any, layer: Any, is_padding: bool) -> Any:
        input, channels = _dense(input), len(weight)
        count = weight.new_full((1,), 0 if is_padding else input.numel() // channels)
        own = torch.cat([*torch.batch_norm_stats(input, layer.eps), count])
        every = own.new_empty(dist.get_world_size() * len(own))
        dist.all_gather_into_tensor(every, own)
        means, inverse_stds, counts = every.view(-1, len(own)).split(channels, dim=1)
        running = layer.running_mean, layer.running_var, layer.momentum
        mean, inverse_std = torch.batch_norm_gather_stats_with_counts(
            input, means, inverse_stds, *running, layer.eps, counts.view(-1)
        )
        ctx.save_for_backward(input, mean, inverse_std, weight, counts.to(torch.int32))
        ctx.is_padding = is_padding
        return torch.batch_norm_elemt(input, weight, bias, mean, inverse_std, layer.eps)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> Any:
        input, mean, inverse_std, weight, counts = ctx.saved_tensors
        gradient, of_input = _dense(upstream[0]), None
        *sums, of_weight, of_bias = torch.batch_norm_backward_reduce(
            gradient, input, mean, inverse_std, weight, ctx.needs_input_grad[0], True, True
        )
        if ctx.needs_input_grad[0]:
            dist.all_reduce(total := torch.stack(sums))
            of_input = torch.batch_norm_backward_elemt(
                gradient, input, mean, inverse_std, weight, total[0], total[1], counts
            )
            of_input = of_input.zero_() if ctx.is_padding else of_input
        return of_input, of_weight, of_bias, None, None


def _dense(tensor: torch.Tensor) -> torch.Tensor:
    is_channels_last = tensor.ndim == 4 and tensor.is_contiguous(memory_format=torch.channels_last)
    return tensor if is_channels_last else tensor.contiguous()


def use_global_layers(model: nn.Module) -> None:
    """Swap the layers in place. The state dict keeps its keys."""
    for name, layer in model.named_children():
        if type(layer) in (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d):
            if (
                isinstance(layer, _BatchNorm)
                and layer.affine
                and layer.track_running_stats
                and layer.momentum
            ):
                setattr(model, name, GlobalBatchNorm(layer))
        elif type(layer) is nn.Dropout:
            setattr(model, name, GlobalDropout(layer.p))
        else:
            use_global_layers(layer)
