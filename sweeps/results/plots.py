"""A sweep's pictures: the front beside what mattered, and spectrograms."""

import importlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sweeps.specs.space import Space
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError
from timbreworks.plots import draw_spectrogram, figure_file, printable
from timbreworks.progress import cell
from timbreworks.runs.trials import PRESET_TRIAL, Trial, TrialStore

_MAX_CELLS, _MAX_COLUMNS = 48, 6


def draw_front(
    path: Path,
    trials: Sequence[Trial],
    front: Sequence[Trial],
    best: Trial,
    axes: Mapping[str, int],
    importance: Mapping[str, float],
) -> None:
    up, across, *_ = axes
    finished = [trial for trial in trials if trial.status == "finished"]
    groups: list[tuple[str, Sequence[Trial], str, dict[str, Any]]] = [
        ("pruned", [t for t in trials if t.status == "pruned"], "x", {"color": "silver"}),
        ("finished", finished, "o", {"color": "grey"}),
        ("front", front, "o-", {"color": "tab:blue"}),
        ("preset", [t for t in finished if t.trial == PRESET_TRIAL], "ks", {"fillstyle": "none", "ms": 11}),
        ("best", [best], "*", {"color": "tab:red", "ms": 14}),
    ]
    with figure_file(path, 11, 4.5) as figure:
        margins = {"left": 0.06, "right": 0.98, "bottom": 0.11, "top": 0.92, "wspace": 0.45}
        left, right = _axes_by_hand(figure, 1, 2, width_ratios=(2, 1), **margins)
        for label, group, marks, looks in groups:
            left.plot(
                [t.scores[across] for t in group], [t.scores[up] for t in group], marks, label=label, **looks
            )
        for trial in front:
            place = trial.scores[across], trial.scores[up]
            left.annotate(str(trial.trial), place, (6, 6), textcoords="offset points")
        left.set(xlabel=across, ylabel=up, title="The Pareto front, with trial numbers")
        left.legend()
        right.barh(list(importance)[::-1], list(importance.values())[::-1])
        right.set(xlim=(0, 1), title="What mattered" if importance else "Too few trials to say what mattered")


def draw_best(path: Path, panels: Sequence[tuple[str, Clip]]) -> None:
    height = 2.3 * len(panels)
    with figure_file(path, 10, height) as figure:
        margins = {
            "left": 0.07,
            "right": 0.98,
            "bottom": 0.45 / height,
            "top": 1 - 0.3 / height,
            "hspace": 0.45,
        }
        for axis, (role, clip) in zip(_axes_by_hand(figure, len(panels), 1, **margins), panels, strict=True):
            draw_spectrogram(axis, role, clip)


def load_matplotlib() -> None:
    """Ahead of the pictures, for which it is half of the wait."""
    importlib.import_module("matplotlib.figure")
    importlib.import_module("matplotlib.backends.backend_agg")


def _axes_by_hand(figure: Any, rows: int, columns: int, **grid: Any) -> list[Any]:
    """An automatic layout draws everything twice, while the user waits for the sweep to end."""
    figure.set_layout_engine(None)
    return list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=grid).flat)


def draw_grid(
    path: Path, inputs: Sequence[tuple[str, Clip]], trials: Sequence[Trial], space: Space, records: TrialStore
) -> None:
    """The inputs above, then a column for each value of the last setting that always applies."""
    always = [len(rule.values) for rule in space.rules if not rule.when and len(rule.values) > 1]
    columns, trials = min(always[-1] if always else 2, _MAX_COLUMNS), trials[:_MAX_CELLS]
    varied = {rule.key for rule in space.rules if len(rule.values) > 1}
    rows = 1 + -(-len(trials) // columns)
    with figure_file(path, 4.4 * columns, 2.7 * rows) as figure:
        axes = figure.subplots(rows, columns, squeeze=False)
        for axis, (role, clip) in zip(axes[0], inputs, strict=False):
            draw_spectrogram(axis, role, clip)
        for axis, trial in zip(axes[1:].flat, trials, strict=False):
            with suppress(InputError):  # a failed trial may have left no audio
                draw_spectrogram(axis, "", read_clip(records.folder(trial.trial) / "audio.wav"))
            outcome = trial.status if trial.score is None else f"score {trial.score:.3g}"
            lines = [f"{key}={cell(value)}"[:60] for key, value in trial.settings.items() if key in varied]
            axis.set_title("\n".join(map(printable, [f"Trial {trial.trial}: {outcome}", *lines])), loc="left")
        for axis in axes.flat:
            if not axis.images:
                axis.set_axis_off()
