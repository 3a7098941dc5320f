"""Validation that counts each item once on any number of ranks, and gives way to a signal."""

import math
from collections.abc import Callable
from contextlib import closing

import torch

from datamodules.steps import StepDataModule
from lightning_modules.base import StepModule
from lightning_modules.collectives import gathered


def validate(
    module: StepModule, data: StepDataModule, interrupted: Callable[[], bool]
) -> dict[str, float] | None:
    """The mean of each metric, or None where any rank was interrupted. Every rank must call it."""
    rows = []
    module.eval()
    with torch.no_grad(), closing(data.validation_examples()) as examples:
        for example in examples:
            if interrupted():
                break
            rows.append(module.validation_metrics(example))
    module.train()
    every = [row for of_one_rank in gathered(rows) for row in of_one_rank]
    if len(every) < len(data.parts.validation):
        return None
    # An exact sum does not depend on which rank had which item.
    means = {f"val_{name}": math.fsum(row[name] for row in every) / len(every) for name in every[0]}
    return means | {"val_items": len(every)}
