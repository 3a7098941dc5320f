"""Spectrograms and pitch tracks as bare pictures. All have the same axes, so they can be held together."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, rms
from timbreworks.audio.read import read_clip
from timbreworks.audio.stream import Stream
from timbreworks.errors import InputError

PitchRole = Literal["original", "result"]
_RATE, _N_FFT = 22050, 1024
_ROWS, _COLUMNS = 144, 640
_MIN_HZ = 62.5  # players.css places its ticks from here to half the rate
_RANGE_DB = 70
_PITCH_STROKES = {"original": (("#000", 6), ("#22d3ee", 4)), "result": (("#000", 2.5), ("#fff", 1.5))}
_LEAP_SEMITONES = 1.5  # between two frames that no line joins
_FINE_PITCH_SECONDS = 30  # a longer clip has more frames than a picture has columns


def spectrogram_png(audio: Path | Clip) -> bytes:
    """Blank for silence and for a damaged file, of which the player speaks."""
    from matplotlib.image import imsave

    levels = np.full((1, 1), -_RANGE_DB)
    with suppress(InputError):
        if (samples := (audio if isinstance(audio, Clip) else read_clip(audio)).at_rate(_RATE)).any():
            levels = _levels_db(samples)
    picture = io.BytesIO()
    imsave(picture, levels, vmin=-_RANGE_DB, vmax=0, cmap="magma", origin="lower", format="png")
    return picture.getvalue()


def pitch_svg(path: Path, role: PitchRole) -> bytes:
    """A file's pitch track, to lie over a spectrogram. An original's is the wider, so that both show."""
    from timbreworks.audio.pitch import pitch_track  # it loads torch

    track = np.full(2, np.nan)
    with suppress(InputError):
        clip = read_clip(path)
        level = Clip(clip.samples * (WORKING_RMS / rms(clip.samples)), clip.sample_rate)
        track = pitch_track(Stream.of(level), every=1 + int(clip.seconds // _FINE_PITCH_SECONDS))
    octaves = (track - 69) / 12 + np.log2(440 / _MIN_HZ)
    heights = _ROWS * (1 - octaves / np.log2(_RATE / 2 / _MIN_HZ))
    goes_on = np.abs(np.diff(track, prepend=np.nan)) < _LEAP_SEMITONES
    line = "".join(
        f"{'L' if is_joined else 'M'}{x:.1f} {y:.1f}"
        for x, y, is_joined in zip(np.linspace(0, _COLUMNS, len(track)), heights, goes_on, strict=True)
        if np.isfinite(y)
    )
    strokes = "".join(
        f'<path d="{line}" stroke="{colour}" stroke-width="{width}" vector-effect="non-scaling-stroke"/>'
        for colour, width in _PITCH_STROKES[role]
    )
    frame = f'viewBox="0 0 {_COLUMNS} {_ROWS}" preserveAspectRatio="none" fill="none" stroke-linejoin="round"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>{strokes}</svg>'.encode()


def _levels_db(samples: np.ndarray) -> np.ndarray:
    """(rows, columns) on a logarithmic axis, with a peak of 0. Frames overlap, so no click goes unseen."""
    frames_per_column = 1 + 2 * len(samples) // (_N_FFT * _COLUMNS)
    starts = np.linspace(0, len(samples) - 1, _COLUMNS * frames_per_column).astype(int)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, _N_FFT // 2), _N_FFT)
    window = np.hanning(_N_FFT)
    columns = [np.abs(np.fft.rfft(frames[some] * window)).max(0) for some in starts.reshape(_COLUMNS, -1)]
    first_bins = np.geomspace(_MIN_HZ * _N_FFT / _RATE, _N_FFT / 2, _ROWS, endpoint=False).round()
    bands = np.maximum.reduceat(np.array(columns).T, first_bins.astype(int))
    return 20 * np.log10(bands / bands.max() + 1e-9)
