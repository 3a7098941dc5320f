"""Fitting clips of any length to a model's fixed segment."""

import numpy as np

from timbreworks.audio.clip import fit_length
from timbreworks.audio.level import WORKING_RMS, at_rms

SOUNDING = 1e-3  # of the peak


def sounding_span(samples: np.ndarray) -> slice | None:
    """Without the silence at both ends. None where all is silence."""
    size = np.abs(samples)
    sounds = size > SOUNDING * size.max()
    first = int(sounds.argmax())
    return slice(first, len(sounds) - int(sounds[::-1].argmax())) if sounds[first] else None


def tidied(samples: np.ndarray) -> np.ndarray:
    """Without the silence at both ends, and at one fixed level."""
    span = sounding_span(samples)
    return at_rms(samples[span], WORKING_RMS) if span else samples


def segment(samples: np.ndarray, start: int, length: int, loop: bool) -> np.ndarray:
    """`length` samples from `start` on. Past the clip's end comes its beginning again, or silence."""
    part = samples[start : start + length]
    if loop and len(part) < length:
        rounds, rest = divmod(length - len(part), len(samples))
        return np.concatenate([part, *[samples] * rounds, samples[:rest]])
    return fit_length(part, length)


def covering_starts(samples: int, length: int) -> list[int]:
    """Starts of segments that overlap by about half and together cover the clip."""
    spare = max(0, samples - length)
    return [round(start) for start in np.linspace(0, spare, 1 + round(2 * spare / length + 0.4))]
