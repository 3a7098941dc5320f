"""The confusion matrix, and its file for the dashboard."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from datamodules.storage.dataset import Item
from timbreworks.files import write_text

_CLIPS_IN_A_CELL = 6


@dataclass(frozen=True)
class Prediction:
    item: Item | None  # None for a clip from a loader of the user's own
    true: int
    predicted: int
    confidence: float  # the probability of the predicted class


def confusion_counts(classes: int, predictions: Sequence[Prediction]) -> np.ndarray:
    """(true class, predicted class)."""
    counts = np.zeros((classes, classes), dtype=int)
    for prediction in predictions:
        counts[prediction.true, prediction.predicted] += 1
    return counts


def write_confusion(
    path: Path, classes: Sequence[str], predictions: Sequence[Prediction], step: int | None = None
) -> None:
    """(true, predicted, count) for each cell that is not empty, and its most confident clips."""
    cells = defaultdict(list)
    for prediction in predictions:
        cells[prediction.true, prediction.predicted].append(prediction)
    counts, clips = [], []
    for (true, predicted), cell in sorted(cells.items()):
        counts.append([true, predicted, len(cell)])
        ranked = sorted((-round(p.confidence, 3), p.item.key, p.item.source) for p in cell if p.item)
        clips += [
            {"key": key, "source": source, "true": true, "predicted": predicted, "confidence": -negated}
            for negated, key, source in ranked[:_CLIPS_IN_A_CELL]
        ]
    matrix = {"format_version": 1, "step": step, "classes": list(classes), "counts": counts, "clips": clips}
    write_text(path, json.dumps(matrix) + "\n")
