"""The three classical methods that Gabrielli and others (2018) compare with, from their section 3."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy.fft
import torch
import torch.nn.functional as F
from scipy.spatial import KDTree

from timbreworks.audio.channels import Channels
from timbreworks.audio.clip import Clip
from timbreworks.audio.cross_synthesis import crossed
from timbreworks.audio.filters import mel_filters
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.read import MAX_SECONDS
from timbreworks.audio.stft import BLOCK_FRAMES, StftConfig, magnitude
from timbreworks.progress import Progress
from timbreworks.settings import Schema, setting

# From a block of the content's frames and the style's at the same times, both complex (bins, frames).
Mixer = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
_FLOOR = 2e-3  # 60 dB under an average bin at the working level
_BANDS = 40


@dataclass
class MorphConfig:
    a: float = setting(0.0, at_least=0, at_most=1)
    b: float = setting(1.0, at_least=0, at_most=1)
    a_m: float = setting(1.0, at_least=0, at_most=1)


@dataclass
class EnvelopeConfig:
    lifter_seconds: float = setting(0.0015, above=0, at_most=1)
    of: Literal["style", "content"] = "style"


@dataclass
class MosaicConfig:
    coefficients: int = setting(14, at_least=1, at_most=_BANDS)
    neighbours: int = setting(1, at_least=1, at_most=64)


@dataclass
class HybridConfig(StftConfig):
    morph: MorphConfig = field(default_factory=MorphConfig)
    envelope: EnvelopeConfig = field(default_factory=EnvelopeConfig)
    mosaic: MosaicConfig = field(default_factory=MosaicConfig)
    max_seconds: float = setting(MAX_SECONDS, above=0, at_most=20_000)
    output_rate: int | None = setting(None, at_least=4000, at_most=384_000)
    channels: Channels = "mono"


HYBRID = Schema(HybridConfig)


def hybrid_of(method: str, content: Clip, style: Clip, config: HybridConfig) -> Clip:
    """A shorter style is repeated. Frames are mixed in blocks, which overlap enough to change nothing."""
    stft, hop = config.stft, config.hop_samples
    own, other = (at_rate_and_rms(clip, config.sample_rate, WORKING_RMS) for clip in (content, style))
    mix = METHODS[method](torch.from_numpy(other), config)
    waves = torch.from_numpy(np.stack([own, np.resize(other, len(own))]))
    frames, margin, parts = stft.frames(len(own)) + 1, -(-config.n_fft // hop), []
    with Progress("Mixing", -(-frames // BLOCK_FRAMES)) as progress:
        for first in range(0, frames, BLOCK_FRAMES):
            low, high = max(first - margin, 0), min(first + BLOCK_FRAMES + margin, frames)
            made = stft.inverse(mix(*stft(waves, low, high)), (high - 1 - low) * hop)
            parts.append(made[(first - low) * hop :][: BLOCK_FRAMES * hop])
            progress.advance()
    return Clip(torch.cat(parts)[: len(own)].numpy(), config.sample_rate)


def _morph(style: torch.Tensor, config: HybridConfig) -> Mixer:
    """Equations 4 and 5, with the style in the network's place."""
    return lambda own, other: crossed(own, other, config.morph.a, config.morph.b, config.morph.a_m)


def _envelope(style: torch.Tensor, config: HybridConfig) -> Mixer:
    """One sound's spectrum is flattened, and given the cepstral envelope of the other (equation 6)."""
    places = torch.arange(config.n_fft)
    quefrencies = torch.minimum(places, config.n_fft - places) / config.sample_rate
    lifter = (quefrencies <= config.envelope.lifter_seconds)[:, None]

    def envelope(frames: torch.Tensor) -> torch.Tensor:
        cepstrum = torch.fft.irfft((magnitude(frames) + _FLOOR).log(), dim=0)
        return torch.fft.rfft(cepstrum * lifter, dim=0).real.exp()

    def mix(own: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
        flattened, shaping = (own, other) if config.envelope.of == "style" else (other, own)
        return flattened * (envelope(shaping) / envelope(flattened))

    return mix


def _mosaic(style: torch.Tensor, config: HybridConfig) -> Mixer:
    """Each frame gives way to the style's nearest by MFCCs, or to the mean magnitudes of the nearest few."""
    stft = config.stft
    filters = mel_filters(config.sample_rate, config.n_fft, min(_BANDS, config.n_fft // 8))

    def cepstra(magnitudes: torch.Tensor) -> torch.Tensor:
        log_mel = (filters @ magnitudes.square() + _FLOOR**2).log().T.numpy()
        return torch.from_numpy(scipy.fft.dct(log_mel, norm="ortho")[:, : config.mosaic.coefficients])

    tree = KDTree(torch.cat([cepstra(block) for block in stft.magnitude_blocks(style)]).numpy())
    ranks = list(range(1, 1 + min(config.mosaic.neighbours, tree.n)))
    windows = F.pad(style, (config.n_fft // 2,) * 2).unfold(0, config.n_fft, config.hop_samples)

    def frames_at(numbers: np.ndarray) -> torch.Tensor:
        return replace(stft, hop_samples=config.n_fft // 2)(windows[numbers], 1, 2)[..., 0].T

    def mix(own: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
        nearest = tree.query(cepstra(magnitude(own)).numpy(), ranks)[1].T
        first = frames_at(nearest[0])
        mean = sum((magnitude(frames_at(numbers)) for numbers in nearest[1:]), magnitude(first)) / len(ranks)
        return first * (mean / magnitude(first))

    return mix


METHODS: dict[str, Callable[[torch.Tensor, HybridConfig], Mixer]] = {
    "morph": _morph,
    "envelope": _envelope,
    "mosaic": _mosaic,
}
