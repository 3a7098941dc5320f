"""A classifier that fits in a moment: ridge regression on each band's mean, spread and rate of change."""

from collections.abc import Sequence

import numpy as np
import torch

_RIDGE = 30.0


def band_statistics(levels: torch.Tensor) -> np.ndarray:
    """Of log levels (bands, frames)."""
    changes = levels.diff(dim=1, prepend=levels[:, :1]).abs()
    return torch.cat([levels.mean(1), levels.std(1, correction=0), changes.mean(1)]).double().numpy()


class LinearClassifier:
    def __init__(self, features: Sequence[np.ndarray], labels: Sequence[str]) -> None:
        self._classes, numbers, counts = np.unique(labels, return_inverse=True, return_counts=True)
        weights = len(labels) / (len(counts) * counts[numbers])  # every class counts the same
        self._mean, self._scale = np.average(features, 0, weights), np.std(features, 0) + 1e-3
        x, targets = (features - self._mean) / self._scale, np.eye(len(counts))[numbers]
        self._weights = np.linalg.solve(
            (x.T * weights) @ x + _RIDGE * np.eye(x.shape[1]), (x.T * weights) @ targets
        )

    def __call__(self, features: np.ndarray) -> str:
        return str(self._classes[((features - self._mean) / self._scale @ self._weights).argmax()])
