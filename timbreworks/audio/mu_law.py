"""8-bit mu-law: 256 codes, closer together near silence."""

import math

import torch

CODES = 256
_MU = CODES - 1


def to_codes(wave: torch.Tensor) -> torch.Tensor:
    """Samples beyond ±1 are clipped."""
    companded = wave.sign() * torch.log1p(_MU * wave.abs().clamp(max=1)) / math.log1p(_MU)
    return ((companded + 1) * (_MU / 2)).round().long()


def to_values(codes: torch.Tensor) -> torch.Tensor:
    """The codes spread evenly over [-1, 1], as a network's input."""
    return codes.float() * (2 / _MU) - 1


def to_wave(codes: torch.Tensor) -> torch.Tensor:
    values = to_values(codes)
    return values.sign() * torch.expm1(values.abs() * math.log1p(_MU)) / _MU


AMPLITUDES = to_wave(torch.arange(CODES))
