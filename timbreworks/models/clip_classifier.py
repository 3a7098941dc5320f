"""A classifier's whole path from samples to probabilities, in tensor operations alone, for export."""

import torch
from torch import nn

from timbreworks.audio.level import OFFSET_SHARE, WORKING_RMS
from timbreworks.audio.segments import SOUNDING
from timbreworks.models.sound_classifier import SoundClassifier


class ClipClassifier(nn.Module):
    """One clip (samples,) of any length at the model's rate, to probabilities (classes,).

    It equals `SoundClassifier.probabilities`, but holds all the segments in memory at once. No shape or
    branch depends on the samples' values: silence is masked, not cut off, and spare segments have no weight.
    """

    def __init__(self, model: SoundClassifier) -> None:
        super().__init__()
        self.model = model

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        model = self.model
        places = torch.arange(samples.shape[0], device=samples.device)
        first, count = places.min(), places.max() + 1
        if model.config.tidy:
            samples, first, count = _tidied(samples, places)
        waves, weights = self._segments(samples, first, count, model.config.segment_samples)
        probabilities = (weights[:, None] * model(waves).softmax(1)).sum(0)
        if model.texture is None:
            return probabilities
        waves, weights = self._segments(samples, first, count, model.config.texture_samples)
        of_texture = (weights[:, None] * model.texture(model.texture.statistics(waves)).softmax(1)).sum(0)
        return model.combined(probabilities, of_texture)

    def _segments(
        self, samples: torch.Tensor, first: torch.Tensor, count: torch.Tensor, length: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Those of `covering_starts` over `count` samples from `first`, and their weights in the mean."""
        numbers = torch.arange(2 * samples.shape[0] // length + 1, device=samples.device).double()
        spare = (count - length).clamp(min=0).double()
        last = (2 * spare / length + 0.4).round()
        starts = (numbers.minimum(last) * (spare / last.clamp(min=1))).round().long()
        places = starts[:, None] + torch.arange(length, device=samples.device)
        waves = samples[first + places % count]
        weights = ((numbers <= last) / (last + 1)).float()
        return waves if self.model.config.tidy else waves * (places < count), weights


def _tidied(samples: torch.Tensor, places: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """As `tidied`, but uncut: the samples, the first that sounds, and how many there are up to the last."""
    peak = samples.abs().max()
    sounds = (samples.abs() > SOUNDING * peak) | (peak == 0)
    first, last = torch.where(sounds, places, places.max()).min(), (places * sounds).max()
    count, kept = last + 1 - first, samples.double() * ((places >= first) & (places <= last))
    mean, power = kept.sum() / count, kept.square().sum() / count
    offset = mean * (mean.abs() > OFFSET_SHARE * power.sqrt())
    level = (power - offset.square()).clamp(min=0).sqrt()
    gain = WORKING_RMS / (level + WORKING_RMS * (level == 0))
    return ((kept - offset) * gain).float(), first, count
