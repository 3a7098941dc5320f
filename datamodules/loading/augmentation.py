"""Random changes to a training segment: of its pitch, and of its colour."""

import numpy as np
import scipy.fft

from timbreworks.audio.clip import resample

_KNOTS_HZ = 40 * 2 ** (np.arange(30) / 3)
_VIBRATO_HZ = (3.0, 8.0)
_NOISE_DB = (-70.0, -20.0)
_OVERDRIVEN_SHARE = 0.8
_OVERSAMPLING = 4
_FADE_SECONDS = 0.01


def pitch_curve(
    samples: int, sample_rate: int, transpose: float, bend: float, random: np.random.Generator
) -> np.ndarray:
    """Semitones for each sample: a transposition, and at times a glide or a vibrato of up to `bend`."""
    # Mostly small, since resampling moves the instrument's resonances too.
    shift, glide, depth = (u * abs(u) for u in random.uniform(-1, 1, 3))
    glides, trembles = random.random(2) < 0.25
    turns = random.uniform(*_VIBRATO_HZ) * np.arange(samples, dtype=np.float32) / sample_rate
    vibrato = np.sin(np.float32(2 * np.pi) * (turns + random.random()))
    ramp = np.linspace(-1, 1, samples, dtype=np.float32)
    return transpose * shift + bend * (glides * glide * ramp + trembles * depth / 2 * vibrato)


def warped(samples: np.ndarray, semitones: np.ndarray, place: float) -> np.ndarray:
    """One sample for each of `semitones`, read at that changed speed from `place` in [0, 1) of the way.

    The interpolation is linear, so give it oversampled audio.
    """
    positions = np.cumsum(np.exp2(semitones / 12), dtype=np.float64)
    # A clip's start is where a note begins, so some segments open before it.
    lead = positions[-1] / 4
    positions += place * max(len(samples) - positions[-1] + lead, lead) - lead
    first, last = max(0, int(positions[0])), min(len(samples), int(positions[-1]) + 2)
    return np.interp(positions, np.arange(first, last), samples[first:last], 0, 0).astype(np.float32)


def detuned(
    samples: np.ndarray, sample_rate: int, semitones: float, random: np.random.Generator
) -> np.ndarray:
    """A quarter to a half of the samples out of tune by up to `semitones` (Mor and others, section 3.2).

    That part is read at another speed. Its first half keeps time with its start and its second with its end,
    so nothing outside it moves.
    """
    length = round(random.uniform(0.25, 0.5) * len(samples))
    first, speed = random.integers(len(samples) - length + 1), 2 ** (random.uniform(-1, 1) * semitones / 12)
    if not semitones:
        return samples
    fine, offsets = resample(samples, sample_rate, _OVERSAMPLING * sample_rate), np.arange(length)
    early, late = (
        np.interp(_OVERSAMPLING * (first + anchor + speed * (offsets - anchor)), np.arange(len(fine)), fine)
        for anchor in (0, length)
    )
    fade = (0.5 + (offsets - length / 2) / (_FADE_SECONDS * sample_rate)).clip(0, 1)
    changed = samples.copy()
    changed[first : first + length] = early + fade * (late - early)
    return changed


def recoloured(
    samples: np.ndarray, sample_rate: int, range_db: float, random: np.random.Generator
) -> np.ndarray:
    """The same notes at the same level, through a random overdrive and equaliser, over random noise."""
    if not range_db:
        return samples
    if random.random() < _OVERDRIVEN_SHARE:
        samples = _overdriven(samples, random)
    length = scipy.fft.next_fast_len(len(samples) + sample_rate // 20, real=True)  # room for it to ring
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)
    octaves = np.log2(_KNOTS_HZ / 2 ** random.uniform(7, 11)).clip(0)
    decibels = range_db * (random.uniform(-1, 1, len(_KNOTS_HZ)) + random.uniform(-1.5, 0.7) * octaves)
    spectrum = scipy.fft.rfft(samples, length) * np.interp(hertz, _KNOTS_HZ, 10 ** (decibels / 20))
    noise = random.standard_normal(2 * len(hertz), np.float32).view(np.complex64)
    noise *= (1 + hertz / 100) ** -random.random()
    noise *= 10 ** (random.uniform(*_NOISE_DB) / 20) * _size(spectrum) / _size(noise)
    changed = scipy.fft.irfft((spectrum + noise).astype(np.complex64), length)[: len(samples)]
    return changed * np.float32(_size(samples) / _size(changed))


def _overdriven(samples: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Other instruments have harmonics that this one lacks, and an equaliser cannot add them."""
    drive, bias, amount = 10 ** random.uniform(0, 1.3), random.uniform(-0.5, 0.5), random.uniform(0, 2)
    shaped = np.tanh(drive * (samples / (np.abs(samples).max() + 1e-12) + bias))
    shaped -= shaped.mean()
    return samples + shaped * (amount * _size(samples) / _size(shaped))


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(np.abs(values)).sum())) + 1e-12
