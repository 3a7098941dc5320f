"""A classifier from waveform to logits: its spectrogram, its network and how it cuts clips."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import nn

from timbreworks.audio.segments import covering_starts, segment, tidied
from timbreworks.audio.spectrogram import Spectrogram, SpectrogramConfig
from timbreworks.errors import InputError
from timbreworks.models.classifiers import NETWORKS, NetworkConfig, build_network
from timbreworks.settings import setting

SEGMENTS_AT_ONCE = 32


@dataclass
class ModelConfig:
    seconds: float = setting(2.0, above=0, at_most=30)
    tidy: bool = True
    spectrogram: SpectrogramConfig = field(
        default_factory=lambda: SpectrogramConfig(frequency="mel", hop_samples=512, gain=300.0)
    )
    network: NetworkConfig = field(default_factory=NetworkConfig)

    @property
    def segment_samples(self) -> int:
        return round(self.seconds * self.spectrogram.sample_rate)

    @property
    def frames(self) -> int:
        return self.spectrogram.stft.frames(self.segment_samples)

    def segments_of(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Half-overlapping segments that cover one whole clip at the model's rate."""
        samples, length = tidied(samples) if self.tidy else samples, self.segment_samples
        return (segment(samples, first, length, self.tidy) for first in covering_starts(len(samples), length))

    def check(self) -> None:
        if self.frames < (needed := NETWORKS[self.network.name].shrink):
            raise InputError(
                f"model.seconds={self.seconds} gives {self.frames} frames, and the {self.network.name} "
                f"network needs {needed}. Raise it."
            )


class SoundClassifier(nn.Module):
    def __init__(self, config: ModelConfig, classes: int) -> None:
        super().__init__()
        self.config = config
        self.spectrogram = Spectrogram(config.spectrogram)
        self.network = build_network(
            config.network, self.spectrogram.rows, config.frames, classes, "Lower model.network.channels."
        )

    def forward(self, waves: torch.Tensor) -> torch.Tensor:
        """(batch, segment samples) to (batch, classes)."""
        return self.network(self.spectrogram(waves))

    @torch.no_grad()
    def probabilities(self, samples: np.ndarray) -> torch.Tensor:
        """(classes,) for one whole clip at the model's rate: the mean over segments that cover it."""
        segments, device, found = self.config.segments_of(samples), next(self.parameters()).device, []
        while waves := list(itertools.islice(segments, SEGMENTS_AT_ONCE)):
            found.append(self(torch.from_numpy(np.stack(waves)).to(device)).float().softmax(1))
        return torch.cat(found).mean(0).cpu()
