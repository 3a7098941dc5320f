"""Unseen melodies for a translator of two instruments, and how its answers are judged, note by note."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import periodogram

from benchmarks.notes import melody, shared_pitches
from benchmarks.pitch_judge import heard_pitches, is_kept
from lightning_modules.translator.domain_classifiers import PredictDomain
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import rms
from timbreworks.audio.tuning import hertz_of

NOTE_SECONDS = 0.5
_NOTES = 16
_PARTIAL_HZ, _PARTIAL_SHARE = 8.0, 0.012  # half a partial's width: the window's own, and for mistuning
_AUDIBLE = 0.1  # of the melody's level. The judges ignore level, so a fainter note fails outright


@dataclass(frozen=True)
class Figures:
    notes: int
    kept: float  # shares of the notes
    kept_in_octave: float
    heard: list[float]  # as the target, by each listener
    noise_db: float  # of the median note


def unseen_melodies(name: str, names: Sequence[str], count: int) -> Iterator[tuple[Clip, list[int]]]:
    random = np.random.default_rng([2, names.index(name)])
    for _ in range(count):
        pitches = random.choice(shared_pitches(names), _NOTES).tolist()
        yield melody(name, pitches, [NOTE_SECONDS] * _NOTES), pitches


def each_note(clip: Clip) -> list[Clip]:
    return [Clip(samples, clip.sample_rate) for samples in np.array_split(clip.samples, _NOTES)]


def noise_db(note: Clip, pitch: int) -> float:
    """The share of a note's power, after its attack, that lies away from the harmonics of its pitch."""
    held = note.samples[len(note.samples) // 8 :]
    hertz, power = periodogram(held, note.sample_rate, "hann")
    fundamental = hertz_of(pitch)
    nearest = np.round(hertz / fundamental).clip(min=1) * fundamental
    is_away = np.abs(hertz - nearest) >= _PARTIAL_HZ + _PARTIAL_SHARE * hertz
    return float(10 * np.log10(power[is_away].sum() / power.sum()))


def melody_figures(
    method: Callable[[Clip], Clip],
    melodies: Iterator[tuple[Clip, list[int]]],
    target: str,
    listeners: Sequence[PredictDomain],
) -> Figures:
    rows, noises = [], []
    for content, pitches in melodies:
        result = method(content)
        for note, heard, pitch in zip(each_note(result), heard_pitches(result, _NOTES), pitches, strict=True):
            noises.append(noise_db(note, pitch))
            named = (listener(note) == target for listener in listeners)
            is_audible = rms(note.samples) > _AUDIBLE * rms(result.samples)
            rows.append(
                [
                    is_audible and passed
                    for passed in (is_kept(heard, pitch), is_kept(heard, pitch, 0), *named)
                ]
            )
    kept, in_octave, *heard_as = np.mean(rows, axis=0).tolist()
    return Figures(len(rows), kept, in_octave, heard_as, float(np.median(noises)))
