"""Pictures of results. matplotlib loads only when one is drawn, and never opens a window."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio.clip import Clip
from timbreworks.audio.filters import chroma_filters, mel_filters
from timbreworks.audio.pitch import PITCH_CLASSES
from timbreworks.audio.stft import Stft
from timbreworks.errors import InputError
from timbreworks.files import check_output_file, whole_file

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_RATE, _STFT, _BANDS = 22050, Stft(2048, 256), 200
_RANGE_DB = 70
_MAX_COLUMNS = 2000
_TICKS_HZ = (250, 1000, 2000, 4000, 8000)


def check_picture_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    check_output_file(path, inputs)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"{path}: the extension chooses the format. End it in one of {', '.join(_SUFFIXES)}."
        )


def draw_spectrograms(
    path: Path, panels: Sequence[tuple[str, Clip]], losses: Sequence[Sequence[float]] = ()
) -> None:
    curves = [curve for curve in losses if curve]
    rows = len(panels) + bool(curves)
    with figure_file(path, 10, 2.3 * rows) as figure:
        axes = figure.subplots(rows, squeeze=False)[:, 0]
        for axis, (role, clip) in zip(axes, panels, strict=False):
            draw_spectrogram(axis, role, clip)
        for curve in curves:
            axes[-1].plot(curve)
        if curves:
            axes[-1].set(xlabel="step", yscale="log" if min(map(min, curves)) > 0 else "linear")
            axes[-1].yaxis.set_major_formatter("{x:g}")  # the usual powers of ten are formulas
            axes[-1].yaxis.set_minor_formatter(
                "{x:g}" if max(map(max, curves)) < 10 * min(map(min, curves)) else ""
            )
            axes[-1].xaxis.get_major_locator().set_params(integer=True)
            axes[-1].set_title("Loss" if len(curves) == 1 else "Loss of each chunk", loc="left")


def draw_comparison(path: Path, panels: Sequence[tuple[str, Clip]]) -> None:
    """A row for each clip: its spectrogram, and beside that its chromagram."""
    with figure_file(path, 14, 2.3 * len(panels)) as figure:
        for (left, right), (role, clip) in zip(
            figure.subplots(len(panels), 2, squeeze=False), panels, strict=True
        ):
            draw_spectrogram(left, role, clip)
            chroma = _power(clip, chroma_filters(_RATE, _STFT.n_fft))
            chroma /= chroma.amax(0) + 1e-4
            right.imshow(
                chroma.numpy(),
                origin="lower",
                aspect="auto",
                cmap="magma",
                interpolation="nearest",
                extent=(0, clip.seconds, -0.5, 11.5),
            )
            right.set_yticks(range(len(PITCH_CLASSES)), PITCH_CLASSES)
            right.set(xlabel="seconds")


def draw_confusion(path: Path, classes: Sequence[str], counts: np.ndarray, title: str) -> None:
    """`counts` is (true class, predicted class)."""
    side = min(4 + 0.3 * len(classes), 40)
    names = [printable(name)[:30] for name in classes]
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    with figure_file(path, side, side) as figure:
        axis = figure.subplots()
        axis.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        axis.set_xticks(range(len(names)), names, rotation=60, ha="right", rotation_mode="anchor")
        axis.set_yticks(range(len(names)), names)
        axis.set(xlabel="Predicted", ylabel="True", title=title)
        for row, column in np.argwhere(counts):
            colour = "white" if shares[row, column] > 0.5 else "black"
            axis.text(column, row, counts[row, column], ha="center", va="center", color=colour)


def draw_spectrogram(axis: Any, role: str, clip: Clip) -> None:
    filters = mel_filters(_RATE, _STFT.n_fft, _BANDS)
    levels, extent = 10 * _power(clip, filters).log10(), (0, clip.seconds, 0, _BANDS)
    axis.imshow(levels.numpy(), origin="lower", aspect="auto", cmap="magma", vmin=-_RANGE_DB, extent=extent)
    axis.set_yticks(
        [int(filters[:, round(hz * _STFT.n_fft / _RATE)].argmax()) for hz in _TICKS_HZ], _TICKS_HZ
    )
    axis.set(ylabel="Hz", xlabel="seconds")
    axis.set_title(printable(f"{role}: {Path(clip.name).name}".removesuffix(": ")), loc="left")


def _power(clip: Clip, filters: torch.Tensor) -> torch.Tensor:
    """(bands, columns), with a peak of one."""
    wave = torch.from_numpy(clip.at_rate(_RATE) / (np.abs(clip.samples).max() or 1))
    power = torch.cat([filters @ block.square() for block in _STFT.magnitude_blocks(wave)], dim=1)
    power = F.adaptive_avg_pool1d(power, min(power.shape[1], _MAX_COLUMNS))
    return power / power.max()


def printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


@contextmanager
def figure_file(path: Path, width: float, height: float) -> Iterator[Any]:
    import matplotlib
    from matplotlib.figure import Figure

    # Users' names stay text: no dollar sign starts a formula, and a letter that the font lacks is no fault.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, height), dpi=100, layout="constrained")
        yield figure
        with whole_file(path) as file:
            figure.savefig(file, format=path.suffix.lower()[1:])
