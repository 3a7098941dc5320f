"""Starting points: shuffled grains for a texture, and the phases from which Griffin-Lim begins."""

from collections.abc import Sequence

import torch

from timbreworks.audio.phase import PhaseStart, spsi_angles
from timbreworks.audio.stft import Stft

_GRAIN_SECONDS = 0.25


def shuffled(
    sources: Sequence[torch.Tensor], shares: Sequence[float], samples: int, rate: int, random: torch.Generator
) -> torch.Tensor:
    """Grains overlap by half under a sine window, which keeps the power of unrelated sounds even."""
    hop = min(round(_GRAIN_SECONDS * rate), *map(len, sources)) // 2
    count = samples // hop + 2
    window = torch.sin(torch.pi * (torch.arange(2 * hop, device=sources[0].device) + 0.5) / (2 * hop))
    # Grains are dealt evenly over the sources, so even a short texture has each in its proportion.
    dealt = (torch.randperm(count, generator=random) + torch.rand(count, generator=random)) / count
    wave = window.new_zeros((count + 1) * hop)
    for number, place in enumerate(dealt.tolist()):
        source, within = _source_at(place, shares)
        start = round(within * (len(sources[source]) - 2 * hop))
        wave[number * hop : (number + 2) * hop] += window * sources[source][start : start + 2 * hop]
    return wave[hop : hop + samples]


def _source_at(place: float, shares: Sequence[float]) -> tuple[int, float]:
    """With the sources laid end to end from 0 to 1, which one is at `place`, and how far into it."""
    for source, share in enumerate(shares):
        if place <= share:
            return source, place / share
        place -= share
    return len(shares) - 1, 1.0


def random_phase(stft: Stft, random: torch.Generator, device: torch.device) -> PhaseStart:
    def start(first: int, last: int) -> torch.Tensor:
        return torch.randn(last - first, stft.bins, dtype=torch.complex64, generator=random).T.to(device)

    return start


def content_phase(stft: Stft, content: torch.Tensor, random: torch.Generator) -> PhaseStart:
    # Where the content is silent it has no phase, and a constant one would buzz.
    noise = random_phase(stft, random, content.device)
    return lambda first, last: stft(content, first, last) + 1e-5 * noise(first, last)


def spsi_phase(stft: Stft, magnitudes: torch.Tensor) -> PhaseStart:
    angles = spsi_angles(magnitudes, stft)
    return lambda first, last: torch.exp(1j * angles[:, first:last])
