"""How much of a recording lies outside an instrument's range, and which shift by octaves would help."""

import numpy as np

from timbreworks.audio.pitch import note_name
from timbreworks.models.harmonic.model import MOST_OCTAVES
from timbreworks.progress import log

_STEPS = 10  # to a semitone
_PITCHES = np.arange(160 * _STEPS) / _STEPS
_MARGIN = 1.0  # semitones
_STRAY_SHARE = 0.05  # so much may be the tracker's slips


class PitchCounts:
    """A histogram, so that it takes the same memory for any length."""

    def __init__(self) -> None:
        self._frames = np.zeros(len(_PITCHES))

    def add(self, pitches: np.ndarray, frames: np.ndarray) -> None:
        np.add.at(self._frames, (pitches * _STEPS).round().astype(int).clip(0, len(_PITCHES) - 1), frames)

    def share_outside(self, pitch_range: tuple[float, float], octaves: int = 0) -> float:
        pitches, (low, high) = _PITCHES + 12 * octaves, pitch_range
        is_outside = (pitches < low - _MARGIN) | (pitches > high + _MARGIN)
        return round(float(self._frames[is_outside].sum() / max(self._frames.sum(), 1)), 4)

    def report(self, name: str, pitch_range: tuple[float, float] | None, octaves: int | None) -> float:
        """The share out of range, with a warning if it is large. `octaves` is None where it cannot be set."""
        share = self.share_outside(pitch_range) if pitch_range else 0.0
        if not pitch_range or share <= _STRAY_SHARE:
            return share
        remedy = "Transpose it, or train on a wider range."
        if octaves is not None:
            choices = sorted(range(-MOST_OCTAVES, MOST_OCTAVES + 1), key=lambda choice: abs(choice - octaves))
            best = min(
                choices,
                key=lambda choice: max(self.share_outside(pitch_range, choice - octaves), _STRAY_SHARE),
            )
            if (left := self.share_outside(pitch_range, best - octaves)) < share / 2:
                remedy = f"With octaves={best}, {left:.0%} would lie outside that range."
        span = np.quantile(_PITCHES, [0.02, 0.98], weights=self._frames, method="inverted_cdf")
        log.warning(
            "%.0f%% of the pitched sound of %s lies outside the training range of %s to %s; it spans "
            "%s to %s. Those notes sound less like the instrument. %s",
            100 * share,
            name,
            *map(note_name, (*pitch_range, *span)),
            remedy,
        )
        return share
