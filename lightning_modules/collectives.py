"""Sums and agreements across ranks. Each is a no-op on a single one."""

from typing import Any

import torch
import torch.distributed as dist


def several_ranks() -> bool:
    return dist.is_initialized() and dist.get_world_size() > 1


def summed(tensor: torch.Tensor) -> torch.Tensor:
    """The sum over all ranks, with its gradient."""
    return _Sum.apply(tensor) if several_ranks() else tensor


def average_in_place(tensors: list[torch.Tensor]) -> None:
    """In one message. Every rank must give tensors of the same shapes."""
    if several_ranks():
        flat = torch.cat([tensor.flatten() for tensor in tensors]) / dist.get_world_size()
        dist.all_reduce(flat)
        for tensor, mean in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
            tensor.copy_(mean.view(tensor.shape))


def largest(value: int, device: torch.device) -> int:
    if not several_ranks():
        return value
    tensor = torch.tensor(value, device=device)
    dist.all_reduce(tensor, dist.ReduceOp.MAX)
    return int(tensor)


def gathered(value: Any) -> list[Any]:
    if not several_ranks():
        return [value]
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: torch.Tensor) -> torch.Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> torch.Tensor:
        return _Sum.apply(upstream[0])
