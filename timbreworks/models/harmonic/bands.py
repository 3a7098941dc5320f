"""Spectral envelopes as values at points that are evenly spaced on the mel scale."""

import math

import torch

from timbreworks.audio.filters import triangles


def band_places(hertz: torch.Tensor, bands: int, sample_rate: int) -> torch.Tensor:
    """From 0 at 0 Hz to `bands` - 1 at the Nyquist frequency."""
    return (hertz / 700 + 1).log() * ((bands - 1) / math.log1p(sample_rate / 1400))


def envelope_at(envelope: torch.Tensor, hertz: torch.Tensor, sample_rate: int) -> torch.Tensor:
    """(..., bands), interpolated at (..., frequencies)."""
    return interpolated(envelope, band_places(hertz, envelope.shape[-1], sample_rate))


def interpolated(values: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    """Along the last axis, at places from 0. The last value stands for all beyond it."""
    places = places.clamp(max=values.shape[-1] - 1.001)
    lower = places.long()
    below, above = values.gather(-1, lower), values[..., 1:].gather(-1, lower)
    return below + (places - lower) * (above - below)


def band_triangles(bands: int, n_fft: int, sample_rate: int) -> torch.Tensor:
    """(bands, bins): the weights of that interpolation for each bin of an FFT."""
    places = band_places(torch.fft.rfftfreq(n_fft, 1 / sample_rate), bands, sample_rate)
    return triangles(places, bands).T.contiguous()
