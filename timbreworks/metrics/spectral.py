"""What the scores measure of a spectrogram: its colour, its texture, and how much it flickers."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import mel_filters
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.audio.stft import Stft

LEVEL_RATE = 16000
_LEVEL_STFT, _TEXTURE_STFT = Stft(512, 160), Stft(1024, 256)
_BANDS, _WIDE_BANDS = 40, 8
_ENVELOPE_BINS = 33
_FLOOR = 1e-6  # 60 dB under the clip's mean power, so that dither and digital silence read alike


@dataclass(frozen=True)
class Gaussian:
    mean: torch.Tensor
    covariance: torch.Tensor

    @classmethod
    def of(cls, clips: Sequence[torch.Tensor], weights: Sequence[float] | None = None) -> "Gaussian":
        """Fit the frames of (features, frames) clips, each counting by its weight and not its length."""
        weights = weights or [1.0] * len(clips)
        frames = torch.cat(list(clips), dim=1).double()
        shares = torch.cat(
            [torch.full([c.shape[1]], w / c.shape[1]) for c, w in zip(clips, weights, strict=True)]
        )
        shares = shares.double() / shares.double().sum()
        return cls(frames @ shares, torch.cov(frames, correction=0, aweights=shares))

    def distance(self, other: "Gaussian") -> float:
        """The Fréchet distance itself, not its square."""
        values, vectors = torch.linalg.eigh(self.covariance)
        root = vectors * values.clamp(min=0).sqrt()
        shared = torch.linalg.eigvalsh(root.T @ other.covariance @ root).clamp(min=0).sqrt().sum()
        spread = self.covariance.trace() + other.covariance.trace() - 2 * shared
        return float(((self.mean - other.mean).square().sum() + spread).clamp(min=0).sqrt())


def unit_wave(clip: Clip) -> torch.Tensor:
    return torch.from_numpy(at_rate_and_rms(clip, LEVEL_RATE, 1.0))


def log_mel(wave: torch.Tensor) -> torch.Tensor:
    """(bands, frames) of a 16 kHz wave at unit RMS."""
    filters = mel_filters(LEVEL_RATE, _LEVEL_STFT.n_fft, _BANDS) / _LEVEL_STFT.window(wave).square().sum()
    return torch.cat([(filters @ m.square() + _FLOOR).log() for m in _LEVEL_STFT.magnitude_blocks(wave)], 1)


def bands_below(hertz: float) -> int:
    """How many of `log_mel`'s bands have their peaks under this frequency."""
    peaks = mel_filters(LEVEL_RATE, _LEVEL_STFT.n_fft, _BANDS).argmax(1)
    return int((peaks * (LEVEL_RATE / _LEVEL_STFT.n_fft) < hertz).sum())


def texture(wave: torch.Tensor) -> torch.Tensor:
    """(features, frames) that an equaliser leaves as they are, since the mean spectrum is divided out.

    For each of a few wide bands: its level, its change in level, how much its bins change, and the height of
    its peaks. For the last only the mean's envelope is divided out, or a held note would have no peaks.
    """
    blocks, frames = _TEXTURE_STFT.magnitude_blocks, _TEXTURE_STFT.frames(len(wave))
    mean = torch.stack([block.square().sum(1) for block in blocks(wave)]).sum(0) / frames
    mean += _FLOOR * mean.mean()
    window = torch.bartlett_window(_ENVELOPE_BINS, periodic=False)[None, None]
    padded = F.pad(mean.log()[None], (_ENVELOPE_BINS // 2,) * 2, mode="replicate")
    envelope = F.conv1d(padded, window / window.sum())[0].exp()
    filters, parts = mel_filters(LEVEL_RATE, _TEXTURE_STFT.n_fft, _WIDE_BANDS), []
    for block in blocks(wave):
        whitened, flattened = (block.square() / usual[:, None] + 1e-3 for usual in (mean, envelope))
        level, now = (filters @ whitened).log(), whitened.sqrt()
        flux = filters @ (now - _delayed(now)).abs() / (filters @ (now + _delayed(now)))
        peaks = (filters @ flattened).log() - filters @ flattened.log()
        parts.append(torch.cat([level / 2, level - _delayed(level), 6 * flux, 0.4 * peaks]))
    features = torch.cat(parts, dim=1)
    features[:_WIDE_BANDS] -= features[:_WIDE_BANDS].mean(1, keepdim=True)
    return features


def flicker(levels: torch.Tensor) -> float:
    """How much the shape of `log_mel`'s spectrum typically jumps from frame to frame, where it is loud."""
    if levels.shape[1] < 5:
        return 0.0
    amplitudes = (levels / 2).exp()
    middle, neighbours = amplitudes[:, 2:-2], (amplitudes[:, :-4] * amplitudes[:, 4:]).sqrt()
    weights = (middle * neighbours) ** 0.5
    jumps = (weights * (middle / neighbours).log().abs()).sum(0) / weights.sum(0)
    loudness = weights.sum(0)
    return float(jumps[loudness >= 0.3 * loudness.median()].median())


def _delayed(values: torch.Tensor) -> torch.Tensor:
    return F.pad(values, (2, 0), mode="replicate")[:, :-2]
