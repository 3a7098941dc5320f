"""Optimisers, and their rate at each step."""

import math
from collections.abc import Iterable

import torch
from torch import nn

from lightning_modules.config import OptimConfig
from lightning_modules.muon import Muon


def optimizer_for(config: OptimConfig, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    if config.name == "adadelta":  # with the constants of Gabrielli and others
        return torch.optim.Adadelta(
            parameters, config.lr, rho=0.95, eps=1e-6, weight_decay=config.weight_decay
        )
    kind = Muon if config.name == "muon" else torch.optim.AdamW
    return kind(parameters, config.lr, weight_decay=config.weight_decay)


def learning_rate(config: OptimConfig, step: int, max_steps: int) -> float:
    """A function of the step alone, so a schedule has no state to restore."""
    if step <= config.warmup_steps:
        return config.lr * step / config.warmup_steps
    if config.schedule == "constant":
        return config.lr
    if config.schedule == "stepped":
        return config.lr * config.decay ** ((step - 1) // config.decay_every)
    passed = (step - 1 - config.warmup_steps) / (max_steps - config.warmup_steps)
    return config.lr * (1 + math.cos(math.pi * passed)) / 2
