"""The classifier's second branch: fixed statistics of a sound's texture, and a small network that reads them.

They are in the manner of McDermott and Simoncelli (2011), with differences at octave scales in place of
modulation filters. They show what is too fast or too slow for the spectrogram of a short segment: the beat of
a rotor, how sparse a crackle is, the swell of a wave.
"""

import itertools
import math

import torch
import torch.nn.functional as F
from torch import nn

TEXTURE_SECONDS = 5.0  # of one excerpt: the slowest scale compares means over most of a second
# A long window resolves partials, and a short one follows envelopes up to about 150 Hz.
_SPECTRUM_SECONDS, _SPECTRUM_BANDS = 0.046, 128
_ENVELOPE_SECONDS, _ENVELOPE_BANDS = 0.0058, 16
_TOP_HZ = 18000.0
_REGIONS = 4  # most statistics are means over so many runs of bands, which a change of pitch seldom leaves
_RIPPLE_SCALES, _MODULATION_SCALES = 4, 10
_BEAT_FRAMES, _BEAT_EDGES = 1024, (3, 8, 16, 32, 64, 128, 256, 512)  # the latter in bins of about 0.7 Hz
_HIDDEN, _INPUT_DROPOUT, _HIDDEN_DROPOUT = 128, 0.3, 0.5


class TextureStatistics(nn.Module):
    """Excerpts (batch, samples) at about the working level to float32 (batch, size). It has no weights."""

    size = 382
    spectrum_bands: torch.Tensor
    envelope_bands: torch.Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        spectrum = _triangles(sample_rate, _SPECTRUM_SECONDS, _SPECTRUM_BANDS, corner_hz=500)
        envelope = _triangles(sample_rate, _ENVELOPE_SECONDS, _ENVELOPE_BANDS, corner_hz=750)
        self.register_buffer("spectrum_bands", spectrum, persistent=False)
        self.register_buffer("envelope_bands", envelope, persistent=False)

    def forward(self, waves: torch.Tensor) -> torch.Tensor:
        with torch.autocast(waves.device.type, enabled=False):
            power = _band_power(waves.float(), self.spectrum_bands) + 2e-9
            envelopes = (_band_power(waves.float(), self.envelope_bands) + 2e-9) ** 0.15
            envelopes = envelopes / envelopes.mean(2, keepdim=True)
            parts = _spectrum(power) + _ripples(power) + _modulations(envelopes) + _beats(envelopes)
            return torch.cat(parts, dim=1)


class TextureNetwork(nn.Module):
    """Calling it takes the output of `statistics`, which training caches, to logits (batch, classes)."""

    def __init__(self, sample_rate: int, classes: int) -> None:
        super().__init__()
        self.statistics = TextureStatistics(sample_rate)
        self.norm = nn.BatchNorm1d(TextureStatistics.size)
        self.body = nn.Sequential(
            nn.Dropout(_INPUT_DROPOUT), nn.Linear(TextureStatistics.size, _HIDDEN), nn.ReLU()
        )
        output = nn.Linear(_HIDDEN, classes)
        for weight in output.parameters():  # until it is trained, the branch favours no class
            nn.init.zeros_(weight)
        self.head = nn.Sequential(nn.Dropout(_HIDDEN_DROPOUT), output)

    def forward(self, statistics: torch.Tensor) -> torch.Tensor:
        return self.head(self.body(self.norm(statistics)))


