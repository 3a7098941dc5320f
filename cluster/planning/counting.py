"""Counting one forward and backward pass. It runs on tensors that have shapes but no values."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from datamodules.loading.loader import Batch, MicroBatch
from lightning_modules.base import TrainingModule
from lightning_modules.distributed import GlobalDropout

_aten = torch.ops.aten
_OUT_OF_PLACE = {_aten.addmm_: _aten.addmm}


@dataclass(frozen=True)
class Operation:
    flops: float
    bytes: float  # read and written
    is_half: bool


@dataclass(frozen=True)
class Pass:
    operations: list[Operation]
    peak_bytes: int  # of activations and gradients
    gradient_bytes: int


def count_pass(module: TrainingModule, example: Batch, rows: int, ranks: int, half: bool) -> Pass:
    """`example` is a batch of any size, and `rows` is one rank's share of the batch to be counted."""
    for layer in module.modules():
        if isinstance(layer, GlobalDropout):
            layer.micro_batch = MicroBatch(0, rows, 0, rows * ranks)
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    # Without oneDNN an LSTM is made of matrix products, which can be counted.
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        torch.backends.mkldnn.flags(enabled=False, allow_tf32=None),
        _Counter() as counter,
    ):
        tensors = {
            name: torch.zeros((rows, *t.shape[1:]), dtype=t.dtype) if isinstance(t, torch.Tensor) else t
            for name, t in example.items()
        }
        with torch.autocast("cpu", torch.half, enabled=half):
            loss = module.compute_losses(tensors)["loss"].sum()
        gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
    return Pass(counter.operations, counter.peak_bytes, sum(g.nbytes for g in gradients if g is not None))


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.peak_bytes = self._live_bytes = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is _aten._local_scalar_dense.default:
            return 0  # a user's model may read a value
        result = func(*args, **(kwargs or {}))
        given, made = _tensors([args, kwargs]), _tensors(result)
        if func.is_view or not made:
            return result
        if (
            not any(output.alias_info for output in func._schema.returns)
            and func is not _aten._unsafe_view.default
        ):
            for tensor in made:
                self._note(tensor.untyped_storage())
        formula: Callable[..., int] | None = flop_registry.get(
            _OUT_OF_PLACE.get(func.overloadpacket, func.overloadpacket)
        )
        flops = formula(*args, **(kwargs or {}), out_val=result) if formula else 0
        moved = sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in given + made)
        self.operations.append(Operation(flops, moved, made[0].dtype == torch.half))
        return result

    def _note(self, storage: torch.UntypedStorage) -> None:
        self._add(storage.nbytes())
        weakref.finalize(storage, self._add, -storage.nbytes())

    def _add(self, size: int) -> None:
        self._live_bytes += size
        self.peak_bytes = max(self.peak_bytes, self._live_bytes)


def _tensors(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
