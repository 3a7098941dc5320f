"""Style statistics of one layer: gathered once, then compared with at every step."""

from typing import Any

import torch


class StyleTarget:
    size: int  # how many statistics there are
    energy: float  # their sum of squares

    def add(self, features: torch.Tensor, share: float) -> None:
        """Take in (positions, channels) of one piece of style. All shares add up to one."""
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def distance(self, features: torch.Tensor) -> torch.Tensor:
        """The summed squared difference between the features' statistics and the style's."""
        raise NotImplementedError


class MeanTarget(StyleTarget):
    """For features that are statistics already."""

    def __init__(self) -> None:
        self._mean = torch.zeros(())

    def add(self, features: torch.Tensor, share: float) -> None:
        self._mean = self._mean + share * features.mean(0)

    def finish(self) -> None:
        self.size, self.energy = len(self._mean), float(self._mean.square().sum())

    def distance(self, features: torch.Tensor) -> torch.Tensor:
        return (features.mean(0) - self._mean).square().sum()


class GramTarget(StyleTarget):
    """Huzaifah and Wyse, equations 1 and 2, in whichever form takes fewer operations.

    With features X (T by C) and style rows S, scaled so that the style's Gram matrix is G = SᵀS:
    ‖XᵀX/T - G‖² = ‖XXᵀ‖²/T² - 2‖XSᵀ‖²/T + ‖G‖², which forms nothing of size C by C.
    """

    def __init__(self) -> None:
        self._rows: torch.Tensor | None = None
        self._gram: torch.Tensor | None = None

    def add(self, features: torch.Tensor, share: float) -> None:
        rows = features * (share / len(features)) ** 0.5
        if self._gram is not None:
            self._gram.addmm_(rows.T, rows)
            return
        self._rows = rows if self._rows is None else torch.cat([self._rows, rows])
        # Through the rows, XG takes two products; past half the channel count, G itself is cheaper.
        if 2 * len(self._rows) > rows.shape[1]:
            self._gram, self._rows = self._rows.T @ self._rows, None

    def finish(self) -> None:
        if self._rows is not None:
            self.size, self.energy = self._rows.shape[1] ** 2, float(_squared(self._rows @ self._rows.T))
        elif self._gram is not None:
            self.size, self.energy = self._gram.numel(), float(_squared(self._gram))

    def distance(self, features: torch.Tensor) -> torch.Tensor:
        return _KnownGradient.apply(features, *self._value_and_gradient(features.detach()))

    def _value_and_gradient(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        positions, channels = x.shape
        if self._gram is not None and 2 * positions > channels:
            error = torch.addmm(self._gram, x.T, x, beta=-1, alpha=1 / positions)
            return _squared(error), (x @ error).mul_(4 / positions)
        if self._rows is not None:
            cross = x @ self._rows.T
            pull, overlap = cross @ self._rows, _squared(cross)
        elif self._gram is not None:
            pull = x @ self._gram
            overlap = (pull * x).sum(1).double().sum()
        if positions > channels:
            own = x.T @ x
            pull.addmm_(x, own, beta=-4 / positions, alpha=4 / positions**2)
        else:
            own = x @ x.T
            pull.addmm_(own, x, beta=-4 / positions, alpha=4 / positions**2)
        # The three terms nearly cancel, hence float64.
        value = _squared(own) / positions**2 - 2 * overlap / positions + self.energy
        return value.clamp(min=0), pull


def _squared(matrix: torch.Tensor) -> torch.Tensor:
    return matrix.square().sum(1).double().sum()


class _KnownGradient(torch.autograd.Function):
    """Hands autograd a value whose gradient came out of the same products."""

    @staticmethod
    def forward(
        ctx: Any, features: torch.Tensor, value: torch.Tensor, gradient: torch.Tensor
    ) -> torch.Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        return gradient * upstream[0].to(gradient.dtype), None, None
