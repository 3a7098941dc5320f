"""Validation that counts each item once on any number of ranks, and gives way to a signal."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import torch

from datamodules.loading.steps import StepDataModule
from lightning_modules.base import StepModule
from lightning_modules.collectives import gathered
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_level_of
from timbreworks.audio.write import write_clip


def validate(
    module: StepModule, data: StepDataModule, interrupted: Callable[[], bool]
) -> list[dict[str, float]] | None:
    """Every item's metrics, or None where any rank was interrupted."""
    rows = []
    with _evaluating(module), closing(data.validation_examples()) as examples:
        for example in examples:
            if interrupted():
                break
            rows.append(module.validation_metrics(example))
    every = [row for of_one_rank in gathered(rows) for row in of_one_rank]
    return every if len(every) >= len(data.parts.validation) else None


def mean_metrics(rows: list[dict[str, float]]) -> dict[str, float]:
    """Each metric's mean over the items that have it."""
    names = sorted(name for name in set().union(*rows) if not name.startswith("_"))
    # An exact sum does not depend on which rank had which item.
    values = {name: [row[name] for row in rows if name in row] for name in names}
    means = {f"val_{name}": math.fsum(found) / len(found) for name, found in values.items()}
    return means | {"val_items": len(rows)}


def write_audio_examples(module: StepModule, data: StepDataModule, folder: Path) -> None:
    with _evaluating(module):
        for name, clip in module.audio_examples(data).items():
            if np.isfinite(clip.samples).all():  # a diverging run is reported by its loss
                samples = at_level_of(clip.samples, WORKING_RMS, clip.sample_rate)
                write_clip(folder / f"{name}.wav", Clip(samples, clip.sample_rate))


@contextmanager
def _evaluating(module: StepModule) -> Iterator[None]:
    module.eval()
    with torch.no_grad():
        yield
    module.train()
