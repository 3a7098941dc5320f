"""Optimisers, and their learning rate at each step."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.optim.lr_scheduler import LRScheduler

from lightning_modules.config import OptimConfig, TrainingConfig
from lightning_modules.logger import finite_steps
from lightning_modules.muon import Muon


def build_optimizer(config: OptimConfig, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    if config.name == "adadelta":  # with the constants of Gabrielli and others
        return _Adadelta(parameters, config.lr, rho=0.95, eps=1e-6, weight_decay=config.weight_decay)
    kind = Muon if config.name == "muon" else torch.optim.AdamW
    return kind(parameters, config.lr, weight_decay=config.weight_decay, fused=True)


def learning_rate(config: OptimConfig, step: int, max_steps: int) -> float:
    """Steps count from 1."""
    if step <= config.warmup_steps:
        return config.lr * step / config.warmup_steps
    if config.schedule == "constant":
        return config.lr
    if config.schedule == "stepped":
        return config.lr * config.decay ** ((step - 1) // config.decay_every)
    passed = (step - 1 - config.warmup_steps) / max(max_steps - config.warmup_steps, 1)
    return config.lr * (1 + math.cos(math.pi * min(passed, 1))) / 2


class Schedule(LRScheduler):
    """`learning_rate` at the Trainer's step. With no state of its own, it fits a run that was extended."""

    def __init__(self, optimizer: torch.optim.Optimizer, config: TrainingConfig, trainer: Trainer) -> None:
        self._config, self._trainer = config, trainer
        self._max_steps = 0
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        step = self._trainer.global_step + 1
        if step > 1 and not self._max_steps:  # asking any earlier would start the loader before a resume
            planned = finite_steps(self._trainer.estimated_stepping_batches)
            self._max_steps = planned or self._config.trainer.max_steps
        return [learning_rate(self._config.optim, step, self._max_steps)] * len(self.optimizer.param_groups)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate


class _Adadelta(torch.optim.Adadelta):
    # As for a fused optimiser, GradScaler then leaves overflow to us, and does not wait for the device.
    _step_supports_amp_scaling = True
