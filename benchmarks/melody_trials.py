"""Melodies for a translator of two instruments, and how its answers are judged, note by note.

Every third recording of an instrument is held out: the translator never hears it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import periodogram

from benchmarks.judges import encoder_gain
from benchmarks.notes import RATE, joined, note_at, notes_of, shared_pitches
from benchmarks.pitch_judge import heard_pitches, is_kept
from lightning_modules.translator.domain_classifiers import PredictDomain
from timbreworks.audio.clip import Clip, fit_length, resample
from timbreworks.audio.level import rms
from timbreworks.audio.tuning import hertz_of
from timbreworks.audio.write import write_clip

NOTE_SECONDS = 0.5
_NOTES, _TRAINING_MELODIES = 16, 30
_PARTIAL_HZ, _PARTIAL_SHARE = 8.0, 0.012  # half a partial's width: the window's own, and for mistuning
_AUDIBLE = 0.1  # of the melody's level. The judges ignore level, so a fainter note fails outright


@dataclass(frozen=True)
class Trial:
    pitches: list[int]
    content: Clip  # on the source's held-out recordings
    styles: list[Clip]  # the melody backwards, on the target's training recordings and on its held-out ones


@dataclass(frozen=True)
class Figures:
    notes: int
    kept: float  # the share of notes at their pitch, in their octave
    heard: list[float]  # as the target, by each listener
    noise_db: float  # of the median note
    encoder_gains: list[float]  # towards each style


def played(name: str, pitches: Sequence[int], held_out: bool, seconds: Sequence[float] = ()) -> Clip:
    """Each note is the nearest of the held-out recordings, or of the others, resampled as a sampler would."""
    recordings = [
        pitch for number, pitch in enumerate(sorted(notes_of(name))) if (number % 3 == 1) == held_out
    ]
    notes = []
    for pitch, length in zip(pitches, seconds or [NOTE_SECONDS] * len(pitches), strict=True):
        nearest = min(recordings, key=lambda recorded: abs(recorded - pitch))
        speed = 2 ** ((pitch - nearest) / 12)
        samples = resample(note_at(name, nearest, length * speed).samples, round(RATE * speed), RATE)
        notes.append(Clip(fit_length(samples, round(length * RATE)), RATE))
    return joined(notes)


def write_training_melodies(folder: Path, names: Sequence[str]) -> Path:
    """A sub-folder for each instrument. No two instruments play the same melody."""
    for number, name in enumerate(names):
        random = np.random.default_rng([1, number])
        for take in range(_TRAINING_MELODIES):
            pitches, seconds = (
                random.choice(shared_pitches(names), _NOTES),
                random.uniform(0.25, 0.75, _NOTES),
            )
            write_clip(
                folder / name / f"{take:02d}.wav", played(name, pitches.tolist(), False, seconds.tolist())
            )
    return folder


def unseen_trials(source: str, target: str, count: int) -> list[Trial]:
    random = np.random.default_rng([2, source < target])
    return [
        Trial(tune, played(source, tune, True), [played(target, tune[::-1], held) for held in (False, True)])
        for tune in random.choice(shared_pitches([source, target]), (count, _NOTES)).tolist()
    ]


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
    method: Callable[[Trial], Clip], trials: Sequence[Trial], target: str, listeners: Sequence[PredictDomain]
) -> Figures:
    rows, noises, gains = [], [], []
    for trial in trials:
        result = method(trial)
        gains.append([encoder_gain(result, trial.content, style) for style in trial.styles])
        for note, heard, pitch in zip(
            each_note(result), heard_pitches(result, _NOTES), trial.pitches, strict=True
        ):
            noises.append(noise_db(note, pitch))
            named = (listener(note) == target for listener in listeners)
            is_audible = rms(note.samples) > _AUDIBLE * rms(result.samples)
            rows.append([is_audible and passed for passed in (is_kept(heard, pitch, 0), *named)])
    kept, *heard_as = np.mean(rows, axis=0).tolist()
    return Figures(len(rows), kept, heard_as, float(np.median(noises)), np.mean(gains, axis=0).tolist())
