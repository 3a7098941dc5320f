"""The phases from which Griffin-Lim sets out. With no iterations, they are the result's."""

import torch

from timbreworks.audio.phase import PhaseStart, spsi_angles
from timbreworks.audio.stft import Stft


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
