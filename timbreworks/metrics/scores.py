"""How much of a style a recording has taken on, and how much of the content it has kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import chroma_filters, mel_filters
from timbreworks.audio.level import at_rate_and_rms
from timbreworks.audio.stft import Stft

MIN_SECONDS = 0.05
LEVEL_RATE = 16000
_LEVEL_STFT = Stft(512, 160)
_PITCH_STFT = Stft(2048, 512)  # long enough to tell semitones apart from about 130 Hz
_BANDS = 40
_FLOOR = 1e-6  # 60 dB under the clip's mean power, so that dither and digital silence read alike
SAME_SOUND = 1e-2  # a distance this small is rounding


@dataclass(frozen=True)
class Scores:
    style_score: float  # 0 for the content, 1 for the style; negative when further away than the content
    content_score: float  # the mean of the next two, each counted from 0
    rhythm: float
    pitch: float


class Judge:
    """Scores any number of results against one content and its styles, which are analysed once."""

    def __init__(self, content: Clip, styles: Sequence[Clip], weights: Sequence[float] | None = None) -> None:
        self._levels, self._chroma = _analyse(content)
        self._style = Gaussian.of([log_mel(unit_wave(style)) for style in styles], weights)
        self._content_distance = Gaussian.of([self._levels]).distance(self._style)

    def __call__(self, result: Clip) -> Scores:
        levels, chroma = _analyse(result)
        distance = Gaussian.of([levels]).distance(self._style)
        style = 1 - distance / self._content_distance if self._content_distance > SAME_SOUND else 0.0
        # Content past the end of a short result has not survived.
        covered = min(1.0, levels.shape[1] / self._levels.shape[1])
        rhythm = covered * _rhythm(self._levels, levels)
        pitch = covered * _pitch(self._chroma, chroma)
        values = (style, (max(rhythm, 0) + max(pitch, 0)) / 2, rhythm, pitch)
        return Scores(*(round(value, 4) + 0.0 for value in values))  # adding zero turns -0.0 into 0.0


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


def pitch_score(content: Clip, result: Clip) -> float:
    """The `pitch` of `Scores`, which needs no style."""
    return _pitch(_analyse(content)[1], _analyse(result)[1])


def log_mel(wave: torch.Tensor) -> torch.Tensor:
    """(bands, frames) of a 16 kHz wave at unit RMS."""
    filters = mel_filters(LEVEL_RATE, _LEVEL_STFT.n_fft, _BANDS) / _LEVEL_STFT.window(wave).square().sum()
    return torch.cat([(filters @ m.square() + _FLOOR).log() for m in _LEVEL_STFT.magnitude_blocks(wave)], 1)


def bands_below(hertz: float) -> int:
    """How many of `log_mel`'s bands have their peaks under this frequency."""
    peaks = mel_filters(LEVEL_RATE, _LEVEL_STFT.n_fft, _BANDS).argmax(1)
    return int((peaks * (LEVEL_RATE / _LEVEL_STFT.n_fft) < hertz).sum())


def unit_wave(clip: Clip) -> torch.Tensor:
    return torch.from_numpy(at_rate_and_rms(clip, LEVEL_RATE, 1.0))


def _analyse(clip: Clip) -> tuple[torch.Tensor, torch.Tensor]:
    wave = unit_wave(clip)
    filters = chroma_filters(LEVEL_RATE, _PITCH_STFT.n_fft)
    return log_mel(wave), torch.cat([filters @ m.square() for m in _PITCH_STFT.magnitude_blocks(wave)], 1)


def _rhythm(content: torch.Tensor, result: torch.Tensor) -> float:
    """The correlation of the two mean log-mel levels over time."""
    frames = min(content.shape[1], result.shape[1])
    a, b = content[:, :frames].mean(0).double(), result[:, :frames].mean(0).double()
    return float(torch.cosine_similarity(a - a.mean(), b - b.mean(), dim=0))


def _pitch(content: torch.Tensor, result: torch.Tensor) -> float:
    """The correlation of pitch-class profiles frame by frame, most where the content is loud and tonal."""
    frames = min(content.shape[1], result.shape[1])
    a, b = content[:, :frames].double().sqrt(), result[:, :frames].double().sqrt()
    a, b = a - a.mean(0), b - b.mean(0)
    weights = a.norm(dim=0)
    return float(weights @ torch.cosine_similarity(a, b, dim=0) / weights.sum())
