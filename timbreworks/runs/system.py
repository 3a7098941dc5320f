"""system/rank-N.jsonl: each rank's throughput and use of its machine, and the time at which it took a step.

These differ between two runs of the same settings, and so are kept out of metrics.jsonl.
"""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from timbreworks.runs.events import append_record
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import is_inside, metric_rows, number

FORMAT_VERSION = 1
MEASURES = (
    "clips_per_second",
    "data_wait_share",
    "between_steps_share",
    "cpu_percent",
    "memory_mb",
    "node_memory_percent",
    "gpu_percent",
    "gpu_memory_mb",
)


def record_system(run: RunFolder, rank: int, fields: dict[str, Any]) -> None:
    row = {"time": round(time.time(), 3), "rank": rank} | fields
    append_record(run.system / f"rank-{rank}.jsonl", FORMAT_VERSION, row)


def system_files(run: RunFolder) -> list[Path]:
    """In the order of their ranks."""
    found = [path for path in run.system.glob("rank-*.jsonl") if is_inside(run, path)]
    return sorted(found, key=lambda path: (len(path.name), path.name))


def system_rows(lines: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    """The lines that are whole, and of a format that this release reads."""
    for row in metric_rows(lines):
        is_placed = type(row.get("rank")) is int and type(row.get("time")) in (int, float)
        if row.get("format_version") == FORMAT_VERSION and is_placed and number(row["time"]) is not None:
            yield row


def sampled_rows(path: Path, at_most: int) -> list[dict[str, Any]]:
    """Evenly spaced rows of one rank, with the first and last of each attempt besides."""
    lines = path.read_bytes().splitlines()
    starts = [at for at, line in enumerate(lines) if b'"memory_mb"' not in line]
    ends = [at - 1 for at in (*starts, len(lines)) if at]
    kept = {*range(0, len(lines), 1 + len(lines) // at_most), *starts, *ends}
    return list(system_rows(lines[at] for at in sorted(kept)))
