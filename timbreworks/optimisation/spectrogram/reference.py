"""The shallow extractor's loss in plain autograd: what tests and benchmarks hold the fast path to."""

import torch
import torch.nn.functional as F


class PlainLoss:
    """Takes filters (count, rows, kernel) and spectrograms (rows, frames). Weights are relative."""

    def __init__(
        self, filters: torch.Tensor, content: torch.Tensor, style: torch.Tensor, content_weight: float
    ) -> None:
        self._filters, self._content_weight = filters, content_weight
        self._content = self._features(content)
        self._gram = _gram(self._features(style))
        self._style_unit = (_gram(self._content) - self._gram).square().sum()
        self._content_unit = self._content.square().sum()

    def __call__(self, spectrogram: torch.Tensor) -> torch.Tensor:
        features = self._features(spectrogram)
        style = (_gram(features) - self._gram).square().sum() / self._style_unit
        content = (features - self._content).square().sum() / self._content_unit
        return style + self._content_weight * content

    def _features(self, spectrogram: torch.Tensor) -> torch.Tensor:
        kernel = self._filters.shape[2]
        return F.conv1d(F.pad(spectrogram, ((kernel - 1) // 2, kernel // 2)), self._filters).relu()


def _gram(features: torch.Tensor) -> torch.Tensor:
    return features @ features.T / features.shape[1]
