"""Muon (Jordan and others, 2024): a matrix moves equally far along each direction that its gradient has.

PyTorch's own takes no convolutions or biases, and computes in bfloat16, which a V100 lacks.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch

_MOMENTUM = 0.95
_NEWTON_SCHULZ, _ROUNDS = (3.4445, -4.7750, 2.0315), 5
_ADAM_RMS = 0.2  # of a typical update of AdamW. Matching it lets one rate serve both (Liu and others, 2025)


class Muon(torch.optim.AdamW):
    """Weights that are not matrices are left to AdamW. One without a gradient does not move."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            # Small matrices cost mostly calls, so those of one shape go together.
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None and 1 < len(weight) < weight.numel():
                    alike[weight.shape].append(weight)
            for weights in alike.values():
                updates = orthogonalised(torch.stack(self._directions(weights)).flatten(2))
                size = group["lr"] * _ADAM_RMS * math.sqrt(max(updates.shape[1:]))
                if group["weight_decay"]:
                    torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_sub_(weights, updates.view(-1, *weights[0].shape).unbind(), alpha=size)
                for weight in weights:
                    weight.grad = None  # so AdamW leaves it out
        super().step()
        return loss

    def _directions(self, weights: list[Any]) -> tuple[torch.Tensor, ...]:
        """Nesterov's momentum."""
        for weight in weights:
            if not self.state[weight]:  # AdamW looks for `step` in every state that it loads
                self.state[weight].update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        gradients, momenta = [w.grad for w in weights], [self.state[w]["momentum"] for w in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        return torch._foreach_lerp(gradients, momenta, _MOMENTUM)


def orthogonalised(matrices: torch.Tensor) -> torch.Tensor:
    """(count, rows, columns) with the same singular vectors, and singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT.contiguous()
    linear, cubic, quintic = _NEWTON_SCHULZ
    with torch.autocast(matrices.device.type, enabled=False):
        result = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
        for _ in range(_ROUNDS):
            gram = result @ result.mT
            result = result.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), result, beta=linear)
    return result
