"""The single notes of ten instruments: at any pitch, bent, and in melodies."""

import csv
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.recordings import recording
from timbreworks.audio.clip import Clip, fit_length, resample
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms, at_rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip

RATE = 22050
_RELEASE_SECONDS = 0.02


@functools.cache
def notes_of(instrument: str) -> dict[int, Clip]:
    """By sounding MIDI pitch, at one rate and one level."""
    table = recording("notes/notes.tsv")
    with table.open(newline="") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["instrument"] == instrument]
    return {
        int(row["midi"]): Clip(
            at_rate_and_rms(read_clip(table.parent / row["file"]), RATE, WORKING_RMS), RATE
        )
        for row in rows
    }


def instruments() -> list[str]:
    return sorted(path.name for path in recording("notes").iterdir() if path.is_dir())


def note_at(instrument: str, pitch: int, seconds: float) -> Clip:
    """The start of the nearest recorded note, resampled to the pitch as a sampler would."""
    nearest = min(notes_of(instrument), key=lambda recorded: abs(recorded - pitch))
    samples = resample(
        notes_of(instrument)[nearest].samples, round(RATE * 2 ** ((pitch - nearest) / 12)), RATE
    )
    onset = int(np.argmax(np.abs(samples) > 0.02 * np.abs(samples).max()))
    samples = fit_length(samples[onset:], round(seconds * RATE))
    release = (np.arange(len(samples))[::-1] / (_RELEASE_SECONDS * RATE)).clip(max=1).astype(np.float32)
    return Clip(at_rms(samples * release, WORKING_RMS), RATE)


def joined(clips: Sequence[Clip]) -> Clip:
    return Clip(np.concatenate([clip.samples for clip in clips]), clips[0].sample_rate)


def melody(instrument: str, pitches: Sequence[int], seconds: Sequence[float]) -> Clip:
    return joined(
        [note_at(instrument, pitch, length) for pitch, length in zip(pitches, seconds, strict=True)]
    )


def shared_pitches(names: Sequence[str]) -> range:
    """Those that all the instruments have, within the three octaves from C3."""
    low, high = max(min(notes_of(name)) for name in names), min(max(notes_of(name)) for name in names)
    return range(max(low, 48), min(high, 84) + 1)


def write_melodies(folder: Path, names: Sequence[str], count: int = 30, notes: int = 16) -> Path:
    """A sub-folder of random melodies for each instrument. No two instruments play the same one."""
    for number, name in enumerate(names):
        random = np.random.default_rng([1, number])
        for take in range(count):
            pitches, seconds = random.choice(shared_pitches(names), notes), random.uniform(0.25, 0.75, notes)
            write_clip(folder / name / f"{take:02d}.wav", melody(name, pitches.tolist(), seconds.tolist()))
    return folder
