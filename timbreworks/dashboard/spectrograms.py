"""A file's spectrogram as a bare picture. All have the same axes, so they can be held side by side."""

import io
from pathlib import Path

import numpy as np

from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError

_RATE, _N_FFT = 22050, 1024
_ROWS, _COLUMNS = 144, 640
_MIN_HZ = 62.5  # players.css places its ticks from here to half the rate
_RANGE_DB = 70


def spectrogram_png(path: Path) -> bytes:
    """Blank for silence and for a damaged file, of which the player speaks."""
    from matplotlib.image import imsave

    try:
        levels = _levels_db(read_clip(path).at_rate(_RATE))
    except InputError:
        levels = np.full((1, 1), -_RANGE_DB)
    picture = io.BytesIO()
    imsave(picture, levels, vmin=-_RANGE_DB, vmax=0, cmap="magma", origin="lower", format="png")
    return picture.getvalue()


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
