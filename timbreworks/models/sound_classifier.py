"""A classifier from waveform to logits: its spectrogram, its networks and how it cuts clips."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import nn

from timbreworks.audio.segments import covering_starts, segment, tidied
from timbreworks.audio.spectrogram import Spectrogram, SpectrogramConfig
from timbreworks.errors import InputError
from timbreworks.models.classifiers import NETWORKS, NetworkConfig, build_network
from timbreworks.models.texture_classifier import TEXTURE_SECONDS, TextureNetwork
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
    texture_share: float = setting(0.7, before=0.0, at_least=0, at_most=1)

    @property
    def segment_samples(self) -> int:
        return round(self.seconds * self.spectrogram.sample_rate)

    @property
    def texture_samples(self) -> int:
        return round(TEXTURE_SECONDS * self.spectrogram.sample_rate)

    @property
    def frames(self) -> int:
        return self.spectrogram.stft.frames(self.segment_samples)

    def segments_of(self, samples: np.ndarray, length: int) -> Iterator[np.ndarray]:
        """Half-overlapping segments that cover one whole clip at the model's rate."""
        samples = tidied(samples) if self.tidy else samples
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
        rate = config.spectrogram.sample_rate
        self.texture = TextureNetwork(rate, classes) if config.texture_share else None

    def forward(self, waves: torch.Tensor) -> torch.Tensor:
        """(batch, segment samples) to the logits (batch, classes) of the spectrogram's network."""
        return self.network(self.spectrogram(waves))

    def combined(self, of_network: torch.Tensor, of_texture: torch.Tensor) -> torch.Tensor:
        """The weighted geometric mean of both branches' probabilities (..., classes)."""
        share = self.config.texture_share
        network, texture = of_network.clamp(min=1e-12).log(), of_texture.clamp(min=1e-12).log()
        return ((1 - share) * network + share * texture).softmax(-1)

    @torch.no_grad()
    def probabilities(self, samples: np.ndarray) -> torch.Tensor:
        """(classes,) for one whole clip at the model's rate. Each branch takes a mean over its segments."""
        found = self._mean_over_segments(self, samples, self.config.segment_samples, SEGMENTS_AT_ONCE)
        if (texture := self.texture) is None:
            return found
        of_texture = self._mean_over_segments(
            lambda waves: texture(texture.statistics(waves)), samples, self.config.texture_samples, 1
        )
        return self.combined(found, of_texture)

    def _mean_over_segments(
        self, logits: Callable[[torch.Tensor], torch.Tensor], samples: np.ndarray, length: int, at_once: int
    ) -> torch.Tensor:
        segments, device, found = self.config.segments_of(samples, length), next(self.parameters()).device, []
        while waves := list(itertools.islice(segments, at_once)):
            found.append(logits(torch.from_numpy(np.stack(waves)).to(device)).float().softmax(1))
        return torch.cat(found).mean(0).cpu()
