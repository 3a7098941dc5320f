"""Many runs as a table. Most have ended, and need not be read again until one of their files changes."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from timbreworks.errors import TimbreworksError
from timbreworks.files import cache_folder, write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.query import Cells
from timbreworks.runs.status import Status
from timbreworks.runs.stored import file_stamp
from timbreworks.runs.summary import Headline, Row, Summary, read_row

# The columns that every run has. `metric` is the name of its headline.
BASIC_COLUMNS = ("run", "kind", "status", "progress", "left", "headline", "metric", "updated")
_WORTH_SAVING_ROWS = 100


class RunIndex:
    """It outlasts the process, in the cache folder."""

    def __init__(self, root: Path) -> None:
        self._name = f"{hashlib.sha256(os.fsencode(root.resolve())).hexdigest()}.json"
        self._known: dict[str, tuple[str, Row]] | None = None

    def rows(self, runs: Sequence[RunFolder], statuses: Sequence[Status]) -> list[Row]:
        if self._known is None:
            self._known = self._load()
        rows, new = [], 0
        for run, status in zip(runs, statuses, strict=True):
            stamp = " ".join(map(file_stamp, (run.record_file, run.config_file, run.metrics.path)))
            known = self._known.get(place := str(run.path))
            if status.state == "running":
                known = "", read_row(run)
            elif not known or known[0] != stamp:
                known, new = (stamp, read_row(run)), new + 1
            self._known[place] = known
            rows.append(known[1])
        if new >= _WORTH_SAVING_ROWS:
            self._save({place: self._known[place] for place in (str(run.path) for run in runs)})
        return rows

    def _save(self, known: dict[str, tuple[str, Row]]) -> None:
        stored = {
            place: (stamp, vars(row.summary), row.settings, row.metrics)
            for place, (stamp, row) in known.items()
        }
        with suppress(TimbreworksError):  # a full cache only costs time
            write_text(cache_folder("runs-1") / self._name, json.dumps(stored, default=datetime.isoformat))

    def _load(self) -> dict[str, tuple[str, Row]]:
        with suppress(OSError, ValueError, TypeError, LookupError, AttributeError):
            stored = json.loads((cache_folder("runs-1") / self._name).read_bytes())
            return {
                place: (stamp, Row(_summary_from(summary), settings, metrics))
                for place, (stamp, summary, settings, metrics) in stored.items()
            }
        return {}


def name_under(root: Path, run: RunFolder) -> str:
    inside = str(run.path).removeprefix(f"{root}/")  # the usual case, at a fraction of the cost
    name = inside if inside != str(run.path) else os.path.relpath(run.path, root)
    return root.resolve().name if name == "." else name


def shown_state(status: Status, summary: Summary) -> str:
    if summary.problem and status.state != "unreadable":
        return "damaged"
    return "stalled" if status.state == "running" and summary.stalled_seconds else status.state


def cells_of(name: str, status: Status, row: Row) -> Cells:
    """What a filter and a sort see of a run. A setting that shares a name is told by `config.` before it."""
    summary = row.summary
    basic = {
        "run": name,
        "kind": summary.kind,
        "status": shown_state(status, summary),
        "progress": round((summary.done or 0) / summary.total, 6) if summary.total else None,
        "left": round(summary.seconds_left) if status.state == "running" and summary.seconds_left else None,
        "headline": summary.headline and summary.headline.value,
        "metric": summary.headline and summary.headline.name,
        "updated": summary.updated and summary.updated.isoformat(timespec="seconds"),
    }
    cells: Cells = row.metrics | basic
    return row.settings | {f"config.{key}": row.settings[key] for key in cells if key in row.settings} | cells


def _summary_from(fields: dict[str, Any]) -> Summary:
    headline, updated = fields["headline"], fields["updated"]
    parsed: dict[str, Any] = {
        "headline": headline and Headline(*headline),
        "updated": updated and datetime.fromisoformat(updated),
    }
    return Summary(**fields | parsed)
