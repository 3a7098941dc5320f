"""Matrices that regroup STFT bins: mel bands, pitch classes and a logarithmic frequency axis."""

import functools
import importlib.metadata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

import numpy as np
import torch

from timbreworks.errors import TimbreworksError
from timbreworks.files import cache_folder, whole_file
from timbreworks.numba_cache import first_call


@contextmanager
def guarded_librosa() -> Iterator[ModuleType]:
    """Use librosa through this only: it compiles with numba."""
    with first_call("librosa's kernels"):
        import librosa

        yield librosa


def mel_filters(sample_rate: int, n_fft: int, bands: int) -> torch.Tensor:
    """(bands, bins). Each row sums to one, so white noise has the same level in every band."""
    return _librosa_filters("mel", sr=sample_rate, n_fft=n_fft, n_mels=bands, norm=1)


def chroma_filters(sample_rate: int, n_fft: int, classes: int = 12) -> torch.Tensor:
    """(classes, bins), weighted toward the octaves where melodies lie."""
    return _librosa_filters("chroma", sr=sample_rate, n_fft=n_fft, n_chroma=classes, tuning=0)


@functools.cache
def _librosa_filters(name: str, **options: int) -> torch.Tensor:
    """Kept on disk, since importing librosa would be a fifth of a short transfer's time."""
    parts = (name, *options.values(), importlib.metadata.version("librosa"))
    path = cache_folder("filters") / ("-".join(map(str, parts)) + ".npy")
    with suppress(OSError, ValueError, EOFError):
        return torch.from_numpy(np.load(path))
    with guarded_librosa() as librosa:
        filters = getattr(librosa.filters, name)(**options)
    with suppress(TimbreworksError), whole_file(path) as file:  # a full cache is no reason to fail
        np.save(file, filters)
    return torch.from_numpy(filters)


def log_frequency_filters(
    bins: int, lowest_bin: float, bands: int | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Ellis's remap (bands, bins) and its inverse, the transpose weighted by each band's width.

    With no `bands`, there are just enough for the top two to lie one bin apart, and the remap loses
    nothing above `lowest_bin`. With fewer, the sinc widens, so high bands blur and do not alias.
    """
    top = bins - 1
    bands = bands or int(np.ceil(np.log(top / lowest_bin) / np.log(top / (top - 1)))) + 1
    centres = np.geomspace(lowest_bin, top, bands)[:, None]
    widths = np.gradient(centres, axis=0)
    blur = np.maximum(widths, 1)
    forward = np.sinc((np.arange(bins) - centres) / blur) / blur
    inverse = (forward * widths).T
    return torch.tensor(forward, dtype=torch.float32), torch.tensor(inverse, dtype=torch.float32)
