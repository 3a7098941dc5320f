"""The causal model's input features: pitch, loudness, and whether one voice is playing."""

import math
from dataclasses import dataclass

import torch
from torch import nn

from timbreworks.models.harmonic.pitch import PitchTracker
from timbreworks.models.harmonic.recurrences import State, delayed, framed, running_mean, running_peak

_SILENT_DB = -200.0
_PEAK_FALL_DB = 2.0  # a second
_VOICED = (0.5, 0.75)  # periodicities, for none and for all of the synthesiser
_JUMP_COST = 0.15  # of periodicity, in the first frame of a leap: it may be the tracker's slip
# A chord is often as periodic as a voice for a moment, at a low common period, but not for long.
_CHORD = (0.15, 0.24)  # of the mean aperiodicity, in which low pitches count up to tenfold
_MOST_APERIODIC, _LOW_PITCHES = 0.35, (38.0, 45.0)
# The short mean finds a chord soon, and the long one keeps it a chord as it decays to its bass.
_CHORD_SECONDS = {"aperiodicity": 0.3, "lasting_aperiodicity": 2.0}


@dataclass(frozen=True)
class Analysis:
    """Each is (batch, frames)."""

    hertz: torch.Tensor
    hertz_before: torch.Tensor  # of the previous frame
    leap: torch.Tensor  # semitones from that, up or down
    periodicity: torch.Tensor
    level: torch.Tensor  # RMS
    loudness: torch.Tensor  # in dB under the recent peak, so that the recording's own level does not matter
    rise: torch.Tensor  # dB since the previous frame
    voiced: torch.Tensor  # from 0 to 1
    solo: torch.Tensor  # `voiced`, but 0 in chords


class Analyser(nn.Module):
    """A frame describes the moment `latency` samples before the newest of its input."""

    window: torch.Tensor

    def __init__(self, sample_rate: int, hop_samples: int, latency: int) -> None:
        super().__init__()
        self._hop, self._frame_seconds = hop_samples, hop_samples / sample_rate
        self.tracker = PitchTracker(sample_rate, hop_samples)
        window = torch.hann_window(2 * latency + 2, periodic=False)[1:-1]
        self.register_buffer("window", window / window.sum(), persistent=False)
        self.span = max(self.tracker.span, len(window))  # samples that one frame needs
        self.state_sizes = {
            "hertz": 1,
            "decibels": 1,
            "peak": 1,
            "aperiodicity": 2,
            "lasting_aperiodicity": 2,
        }

    def forward(self, wave: torch.Tensor, state: State) -> Analysis:
        """`wave` is (batch, span + (frames - 1) * hop). The state is brought up to date."""
        hertz, periodicity = self.tracker(wave[:, self.span - self.tracker.span :])
        frames = framed(wave[:, self.span - len(self.window) :], len(self.window), self._hop)
        centred = frames - frames[..., :1]  # exact for a constant offset, which is then silence
        centred = centred - centred @ self.window[:, None]
        power = (centred * centred) @ self.window
        decibels = power.clamp(min=10 ** (_SILENT_DB / 10)).log() * (10 / math.log(10)) - _SILENT_DB
        peak = running_peak(decibels, state, "peak", _PEAK_FALL_DB * self._frame_seconds)
        rise = decibels - delayed(decibels, state, "decibels")

        before = delayed(hertz, state, "hertz").clamp(min=1)
        leap = (hertz / before).log().abs() * (12 / math.log(2))
        voiced = ramp(periodicity - _JUMP_COST * ramp(leap, 1, 3), *_VOICED)
        level = power.sqrt()
        low = 1 - ramp(pitch_of(hertz), *_LOW_PITCHES)
        aperiodicity = (1 - periodicity).clamp(max=_MOST_APERIODIC) * (1 + 9 * low * low)
        weighted = torch.stack([aperiodicity * level, level], -1)
        means = torch.stack(
            [
                running_mean(weighted, state, name, math.exp(-self._frame_seconds / seconds))
                for name, seconds in _CHORD_SECONDS.items()
            ]
        )
        # A note's first frames are aperiodic. The peak's share keeps them from passing for a chord.
        floor = ((peak + _SILENT_DB - 20) * (math.log(10) / 20)).exp()
        solo = voiced * (1 - ramp((means[..., 0] / (means[..., 1] + floor)).amax(0), *_CHORD))
        return Analysis(hertz, before, leap, periodicity, level, decibels - peak, rise, voiced, solo)

    def with_peak(self, state: State, level: float) -> State:
        """As if audio of this RMS had just passed."""
        return state | {"peak": state["peak"] + (20 * math.log10(level) - _SILENT_DB)}


def pitch_of(hertz: torch.Tensor) -> torch.Tensor:
    """As a MIDI number."""
    return hertz.log() * (12 / math.log(2)) + (69 - 12 * math.log2(440))


def ramp(values: torch.Tensor, low: float, high: float) -> torch.Tensor:
    """0 up to `low`, and 1 from `high`."""
    return ((values - low) / (high - low)).clamp(0, 1)
