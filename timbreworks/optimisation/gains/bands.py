"""The time-frequency grid on which band gains are optimised. It is the same at every sample rate."""

import math

import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import triangles
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.stft import Stft

HOP_SECONDS = 0.008
STRIDE = 2  # the loss and the transcriber see every second frame
FLOOR = 1e-6  # of band power, for which white noise at the working level is 1

_BASE_RATE, _BASE_STFT = 16000, Stft(768, 128)
_CORNER_HZ, _BAND_STEP = 1000.0, 0.025  # bands are evenly spaced in log(1 + f / corner)


class MelBands:
    """An STFT that reaches a given Nyquist frequency, and about 125 mel bands up to there."""

    def __init__(self, output_rate: int) -> None:
        factor = math.ceil(output_rate / _BASE_RATE)
        self.sample_rate, self.top_hz = factor * _BASE_RATE, output_rate / 2
        self.stft = Stft(factor * _BASE_STFT.n_fft, factor * _BASE_STFT.hop_samples)
        hertz = torch.fft.rfftfreq(self.stft.n_fft, 1 / self.sample_rate)
        self.count = int(math.log1p(self.top_hz / _CORNER_HZ) / _BAND_STEP)
        self.centres_hz = _CORNER_HZ * torch.expm1(_BAND_STEP * torch.arange(1, self.count + 1))
        # (bins, bands): each bin lies between two bands
        self.to_bins = triangles(torch.log1p(hertz / _CORNER_HZ) / _BAND_STEP - 1, self.count)
        filters = self.to_bins * (hertz <= self.top_hz)[:, None]
        self.widths = filters.sum(0)  # in bins
        self._filters = filters / self.widths
        self.unit = WORKING_RMS**2 * (3 / 8) * self.stft.n_fft * self.sample_rate / 48000  # of a bin's power

    def wave(self, clip: Clip) -> torch.Tensor:
        return torch.from_numpy(at_rate_and_rms(clip, self.sample_rate, WORKING_RMS))

    def power(self, spectrum: torch.Tensor) -> torch.Tensor:
        """Complex (..., bins, frames) to (..., frames, bands)."""
        return self.pooled((spectrum.real.square() + spectrum.imag.square()).mT)

    def pooled(self, power: torch.Tensor) -> torch.Tensor:
        """(..., bins) to (..., bands)."""
        return power @ self._filters / self.unit

    def amplitudes(self, power: torch.Tensor) -> torch.Tensor:
        """From a gain in power (..., frames, bands) to one in amplitude (..., bins, frames)."""
        return (power @ self.to_bins.T).sqrt().mT

    def coarser(self, count: int) -> torch.Tensor:
        """(bands, count): each band between two wide ones. `count` of those would span 24 kHz."""
        places = torch.arange(self.count) * ((count - 1) * _BAND_STEP / math.log1p(24000 / _CORNER_HZ))
        return triangles(places, max(2, round(float(places[-1])) + 1))


def interpolated(values: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    """Rows of `values` at fractional places, held at both ends."""
    places = places.clamp(0, len(values) - 1)
    below = places.long()
    weights = (places - below).view(-1, *[1] * (values.dim() - 1))
    return torch.lerp(values[below], values[(below + 1).clamp(max=len(values) - 1)], weights)
