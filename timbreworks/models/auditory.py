"""McDermott and Simoncelli's (2011) statistics of sound texture, differentiable in the waveform."""

import math

import torch
import torch.nn.functional as F
from torch import nn

SAMPLE_RATE = 20000
STATISTICS = (
    "band_variance",
    "envelope_mean",
    "envelope_spread",
    "envelope_skew",
    "envelope_kurtosis",
    "band_correlation",
    "modulation_power",
    "modulation_c1",
    "modulation_c2",
)
_ENVELOPE_RATE = 400
_COMPRESSION = 0.3
_BAND_OFFSETS = (1, 2, 3, 5, 8, 11, 16, 21)
_MODULATION_OFFSETS = (1, 2)
_MODULATION_Q = 2
_TINY = 1e-10


def cochlear_filters(hertz: torch.Tensor) -> torch.Tensor:
    """(32, frequencies): 30 half-cosines even on the ERB scale and two ends. Their squares sum to one."""

    def erb(frequency: torch.Tensor) -> torch.Tensor:
        return 9.265 * torch.log1p(frequency / 228.8455)

    low, high = erb(torch.tensor([20.0, 10000.0]))
    position = (31 * (erb(hertz) - low) / (high - low)).clamp(0, 31)
    return _half_cosine(position - torch.arange(32)[:, None])


def modulation_filters(hertz: torch.Tensor) -> torch.Tensor:
    """(20, frequencies), log-spaced from 0.5 to 200 Hz at constant Q."""
    centres = torch.logspace(math.log10(0.5), math.log10(200), 20)[:, None]
    return _half_cosine((hertz - centres) * _MODULATION_Q / centres)


def octave_filters(hertz: torch.Tensor) -> torch.Tensor:
    """(7, frequencies), an octave apart from 1.5625 to 100 Hz."""
    centres = 100 / 2.0 ** torch.arange(6, -1, -1)[:, None]
    return _half_cosine(torch.log2(hertz.clamp(min=_TINY) / centres))


class AuditoryModel(nn.Module):
    """Filters are applied in the frequency domain, so the sound is treated as a loop."""

    def __init__(self) -> None:
        super().__init__()
        self._made_for: tuple[int, torch.device] | None = None

    def forward(self, wave: torch.Tensor) -> dict[str, torch.Tensor]:
        """(samples,) to each class of statistics as a vector, and `envelopes` as (32, frames)."""
        step = SAMPLE_RATE // _ENVELOPE_RATE
        wave = F.pad(wave, (0, -len(wave) % (2 * step)))
        frames = len(wave) // step
        self._make_filters(len(wave), frames, wave.device)
        analytic = torch.fft.ifft(2 * self._cochlear * torch.fft.rfft(wave), n=len(wave))
        power = analytic.real.square() + analytic.imag.square()
        compressed = (power + _TINY) ** (_COMPRESSION / 2)
        envelopes = torch.fft.irfft(torch.fft.rfft(compressed)[:, : frames // 2 + 1], n=frames) / step
        mean = envelopes.mean(1, keepdim=True)
        deviation = (envelopes.var(1, correction=0, keepdim=True) + _TINY).sqrt()
        standard = (envelopes - mean) / deviation
        return {
            "envelopes": envelopes,
            "band_variance": power.mean(1) / 2,
            "envelope_mean": mean[:, 0],
            "envelope_spread": (deviation / mean)[:, 0],
            "envelope_skew": standard.pow(3).mean(1),
            "envelope_kurtosis": standard.pow(4).mean(1),
            "band_correlation": _correlations(standard, _BAND_OFFSETS),
            **self._modulation_statistics(torch.fft.rfft(standard), frames),
        }

    def _modulation_statistics(self, spectrum: torch.Tensor, frames: int) -> dict[str, torch.Tensor]:
        energy = spectrum.real.square() + spectrum.imag.square()
        octaves = torch.fft.ifft(2 * self._octaves * spectrum[:, None], n=frames)  # (32, 7, frames), analytic
        # C2 doubles each octave's frequency by squaring it, and sets it against the octave above.
        lower = octaves[:, :-1]
        doubled = (lower * lower).real / (lower.real.square() + lower.imag.square() + _TINY).sqrt()
        upper = octaves[:, 1:] / _deviation(octaves[:, 1:].real)
        c2 = (doubled / _deviation(doubled) * upper).mean(2)
        return {
            "modulation_power": (2 * energy @ self._modulation.square().T / frames**2).flatten(),
            "modulation_c1": _correlations(octaves.real / _deviation(octaves.real), _MODULATION_OFFSETS),
            "modulation_c2": torch.view_as_real(c2).flatten(),
        }

    def _make_filters(self, samples: int, frames: int, device: torch.device) -> None:
        if self._made_for != (samples, device):
            rates = torch.fft.rfftfreq(frames, 1 / _ENVELOPE_RATE)
            self._cochlear = cochlear_filters(torch.fft.rfftfreq(samples, 1 / SAMPLE_RATE)).to(device)
            self._modulation = modulation_filters(rates).to(device)
            self._octaves = octave_filters(rates).to(device)
            self._made_for = (samples, device)


def _half_cosine(offset: torch.Tensor) -> torch.Tensor:
    return torch.where(offset.abs() < 1, torch.cos(offset * math.pi / 2), 0)


def _deviation(signals: torch.Tensor) -> torch.Tensor:
    return (signals.square().mean(-1, keepdim=True) + _TINY).sqrt()


def _correlations(standard: torch.Tensor, offsets: tuple[int, ...]) -> torch.Tensor:
    """Between cochlear bands (the first axis) that lie each offset apart."""
    return torch.cat([(standard[:-offset] * standard[offset:]).mean(-1).flatten() for offset in offsets])
