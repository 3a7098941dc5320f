"""Minimising one stretch's loss, and keeping the best state seen whatever happens."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from timbreworks.audio.clip import Clip
from timbreworks.optimisation.config import OptimConfig
from timbreworks.progress import Progress

_ADAM_LR = 0.02
_LINE_SEARCH_EVALUATIONS = 25

Objective = Callable[[torch.Tensor], torch.Tensor]
# Called after each step with the share of the work done, and a function that renders the result so far.
Watch = Callable[[float, Callable[[], Clip]], None]


@dataclass(frozen=True, eq=False)
class Optimised:
    clip: Clip  # at the engine's own rate, and at about the working level
    losses: list[list[float]]  # a curve for each stretch
    diverged: bool


@dataclass(frozen=True, eq=False)
class Minimum:
    state: torch.Tensor
    losses: list[float]  # at the start and after each step
    diverged: bool


class _NotFinite(Exception):
    pass


class _Lbfgs(torch.optim.LBFGS):
    # Without the wrapper that hides it from torch.compile, whose import takes longer than a short transfer.
    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


class _Closure:
    """Evaluates the loss for an optimiser, and never twice in a row at one point.

    torch's L-BFGS starts each step by evaluating the point at which its line search has just ended.
    """

    def __init__(self, objective: Objective, variable: torch.Tensor) -> None:
        self._objective, self._variable = objective, variable
        self._last: tuple[torch.Tensor, float, torch.Tensor] | None = None
        self.best, self.best_loss = variable.detach().clone(), math.inf

    def __call__(self) -> float:
        if self._last is None or not torch.equal(self._last[0], self._variable):
            with torch.enable_grad():
                loss = self._objective(self._variable)
                (gradient,) = torch.autograd.grad(loss, self._variable)
            point, value = self._variable.detach().clone(), loss.item()
            if not math.isfinite(value) or not gradient.sum().isfinite():
                raise _NotFinite
            self._last = point, value, gradient.contiguous()
            if value < self.best_loss:
                self.best, self.best_loss = point, value
        self._variable.grad = self._last[2]
        return self._last[1]


def minimise(
    objective: Objective,
    start: torch.Tensor,
    config: OptimConfig,
    progress: Progress,
    after_step: Callable[[int, torch.Tensor], None] = lambda steps, best: None,
) -> Minimum:
    if config.steps == 0:
        return Minimum(start, [], diverged=False)
    variable = start.clone(memory_format=torch.contiguous_format).requires_grad_()
    closure, optimiser = _Closure(objective, variable), _optimiser(variable, config)
    losses: list[float] = []
    try:
        losses.append(closure())
        while len(losses) <= config.steps and not _levelled_off(losses, config):
            optimiser.step(closure)
            losses.append(closure())
            progress.advance(note=f"loss {losses[-1]:.4g}")
            after_step(len(losses) - 1, closure.best)
        diverged = losses[-1] > losses[0]
    except (_NotFinite, OverflowError):
        diverged = True
    progress.advance(config.steps - len(losses[1:]))
    return Minimum(closure.best, losses, diverged)


def _optimiser(variable: torch.Tensor, config: OptimConfig) -> torch.optim.Optimizer:
    if config.name == "adam":
        # Relative losses have tiny gradients, which the default epsilon would swamp.
        return torch.optim.Adam([variable], lr=config.lr or _ADAM_LR, eps=1e-14)
    return _Lbfgs(
        [variable],
        lr=config.lr or 1.0,
        max_iter=1,
        max_eval=_LINE_SEARCH_EVALUATIONS,
        tolerance_grad=0,
        tolerance_change=1e-12,
        history_size=config.history,
        line_search_fn="strong_wolfe" if config.line_search else None,
    )


def _levelled_off(losses: list[float], config: OptimConfig) -> bool:
    if not config.tolerance or len(losses) <= config.patience:
        return False
    recent = losses[-config.patience - 1 :]
    return min(recent) >= (1 - config.tolerance) * max(recent)
