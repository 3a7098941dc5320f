"""Plotly figures, as plain data. The browser adds the colours of its theme."""

import html
import math
from typing import Any

from timbreworks.dashboard.rendering import figure
from timbreworks.runs.trials import StoredTrial

Figure = dict[str, Any]
# Each stands out on the light background and on the dark.
COLOURS = ("#3b82f6", "#f97316", "#10a37f", "#d946ef", "#ca9a04", "#ef4444", "#06b6d4", "#8b8b94")
_FROM_WORST_TO_BEST = ("#b4a7d6", "#8f9fe0", "#5b9bd5", "#2aa89a", "#f97316")
GREY = "#8b8b94"
_MAX_LISTED_VALUES = 6
_UNSET = -0.14  # beneath an axis


def colour_of(place: int) -> str:
    """Past the first few, hues a golden angle apart."""
    return (
        COLOURS[place]
        if place < len(COLOURS)
        else f"hsl({round(137.5 * place) % 360}, 62%, {44 + 7 * (place % 3)}%)"
    )


def time_unit(seconds: float) -> tuple[str, int]:
    """For an axis of that length: the unit's name, and its seconds."""
    return ("hours", 3600) if seconds >= 7200 else ("minutes", 60) if seconds >= 120 else ("seconds", 1)


def front_figure(trials: list[StoredTrial], front: list[StoredTrial], axes: dict[str, int]) -> Figure:
    (up, down), on_front = axes, {trial.number for trial in front}
    placed = [
        trial for trial in trials if axes.keys() <= trial.scores.keys() and trial.number not in on_front
    ]

    def trace(name: str, members: list[StoredTrial], mode: str, **marker: Any) -> dict[str, Any]:
        return pickable(
            [(trial, trial.scores[down], trial.scores[up]) for trial in members],
            name=name,
            mode=mode,
            marker=marker,
            line={"color": marker["color"], "width": 1.5},
        )

    traces = [
        trace(
            "Partial scores",
            [t for t in placed if t.score is None],
            "markers",
            color=GREY,
            size=8,
            symbol="circle-open",
        ),
        trace("Finished", [t for t in placed if t.score is not None], "markers", color=COLOURS[0], size=9),
        trace("Pareto front", front, "lines+markers", color=COLOURS[1], size=12),
    ]
    x_title, y_title = (f"{name} ({'more' if axes[name] > 0 else 'less'} is better)" for name in (down, up))
    layout = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}}
    legend = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    return {"data": traces, "layout": layout | {"showlegend": True, "legend": legend}}


def parallel_figure(best_first: list[StoredTrial], keys: list[str], on_log_axes: set[str]) -> Figure:
    """Drawn with lines, as Plotly's own kind needs WebGL, takes no click and has no place for 'not set'."""
    trials = [trial for trial in best_first if trial.settings]
    keys = [key for key in keys if any(key in trial.settings for trial in trials)]
    columns = [[trial.settings.get(key) for trial in trials] for key in keys] + [[t.score for t in trials]]
    axes = [_axis(column, key in on_log_axes) for key, column in zip([*keys, "score"], columns, strict=True)]
    scored = sum(trial.score is not None for trial in trials)
    lines: dict[str, list[Any]] = {colour: [] for colour in (GREY, *_FROM_WORST_TO_BEST)}
    for rank, trial in enumerate(trials):
        band = rank * len(_FROM_WORST_TO_BEST) // max(scored, 1)
        points = [(trial, x, heights[rank]) for x, (heights, _) in enumerate(axes)]
        if trial.score is None:
            lines[GREY] += [*points[:-1], (trial, None, None)]
        else:
            lines[_FROM_WORST_TO_BEST[-1 - band]] += [*points, (trial, None, None)]
    traces = [
        pickable(
            points,
            mode="lines+markers",
            line={"color": colour, "width": 1.5},
            marker={"size": 5},
            opacity=0.3 if colour == GREY else 0.9,
        )
        for colour, points in lines.items()
    ]
    labels = [
        {"x": x, "y": y, "text": plain_text(label[:24]), "showarrow": False, "xanchor": "left", "xshift": 5}
        for x, (_, ticks) in enumerate(axes)
        for y, label in ticks.items()
        if y != _UNSET or x < len(keys)
    ]
    names = [plain_text(key).replace(".", ".<br>") for key in [*keys, "score"]]
    across = {"tickvals": list(range(len(names))), "ticktext": names, "side": "top", "tickangle": 0}
    across |= {"range": [-0.45, len(keys) + 0.6], "fixedrange": True, "gridwidth": 2}
    upward = {"visible": False, "range": [_UNSET - 0.06, 1.06], "fixedrange": True}
    return {"data": traces, "layout": {"xaxis": across, "yaxis": upward, "annotations": labels}}


def _axis(values: list[Any], is_log: bool) -> tuple[list[float], dict[float, str]]:
    """Each value's height from 0 to 1, and the axis's labels by height."""
    given = [value for value in values if value is not None]
    is_numeric = all(type(value) in (int, float) and math.isfinite(value) for value in given)
    labels = list(dict.fromkeys(map(figure, sorted(given, key=None if is_numeric else figure))))
    if is_numeric and len(labels) > _MAX_LISTED_VALUES:
        low, high = min(given), max(given)
        scale, unscale = (math.log, math.exp) if is_log and low > 0 else (float, float)
        start, span = scale(low), scale(high) - scale(low)
        heights = [_UNSET if value is None else round((scale(value) - start) / span, 4) for value in values]
        ticks = {share: f"{unscale(start + share * span):.3g}" for share in (0, 0.25, 0.5, 0.75, 1)}
    else:
        places = {
            label: at / (len(labels) - 1) if len(labels) > 1 else 0.5 for at, label in enumerate(labels)
        }
        heights = [_UNSET if value is None else places[figure(value)] for value in values]
        ticks = {height: label for label, height in places.items()}
    return heights, ticks | ({_UNSET: "not set"} if len(given) < len(values) else {})


def pickable(points: list[Any], **style: Any) -> dict[str, Any]:
    """Points of (trial, x, y). A click on one chooses its trial."""
    return style | {
        "x": [x for _, x, _ in points],
        "y": [y for _, _, y in points],
        "customdata": [f"Trial {trial.number}" for trial, _, _ in points],
        "text": [
            figure(trial.score) if trial.score is not None else plain_text(trial.status)
            for trial, _, _ in points
        ],
        "hovertemplate": "%{customdata}: %{text}<extra></extra>",
    }


def plain_text(name: str) -> str:
    """Plotly reads tags, links among them, in any label."""
    return html.escape(name, quote=False)
