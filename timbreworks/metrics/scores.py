"""How much of a style a recording has taken on, and how much of the content it has kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import chroma_filters
from timbreworks.audio.stft import Stft
from timbreworks.errors import InputError
from timbreworks.memo import Memo
from timbreworks.metrics.note_scores import note_f1
from timbreworks.metrics.spectral import LEVEL_RATE, Gaussian, flicker, log_mel, texture, unit_wave
from timbreworks.transcription.notes import transcribe
from timbreworks.transcription.performance import performance_of

SCORE_VERSION = 2
MIN_SECONDS = 0.05
SAME_SOUND = 1e-2  # a distance this small is rounding

_PITCH_STFT = Stft(2048, 512)  # long enough to tell semitones apart from about 130 Hz
_UNPITCHED, _PITCHED = 0.15, 0.45  # musicalities, between which the notes come to count
_NOTES_WEIGHT, _PITCH_WEIGHT = 0.8, 0.1  # for pitched content; rhythm has the rest
_STYLE_FLICKER_SHARE = 0.25  # of what a livelier style has over the content: so much is no fault
_HALF_SMOOTH = 0.17  # the added flicker at which smoothness is a half
_FLICKER_COST = 0.6  # the most of the content score that flicker takes


@dataclass(frozen=True)
class Scores:
    """How well a result joins a style and a content. The manual's page on transfer defines each score.

    Attributes:
        style_score: 0 for the content and 1 for the style. Negative is further from it than the content.
        content_score: 1 for the content. A weighted mean of the next three, scaled by ``smoothness``.
        rhythm: The correlation of loudness over time with the content's.
        pitch: The correlation of chroma with the content's.
        notes: The F1 of its notes against the content's. None in version 1.
        smoothness: 1 without flicker between frames. None in version 1.
        score_version: The definition that was used.
    """

    style_score: float
    content_score: float
    rhythm: float
    pitch: float
    notes: float | None = None
    smoothness: float | None = None
    score_version: int = 1


class Scorer:
    """Scores any number of results against one content and its styles, which are analysed once."""

    def __init__(
        self,
        content: Clip,
        styles: Sequence[Clip],
        weights: Sequence[float] | None = None,
        version: int = SCORE_VERSION,
        memo: Memo | None = None,
    ) -> None:
        """Scorers that share a `memo` share the styles' analysis too, and the content's notes."""
        if version not in (1, SCORE_VERSION):
            raise InputError(
                f"There is no score version {version}. Use {SCORE_VERSION}, or 1 for release 0.1's."
            )
        self.version, memo = version, memo or Memo()
        self._colour, self._texture, style_flicker = memo.get(
            ("style's features", *styles), weights, lambda: _style_features(styles, weights)
        )
        wave = unit_wave(content)
        self._levels, self._chroma = log_mel(wave), _chroma(wave)
        self._colour_distance = Gaussian.of([self._levels]).distance(self._colour)
        if version == 1:
            return
        self._texture_distance = Gaussian.of([texture(wave)]).distance(self._texture)
        own_flicker = flicker(self._levels)
        self._allowed_flicker = own_flicker + _STYLE_FLICKER_SHARE * max(0.0, style_flicker - own_flicker)
        performance = performance_of(content, memo)
        self._notes, musicality = performance.transcription, performance.musicality
        self._pitchedness = min(max((musicality - _UNPITCHED) / (_PITCHED - _UNPITCHED), 0.0), 1.0)

    def __call__(self, result: Clip) -> Scores:
        wave = unit_wave(result)
        levels = log_mel(wave)
        colour = _gain(levels, self._colour, self._colour_distance)
        # Content past the end of a short result has not survived.
        covered = min(1.0, levels.shape[1] / self._levels.shape[1])
        rhythm, pitch = covered * _rhythm(self._levels, levels), covered * _pitch(self._chroma, _chroma(wave))
        if self.version == 1:
            return Scores(*_rounded(colour, (max(rhythm, 0) + max(pitch, 0)) / 2, rhythm, pitch))

        # An equaliser gains colour alone, and noise loses in texture what it gains in colour.
        style = min(colour, _gain(texture(wave), self._texture, self._texture_distance))
        notes = note_f1(self._notes, transcribe(result))
        added_flicker = math.sqrt(max(0.0, flicker(levels) ** 2 - self._allowed_flicker**2))
        smoothness = 1 / (1 + (added_flicker / _HALF_SMOOTH) ** 2)
        tune = self._pitchedness * (_NOTES_WEIGHT * notes + _PITCH_WEIGHT * max(pitch, 0))
        kept = tune + (1 - self._pitchedness * (_NOTES_WEIGHT + _PITCH_WEIGHT)) * max(rhythm, 0)
        content = kept * (1 - _FLICKER_COST * (1 - smoothness))
        return replace(
            Scores(*_rounded(style, content, rhythm, pitch, notes, smoothness)), score_version=self.version
        )


def pitch_score(content: Clip, result: Clip) -> float:
    """The `pitch` of `Scores`, which needs no style."""
    return _pitch(_chroma(unit_wave(content)), _chroma(unit_wave(result)))


def _style_features(
    styles: Sequence[Clip], weights: Sequence[float] | None
) -> tuple[Gaussian, Gaussian, float]:
    """Their colour, their texture, and the most that one of them flickers."""
    waves = [unit_wave(style) for style in styles]
    levels, textures = [log_mel(wave) for wave in waves], [texture(wave) for wave in waves]
    return Gaussian.of(levels, weights), Gaussian.of(textures, weights), max(map(flicker, levels))


def _gain(features: torch.Tensor, style: Gaussian, content_distance: float) -> float:
    """The share removed of the content's distance to the style."""
    if content_distance <= SAME_SOUND:
        return 0.0
    return 1 - Gaussian.of([features]).distance(style) / content_distance


def _rounded(*values: float) -> list[Any]:
    return [round(value, 4) + 0.0 for value in values]  # adding zero turns -0.0 into 0.0


def _chroma(wave: torch.Tensor) -> torch.Tensor:
    filters = chroma_filters(LEVEL_RATE, _PITCH_STFT.n_fft)
    return torch.cat([filters @ m.square() for m in _PITCH_STFT.magnitude_blocks(wave)], 1)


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
