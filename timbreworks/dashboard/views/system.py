"""Why a run is slow: each rank's throughput, its wait for data, and its use of the machine."""

from typing import Any

import numpy as np

from timbreworks.dashboard.figures import Figure, colour_of, time_unit
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import number
from timbreworks.runs.system import MEASURES, sampled_rows, system_files

Rows = list[dict[str, Any]]
# For each measure: its title, and the factor from what is stored to what is shown.
_SHOWN = {
    "clips_per_second": ("Clips a second", 1),
    "data_wait_share": ("Waiting for data, % of a step", 100),
    "between_steps_share": ("Validation and saving, % of the time", 100),
    "cpu_percent": ("CPU, % of a core", 1),
    "memory_mb": ("Memory, GB", 0.001),
    "node_memory_percent": ("Node's memory, %", 1),
    "gpu_percent": ("GPU, %", 1),
    "gpu_memory_mb": ("GPU memory, GB", 0.001),
}
# For a measure whose shown value passes a limit on any rank.
_FINDINGS = {
    "data_wait_share": (
        20,
        "Rank {rank} waits for data for {value:.0f}% of a step. Raise data.workers, or move the dataset to a "
        "faster disk.",
    ),
    "between_steps_share": (
        30,
        "Validation and saving take {value:.0f}% of the time. Raise trainer.validate_every or "
        "trainer.checkpoint_every.",
    ),
    "node_memory_percent": (90, "The memory of {node} has been {value:.0f}% full, so a rank may be killed."),
}
_ROWS_IN_A_CHART, _MIN_ROWS, _MAX_MARKED_ROWS = 4000, 100, 30


def system(run: RunFolder) -> dict[str, Any]:
    files = system_files(run)
    by_rank = [
        rows for path in files if (rows := sampled_rows(path, max(_ROWS_IN_A_CHART // len(files), _MIN_ROWS)))
    ]
    names = [name for name in MEASURES if any(name in row for rows in by_rank for row in rows)]
    world_size = run.record().get("world_size") or len(by_rank)  # a run may have continued on fewer ranks
    ranks = [_rank(rows, names) for rows in by_rank if rows[-1]["rank"] < world_size]
    findings = []
    for name, (limit, sentence) in _FINDINGS.items():
        worst = max(ranks, key=lambda rank: rank["values"].get(name) or 0, default=None)
        if worst and (value := worst["values"].get(name) or 0) > limit:
            findings.append(sentence.format(value=value, **worst))
    return {
        "ranks": ranks,
        "findings": findings,
        "measures": {name: (_SHOWN[name][0], _figure(by_rank, name)) for name in names},
    }


def _rank(rows: Rows, names: list[str]) -> dict[str, Any]:
    """Over its last attempt: the peak of each memory, and the mean over time of the rest."""
    rows = rows[max((at for at, row in enumerate(rows) if _is_start(row)), default=0) :]
    seconds = np.diff([row["time"] for row in rows], prepend=rows[0]["time"]).clip(1e-3)
    values: dict[str, float | None] = {}
    for name in names:
        found = np.array([_shown(row, name) for row in rows], float)
        if not (is_known := np.isfinite(found)).any():
            values[name] = None
        elif "memory" in name:
            values[name] = float(found[is_known].max())
        else:
            values[name] = float(np.average(found[is_known], weights=seconds[is_known]))
    last = rows[-1]
    place = {name: last.get(name) for name in ("rank", "node", "step")}
    return place | {"colour": colour_of(last["rank"]), "values": values}


def _figure(by_rank: list[Rows], name: str) -> Figure:
    origin = min(rows[0]["time"] for rows in by_rank)
    unit, seconds = time_unit(max(rows[-1]["time"] for rows in by_rank) - origin)
    traces = []
    for rows in by_rank:
        rank, drawn = (
            rows[0]["rank"],
            [row for row in rows if name in row or _is_start(row)],
        )  # a start is a gap
        traces.append(
            {
                "x": [round((row["time"] - origin) / seconds, 4) for row in drawn],
                "y": [_shown(row, name) for row in drawn],
                "name": f"rank {rank}",
                "mode": "lines" + "+markers" * (len(drawn) <= _MAX_MARKED_ROWS),
                "line": {"color": colour_of(rank), "width": 1.5},
                "hovertemplate": "%{y:.4~g}",
            }
        )
    upward = {"rangemode": "tozero", "exponentformat": "SI"}
    return {"data": traces, "layout": {"xaxis": {"title": {"text": unit}}, "yaxis": upward}}


def _shown(row: dict[str, Any], name: str) -> float | None:
    return None if (value := number(row.get(name))) is None else round(value * _SHOWN[name][1], 4)


def _is_start(row: dict[str, Any]) -> bool:
    return "memory_mb" not in row
