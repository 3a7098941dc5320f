"""Curves short enough to draw: a range of steps, thinned, with what smoothing and a time axis need."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from timbreworks.errors import InputError
from timbreworks.runs.curves import read_curves
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import number, stored_settings
from timbreworks.runs.system import sampled_rows, system_files

_BUCKETS = (128, 1024)  # for each curve: at least, and at most
_BUCKETS_IN_A_CHART = 8192
_CLOCK_POINTS = 200


def chart_series(
    runs: Sequence[RunFolder],
    metric: str,
    *,
    with_clock: bool,
    span: tuple[float, float] = (-math.inf, math.inf),
    margin_steps: float = 0,
    may_sample: bool = False,
) -> list[dict[str, Any] | None]:
    """None for a run that lacks the metric. `span` is in seconds `with_clock`, and otherwise in steps."""
    buckets = int(np.clip(_BUCKETS_IN_A_CHART // max(len(runs), 1), *_BUCKETS))
    found: list[dict[str, Any] | None] = []
    for run in runs:
        try:
            curve = read_curves(run, may_sample).by_name.get(metric)
            clock = wall_clock(run, may_sample) if with_clock else None
        except (InputError, OSError):  # its page says so
            curve = None
        if not curve:
            found.append(None)
            continue
        first, last = span
        if clock is not None:
            first, last = np.interp(span, clock[1], clock[0], -math.inf, math.inf)
        points = curve.points()
        start, end = points[0].searchsorted([first - margin_steps, last + margin_steps])
        series = thinned(
            points[:, max(start - 1, 0) : end + 1], buckets
        )  # so that the line reaches both edges
        found.append(series | {"clock": None if clock is None else clock.round(3).tolist()})
    return found


def thinned(points: np.ndarray, buckets: int) -> dict[str, Any]:
    """Both ends, and each bucket's lowest and highest point, so that no spike is lost.

    Smoothing those would follow the outliers, so each bucket's mean comes too.
    """
    if (count := points.shape[1]) <= 2 * buckets:
        return {"points": _listed(points), "means": None}
    size = -(-count // buckets)
    starts = np.arange(0, count, size)
    rows = np.pad(points[1], (0, -count % size), "edge").reshape(-1, size)
    kept = np.unique([0, count - 1, *(starts + rows.argmin(1)), *(starts + rows.argmax(1))])
    edges = np.linspace(0, count, buckets + 1).astype(int)  # even, as the means all weigh the same
    means = np.add.reduceat(points, edges[:-1], axis=1) / np.diff(edges)
    return {"points": _listed(points[:, kept]), "means": _listed(means)}


def wall_clock(run: RunFolder, may_sample: bool = False) -> np.ndarray | None:
    """Steps, and the seconds from the first start to each. A step that was taken again has its last time."""
    if rows := [row for path in system_files(run)[:1] for row in sampled_rows(path, _CLOCK_POINTS)]:
        steps, times = np.array([(row["step"], row["time"]) for row in rows], float).T
        stands = steps <= np.minimum.accumulate(steps[::-1])[::-1]
        return np.stack([steps, np.maximum.accumulate(times) - times[0]])[:, stands]
    # Release 0.1 kept no times. Its throughput gives those of the steps alone.
    speed, batch = (
        read_curves(run, may_sample).by_name.get("clips_per_second"),
        stored_settings(run).get("data.batch_size"),
    )
    if not speed or not speed.count or not (clips := number(batch)):
        return None
    steps, speeds = speed.points()
    seconds = np.cumsum(np.diff(steps, prepend=0) * clips / np.maximum(speeds, 0.01))
    clock = np.pad(np.stack([steps, seconds]), ((0, 0), (1, 0)))
    return clock[:, np.unique(np.linspace(0, len(steps), _CLOCK_POINTS).astype(int))]


def _listed(points: np.ndarray) -> list[list[float]]:
    """Seven digits halve the size of an answer."""
    return [points[0].round().astype(int).tolist(), [float(f"{value:.7g}") for value in points[1].tolist()]]
