"""Measures that share no features with `score`, or with the way that frames are matched."""

import functools

import numpy as np
import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import guarded_librosa
from timbreworks.audio.level import at_rms
from timbreworks.models import auditory

_RATE, _HOP = 16000, 256
_STEADY_SEMITONES = 0.3


def auditory_gain(result: Clip, content: Clip, style: Clip) -> float:
    """The share of the distance to the style removed, over the classes of McDermott's statistics."""
    left, whole = (
        np.array(
            [
                float((_statistics(clip)[name] - _statistics(style)[name]).norm())
                for name in auditory.STATISTICS
            ]
        )
        for clip in (result, content)
    )
    return float(1 - np.mean(left / whole))


def pitch_agreement(result: Clip, content: Clip) -> tuple[int, int]:
    """Loud frames of steady YIN pitch: those kept within 50 cents in any octave, and all of them."""
    (wanted, loud), (found, _) = _track(content), _track(result)
    frames = min(len(wanted), len(found))
    steady = (loud & (np.abs(np.gradient(wanted)) < _STEADY_SEMITONES))[:frames]
    off = (found[:frames] - wanted[:frames] + 6) % 12 - 6
    return int((np.abs(off[steady]) < 0.5).sum()), int(steady.sum())


@functools.lru_cache(maxsize=64)
def _statistics(clip: Clip) -> dict[str, torch.Tensor]:
    return auditory.AuditoryModel()(torch.from_numpy(at_rms(clip.at_rate(auditory.SAMPLE_RATE), 0.1)))


@functools.lru_cache(maxsize=64)
def _track(clip: Clip) -> tuple[np.ndarray, np.ndarray]:
    wave = clip.at_rate(_RATE)
    with guarded_librosa() as librosa:
        hertz = librosa.yin(wave, fmin=65, fmax=2000, sr=_RATE, frame_length=1024, hop_length=_HOP)
        level = librosa.feature.rms(y=wave, frame_length=1024, hop_length=_HOP)[0]
    return 12 * np.log2(hertz), level > 0.1 * level.max()
