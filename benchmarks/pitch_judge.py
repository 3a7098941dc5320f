"""Pitch by librosa's YIN, which shares no code with the tracker that the product uses."""

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.numba_cache import guarded_librosa

_RATE, _HOP = 22050, 128
_AGREEING_SHARE = 0.5


def track(clip: Clip, lowest_hz: float = 50.0, window: int = 2048) -> np.ndarray:
    """The MIDI pitch of each frame."""
    wave = clip.at_rate(_RATE)
    with guarded_librosa() as librosa:
        hertz = librosa.yin(wave, fmin=lowest_hz, fmax=4200, sr=_RATE, frame_length=window, hop_length=_HOP)
    return 69 + 12 * np.log2(hertz / 440)


def heard_pitches(clip: Clip, notes: int) -> list[float | None]:
    """For notes of equal length: the median over the middle of each, or None where its frames disagree."""
    pitches: list[float | None] = []
    for frames in np.array_split(track(clip), notes):
        middle = frames[len(frames) // 4 : 3 * len(frames) // 4]
        median = float(np.quantile(middle, 0.5, method="lower"))
        agreeing = np.abs((middle - median + 6) % 12 - 6) < 0.5
        pitches.append(median if agreeing.mean() > _AGREEING_SHARE else None)
    return pitches


def is_kept(heard: float | None, wanted: float, octaves: int = 1) -> bool:
    """Within 50 cents, and so many octaves either way."""
    shifts = range(-12 * octaves, 12 * octaves + 1, 12)
    return heard is not None and any(abs(heard - wanted - shift) <= 0.5 for shift in shifts)
