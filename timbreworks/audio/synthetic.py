"""Simple synthetic instruments, so that the demo and the tests need no recordings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.tuning import hertz_of
from timbreworks.audio.write import write_clip

SAMPLE_RATE = 22050
# Each instrument's partials as (frequency ratio, level), its decay per second, and its share of noise.
_VOICES: dict[str, tuple[list[tuple[float, float]], float, float]] = {
    "flute": ([(1, 1.0), (2, 0.3), (3, 0.08)], 0.3, 0.02),
    "reed": ([(n, 1 / n**0.7) for n in range(1, 24, 2)], 0.5, 0.01),
    "bell": ([(1, 0.6), (2.76, 1.0), (5.4, 0.7), (8.93, 0.5), (13.3, 0.3)], 5.0, 0.003),
    "drum": ([(0.25, 1.0), (0.4, 0.4)], 16.0, 0.8),
}
INSTRUMENTS = tuple(_VOICES)
_VIBRATO_HZ, _VIBRATO_SEMITONES, _GLIDE_SECONDS = 5.3, 0.16, 0.025


def melody(instrument: str, pitches: Sequence[float], beats: Sequence[float], seed: int = 0) -> Clip:
    """MIDI pitches, each lasting its number of quarter seconds."""
    random = np.random.default_rng(seed)
    notes = [_note(instrument, pitch, count / 4, random) for pitch, count in zip(pitches, beats, strict=True)]
    samples = np.concatenate(notes)
    samples += 3e-4 * random.standard_normal(len(samples))  # a room is never silent
    return Clip((0.5 * samples / np.abs(samples).max()).astype(np.float32), SAMPLE_RATE, instrument)


def sung(notes: Sequence[tuple[float, float]]) -> Clip:
    """A legato voice, for notes as (MIDI pitch, seconds). Long notes swell and take a vibrato."""
    pitches, lengths = np.transpose(notes)
    ends = np.cumsum(lengths)
    time = np.arange(round(ends[-1] * SAMPLE_RATE)) / SAMPLE_RATE
    note = np.searchsorted(ends, time, side="right").clip(max=len(ends) - 1)
    left = ends[note] - time
    age = lengths[note] - left
    glide = np.diff(pitches, prepend=pitches[0])[note] * (1 - age / _GLIDE_SECONDS).clip(min=0)
    vibrato = _VIBRATO_SEMITONES * ((age - 0.15) / 0.3).clip(0, 1) * np.sin(2 * np.pi * _VIBRATO_HZ * time)
    turns = np.cumsum(440 * 2 ** ((pitches[note] - glide + vibrato - 69) / 12)) / SAMPLE_RATE % 1
    tone = sum(np.sin(np.float32(2 * np.pi * number * turns)) / number**1.5 for number in range(1, 9))
    joins = 0.3 + 0.7 * np.minimum(age / 0.04, left / 0.06).clip(max=1)
    swell = 0.8 + 0.2 * np.sin(np.pi * age / lengths[note])
    fades = np.minimum(time / 0.03, (ends[-1] - time) / 0.6).clip(0, 1)
    return Clip((0.2 * tone * joins * swell * fades).astype(np.float32), SAMPLE_RATE, "voice")


def random_melody(instrument: str, notes: int, seed: int) -> Clip:
    random = np.random.default_rng([seed, INSTRUMENTS.index(instrument)])
    return melody(
        instrument, random.integers(55, 76, notes).tolist(), random.integers(1, 3, notes).tolist(), seed
    )


def write_corpus(folder: Path, clips_per_class: int) -> Path:
    """A class folder of short melodies for each instrument."""
    for instrument in INSTRUMENTS:
        for seed in range(clips_per_class):
            write_clip(folder / instrument / f"{seed:02d}.wav", random_melody(instrument, 4, seed))
    return folder


def _note(instrument: str, pitch: float, seconds: float, random: np.random.Generator) -> np.ndarray:
    partials, decay, noise = _VOICES[instrument]
    time = np.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    hertz = hertz_of(pitch)
    sound = noise * random.standard_normal(len(time))
    for ratio, level in partials:
        if hertz * ratio < SAMPLE_RATE / 2:
            sound += level * np.sin(2 * np.pi * (hertz * ratio * time + random.random()))
    edges = np.minimum(time / 0.01, (0.9 * seconds - time) / 0.04).clip(0, 1)
    return sound * edges * np.exp(-decay * time) * random.uniform(0.6, 1)