def _triangles(sample_rate: int, seconds: float, count: int, corner_hz: float) -> torch.Tensor:
    """(bands, bins), evenly spaced under the corner and in ratio above it. None is narrower than a bin."""
    n_fft = 2 ** round(math.log2(seconds * sample_rate))
    top = math.log1p(min(_TOP_HZ, sample_rate / 2) / corner_hz)
    edges = torch.linspace(0, top, count + 2).expm1()[:, None] * corner_hz * n_fft / sample_rate
    offsets = torch.arange(n_fft // 2 + 1) - edges[1:-1]
    widths = torch.where(offsets < 0, edges[1:-1] - edges[:-2], edges[2:] - edges[1:-1]).clamp(min=1)
    return (1 - offsets.abs() / widths).clamp(min=0) / n_fft**2


def _power(signals: torch.Tensor, n_fft: int) -> torch.Tensor:
    window = torch.hann_window(n_fft, device=signals.device)
    spectra = torch.stft(signals, n_fft, n_fft // 4, window=window, center=False, return_complex=True)
    return spectra.real.square() + spectra.imag.square()


def _band_power(waves: torch.Tensor, bands: torch.Tensor) -> torch.Tensor:
    return bands @ _power(waves, 2 * (bands.shape[1] - 1))


def _pooled(values: torch.Tensor, regions: int = _REGIONS) -> torch.Tensor:
    """(batch, bands) to (batch, regions)."""
    return values.reshape(-1, regions, values.shape[1] // regions).mean(2)


def _deviation(centred: torch.Tensor) -> torch.Tensor:
    return (centred.square().mean(2) + 1e-6).sqrt()


def _spectrum(power: torch.Tensor) -> list[torch.Tensor]:
    """Each band's typical level, the level of its mean power, the gap between the two, and its spread."""
    levels = power.log() / 2
    typical, overall = levels.mean(2), power.mean(2).log() / 2
    spread = _deviation(levels - typical[..., None])
    gaps = [(_pooled(values, 8) + 0.05).log() for values in (overall - typical, spread)]
    return [_pooled(typical, 16), _pooled(overall, 16), *gaps]


def _ripples(power: torch.Tensor) -> list[torch.Tensor]:
    """At each scale of time and of frequency: how peaked the spectrum is, and how fast its peaks move."""
    levels, weights, parts = power.log() / 2, power.sum(1, keepdim=True) ** 0.25, []
    for _ in range(_RIPPLE_SCALES):
        coarse, weights = levels, weights / weights.sum(2, keepdim=True)  # loud frames count for more
        for _ in range(_RIPPLE_SCALES):
            curvature = F.pad(coarse[:, 2:] + coarse[:, :-2] - 2 * coarse[:, 1:-1], (0, 0, 1, 1))
            change = curvature[..., 1:] - curvature[..., :-1]
            depth = (_pooled((curvature.abs() * weights).sum(2)) + 0.02).log()
            parts += [depth, (_pooled((change.abs() * weights[..., 1:]).sum(2)) + 0.02).log() - depth]
            coarse = (coarse[:, ::2] + coarse[:, 1::2]) / 2
        levels, weights = F.avg_pool1d(levels, 3), F.avg_pool1d(weights, 3)
    return parts


def _modulations(envelopes: torch.Tensor) -> list[torch.Tensor]:
    """The envelopes' moments. Then, of their changes at each octave of time: the size, how sparse they are,
    whether rises are sharper than falls, and how far near and distant bands move together."""
    spread = _deviation(envelopes - 1)
    scores = (envelopes - 1) / spread[..., None]
    parts = [spread.log(), (scores**3).mean(2).asinh(), (scores.square().square().mean(2) + 0.1).log()]
    parts, sizes = [_pooled(part) for part in parts], []
    for _ in range(_MODULATION_SCALES):
        changes = envelopes[..., 1:] - envelopes[..., :-1]
        size = _deviation(changes)
        scores = changes / size[..., None]
        sizes.append(_pooled(size.log()))
        parts += [
            (_pooled((size / (changes.abs().mean(2) + 1e-3)).log()) + 0.1).clamp(min=0.05).log(),
            _pooled((scores**3).mean(2).asinh(), 2),
            _pooled((scores[:, 2:] * scores[:, :-2]).mean(2), 2),
            _pooled((scores[:, 8:] * scores[:, :-8]).mean(2), 1),
        ]
        envelopes = F.avg_pool1d(envelopes, 2, ceil_mode=True)
    return parts + sizes + [slower - faster for faster, slower in itertools.pairwise(sizes)]


def _beats(envelopes: torch.Tensor) -> list[torch.Tensor]:
    """In each octave of the envelopes' spectrum: how far its highest peak stands over the bins around it."""
    frames = envelopes.shape[2]
    regions = envelopes.reshape(-1, _ENVELOPE_BANDS // _REGIONS, frames).mean(1) - 1
    levels = (_power(regions, _BEAT_FRAMES).mean(2) + 1e-4).log().reshape(-1, _REGIONS, _BEAT_FRAMES // 2 + 1)
    peaks = levels - F.avg_pool1d(levels, 9, 1, 4, count_include_pad=False)
    return [peaks[..., low:high].amax(2) for low, high in itertools.pairwise(_BEAT_EDGES)]
