"""Random music with known notes: recorded and synthetic instruments, in rooms, over noise and drums."""

import csv
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal

from benchmarks.recordings import recording
from timbreworks.audio.level import at_rate_and_rms, at_rms
from timbreworks.audio.read import read_clip
from timbreworks.transcription.network import HOP_SAMPLES, LOWEST_PITCH, PITCHES, SAMPLE_RATE

FRAMES = 192
_SAMPLES = FRAMES * HOP_SAMPLES - 1
_SECONDS = _SAMPLES / SAMPLE_RATE
_OVERSAMPLING = 4  # of the recorded notes, so that linear interpolation can transpose them
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 7), (0, 4, 7, 10), (0, 3, 7, 10), (0, 5, 7), (0, 4, 7, 11), (0, 12))
_STEPS = (0, 0, 1, 1, 2, 2, 2, 2, 3, 4, 5, 7, 9, 12)

Random = np.random.Generator
Instrument = Callable[[np.ndarray], np.ndarray]  # from the MIDI pitch of each sample to a note


def mixture(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A wave at unit RMS, and its labels (2, frames, pitches): a note sounds; a note begins."""
    random = np.random.default_rng(seed)
    wave, labels = np.zeros(_SAMPLES), np.zeros((2, FRAMES, PITCHES), np.float32)
    for _ in range(random.choice([0, 1, 2, 3], p=[0.06, 0.64, 0.24, 0.06])):
        wave += _part(random, labels) * _gain(random, -9, 0)
    if not labels.any() or random.random() < 0.25:
        wave += _drums(random) * _gain(random, -18, 0)
    if random.random() < 0.6:
        wave = _in_a_room(wave, random)
    noise = _equalised(random.standard_normal(_SAMPLES), random, 15)
    wave = _equalised(wave, random, 5) + noise * _gain(random, -70, -14 if labels.any() else 10)
    return at_rms(wave.astype(np.float32), 1.0), labels


def _part(random: Random, labels: np.ndarray) -> np.ndarray:
    is_melody = random.random() < 0.45
    play, low, high = _recorded(random) if random.random() < 0.55 else _synthetic(random, is_melody)
    wave, release = np.zeros(_SAMPLES), random.uniform(0.01, 0.08)
    tuning, expression = random.normal(0, 0.12), random.choice([0, 0.3, 1], p=[0.4, 0.3, 0.3])
    before = None
    for onset, seconds, pitch in (_melody if is_melody else _chords)(random, low, high):
        time = np.arange(round((seconds + 4 * release) * SAMPLE_RATE)) / SAMPLE_RATE
        vibrato = random.uniform(0, 0.7) * np.sin(2 * np.pi * random.uniform(4.5, 7) * time)
        glide = np.clip((before or pitch) - pitch, -3, 3) * np.exp(-time / random.uniform(0.005, 0.04))
        bend = expression * (vibrato * (time / 0.25).clip(max=1) + glide + random.normal(0, 0.12))
        note = play(pitch + tuning + bend * (1 if is_melody else 0.3))
        note *= np.exp(-(time - seconds).clip(min=0) / release) * _gain(random, -9, 0)
        before, first = pitch, round(onset * SAMPLE_RATE)
        kept = note[max(-first, 0) : _SAMPLES - first]
        wave[max(first, 0) :][: len(kept)] += kept
        _label(labels, note, onset, seconds + release, pitch)
    return at_rms(wave, 1.0)


def _label(labels: np.ndarray, note: np.ndarray, onset: float, seconds: float, pitch: int) -> None:
    """A note counts until it is let go, or has died away by 30 dB."""
    blocks = note[: len(note) // HOP_SAMPLES * HOP_SAMPLES].reshape(-1, HOP_SAMPLES)
    power = np.square(blocks).mean(1)
    audible = np.flatnonzero(power >= 1e-3 * power.max())[-1] + 1
    since = np.arange(FRAMES) - onset * SAMPLE_RATE / HOP_SAMPLES
    sounding, beginning = labels[:, :, pitch - LOWEST_PITCH]
    sounding[(since > -0.5) & (since < min(audible, seconds * SAMPLE_RATE / HOP_SAMPLES))] = 1
    np.maximum(beginning, (1.5 - 0.75 * np.abs(since)).clip(0, 1), out=beginning)


def _melody(random: Random, low: int, high: int) -> Iterator[tuple[float, float, int]]:
    """Each note's onset, length and pitch."""
    time, beat, pitch = (
        random.uniform(-0.5, 0.3),
        np.exp(random.uniform(-2.3, -0.9)),
        random.integers(low, high),
    )
    legato = random.choice([0.6, 0.9, 1, 1, 1])
    while time < _SECONDS:
        length = beat * random.choice([1, 1, 1, 2, 2, 3, 6])
        if random.random() > 0.1:
            yield time, length * legato, int(pitch)
        time, pitch = (
            time + length,
            np.clip(pitch + random.choice(_STEPS) * random.choice([-1, 1]), low, high),
        )


def _chords(random: Random, low: int, high: int) -> Iterator[tuple[float, float, int]]:
    """Struck together, strummed or broken."""
    time, beat = random.uniform(-0.8, 0.3), np.exp(random.uniform(-1.6, 0))
    spread, held = random.choice([0.003, 0.003, 0.015, 0.12, 0.25]), random.choice([0.5, 0.9, 1, 1])
    centre, pitches = random.uniform(low, high), []
    while time < _SECONDS:
        if not pitches or random.random() < 0.7:
            root, chord = random.integers(12), _CHORDS[random.integers(len(_CHORDS))]
            fitting = [p for p in range(low, high + 1) if (p - root) % 12 in chord and abs(p - centre) < 17]
            pitches = sorted(random.permutation(fitting)[: random.integers(2, 6)].tolist())
        length = max(beat * random.choice([1, 1, 2]), spread * len(pitches) + 0.1)
        for place, pitch in enumerate(pitches):
            if time + place * spread < _SECONDS:
                yield time + place * spread, (length - place * spread) * held, pitch
        time += length


@functools.cache
def _recorded_notes() -> dict[str, dict[int, np.ndarray]]:
    table, notes = recording("notes/notes.tsv"), {}
    with table.open(newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            wave = at_rate_and_rms(read_clip(table.parent / row["file"]), SAMPLE_RATE, 1.0)
            wave = wave[np.argmax(np.abs(wave) > 0.05 * np.abs(wave).max()) :][: 4 * SAMPLE_RATE]
            wave = scipy.signal.resample_poly(wave / wave[: SAMPLE_RATE // 3].std(), _OVERSAMPLING, 1)
            notes.setdefault(row["instrument"], {})[int(row["midi"])] = wave
    return notes


def _recorded(random: Random) -> tuple[Instrument, int, int]:
    """With the lowest and the highest pitch that it plays. Notes move down, since up would alias."""
    notes = _recorded_notes()[random.choice(sorted(_recorded_notes()))]
    shift = random.choice([0, 0, 2, 5, 9])

    def play(pitches: np.ndarray) -> np.ndarray:
        nearest = min(notes, key=lambda recorded: abs(recorded - shift - pitches[-1] - 0.5))
        places = _OVERSAMPLING * np.cumsum(2 ** ((pitches - nearest) / 12))
        return np.interp(places, np.arange(len(notes[nearest])), notes[nearest], right=0)

    return play, max(min(notes) - shift, 28), max(notes) - shift


def _synthetic(random: Random, is_melody: bool) -> tuple[Instrument, int, int]:
    """Harmonics under random formants: plucked, struck, blown or sung."""
    slope, evens = random.uniform(0.3, 2.8), random.choice([1, 1, 1, 0.15])
    decay = random.choice([0, 1]) * np.exp(random.uniform(-0.7, 2.2))
    attack = random.uniform(0.001, 0.01) if decay else np.exp(random.uniform(-5, -2.5))
    stiffness = random.choice([0, 3e-4]) * bool(decay)
    colours = random.normal(0, 0.45, 25)
    grid = np.linspace(0, SAMPLE_RATE / 2, 22)
    formants, is_sung = random.normal(0, 0.8, len(grid)), is_melody and not decay and random.random() < 0.6

    def play(pitches: np.ndarray) -> np.ndarray:
        hertz, time = (
            440 * 2 ** ((pitches - 69) / 12),
            np.arange(len(pitches), dtype=np.float32) / SAMPLE_RATE,
        )
        orders = np.arange(1, 25)
        ratios = orders * np.sqrt(1 + stiffness * (orders**2 - 1))
        envelope = np.interp(
            ratios * hertz[-1], grid, random.normal(0, 1, len(grid)) if is_sung else formants
        )
        levels = np.exp(envelope + colours[orders]) * np.where(orders % 2, 1, evens) / orders**slope
        phase, note = (2 * np.pi * np.cumsum(hertz) / SAMPLE_RATE).astype(np.float32), np.zeros_like(time)
        for ratio, level in zip(ratios.tolist(), (levels / np.linalg.norm(levels)).tolist(), strict=True):
            if ratio * hertz.max() < SAMPLE_RATE / 2 and level > 1e-3:
                fading = np.exp(np.float32(-decay * ratio**0.5) * time)
                note += level * fading * np.sin(ratio * phase + random.uniform(0, 6.3))
        burst = _gain(random, -50, -12) * np.exp(-time / 0.02) * random.standard_normal(len(time))
        return note * (time / attack).clip(max=1) + burst

    low = int(random.integers(28, 72))
    return play, low, low + 28


def _drums(random: Random) -> np.ndarray:
    time, wave = np.arange(SAMPLE_RATE // 2) / SAMPLE_RATE, np.zeros(_SAMPLES)
    for _ in range(3):
        hit = _equalised(random.standard_normal(len(time)), random, 15)
        if random.random() < 0.4:  # a membrane, whose pitch falls
            hit = 0.1 * hit + np.sin(2 * np.pi * random.uniform(50, 220) * time**0.8 / 1.5)
        hit *= np.exp(-time * random.uniform(15, 90))
        for first in random.integers(0, _SAMPLES, random.integers(2, 12)):
            wave[first : first + len(hit)] += hit[: _SAMPLES - first] * _gain(random, -10, 0)
    return at_rms(wave, 1.0)


def _in_a_room(wave: np.ndarray, random: Random) -> np.ndarray:
    time = np.arange(SAMPLE_RATE) / SAMPLE_RATE
    response = random.standard_normal(len(time)) * 1e-3 ** (time / random.uniform(0.2, 2)) * (time > 0.005)
    response *= _gain(random, -18, 2) / np.linalg.norm(response)
    return wave + scipy.signal.fftconvolve(wave, response)[: len(wave)]


def _equalised(wave: np.ndarray, random: Random, spread_db: float) -> np.ndarray:
    """Each octave at a random gain, and the whole at unit RMS."""
    spectrum = np.fft.rfft(wave, len(wave) + 1)
    octaves = np.log2(np.linspace(1 / 256, 1, len(spectrum)))
    gains = 10 ** (np.interp(octaves, np.arange(-8, 1), random.normal(0, spread_db, 9)) / 20)
    return at_rms(np.fft.irfft(spectrum * gains, len(wave) + 1)[: len(wave)], 1.0)


def _gain(random: Random, low_db: float, high_db: float) -> float:
    return 10 ** (random.uniform(low_db, high_db) / 20)
