"""Mixing two spectra, by equations 4 and 5 of Gabrielli and others (2018)."""

import torch

from timbreworks.audio.stft import magnitude


def crossed(own: torch.Tensor, other: torch.Tensor, a: float, b: float, a_m: float) -> torch.Tensor:
    """`a` is the share of the own magnitude, `a_m` of the geometric mean, and `b` of the other's phase."""
    own_size, other_size = magnitude(own), magnitude(other)
    size = a * own_size + (1 - a) * other_size + a_m * (own_size * other_size).sqrt()
    if b == 1:
        return other * (size / other_size)
    # Along the shorter arc. Plain means of angles on both sides of ±π would point the opposite way.
    if b == 0.5:  # the paper's own, with no trigonometry. The nudge settles phases that are opposite
        halfway = own * (1.0001 / own_size) + other / other_size
        return halfway * (size / magnitude(halfway))
    return torch.polar(size, own.angle() + b * (other * own.conj()).angle())
