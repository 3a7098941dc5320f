"""A run in one line: how far it is, how long it still needs, and how well it does."""

import os
import statistics
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import is_inside, metric_rows, number, stored_settings
from timbreworks.text_files import read_json

_HEADLINES = ("val_accuracy", "val_loss", "loss")
_TAIL_BYTES = (1 << 13, 1 << 17, 1 << 22)  # ever further back, in search of the last validation
_RECENT = 64  # the steps or trials whose speed gives the time left


class Headline(NamedTuple):
    name: str
    value: float


@dataclass(frozen=True)
class Summary:
    kind: str | None = None
    done: int | None = None  # steps, trials or folds
    total: int | None = None
    seconds_left: float | None = None  # of work, so it holds only while the run's status is `running`
    headline: Headline | None = None
    updated: datetime | None = None
    problem: str | None = None  # why the rest is missing


def summarise(run: RunFolder) -> Summary:
    """Never raises, and reads only the end of a long log."""
    summary = Summary(updated=_last_written(run))
    try:
        record = run.record()
        summary = replace(summary, kind=str(record.get("kind", "unknown")))
        if not (settings := stored_settings(run)):
            has_begun = record.get("status") in ("running", "finished")
            return replace(summary, problem=f"{run.config_file} is missing." if has_begun else None)
        read = {"sweep": _of_sweep, "cross-validation": _of_folds}.get(str(summary.kind), _of_training)
        return replace(summary, **read(run, record, settings))
    except InputError as error:
        return replace(summary, problem=str(error))
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
        return replace(summary, problem=f"{run.path} has a damaged or half-written file.")


def _of_training(run: RunFolder, record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    total, is_running = int(settings["trainer.max_steps"]), record["status"] == "running"
    rows = list(metric_rows(_last_lines(run, _RECENT if is_running else 2)))
    latest = {name: value for row in rows for name, value in row.items()}
    values = ((name, number(latest.get(name))) for name in _HEADLINES)
    headline = next((Headline(name, value) for name, value in values if value is not None), None)
    found = {"done": latest.get("step", 0), "total": total, "headline": headline}
    speeds = [speed for row in rows[-_RECENT:] if (speed := number(row.get("clips_per_second")))]
    if speeds and is_running:
        clips_left = max(total - latest["step"], 0) * int(settings["data.batch_size"])
        found["seconds_left"] = clips_left / statistics.harmonic_mean(speeds)
    return found


def _of_sweep(run: RunFolder, record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    total, log = int(settings["trials"]), run.metrics.path
    rows = list(metric_rows(log.read_bytes().splitlines())) if is_inside(run, log) else []
    scores = [score for row in rows if (score := number(row.get("score"))) is not None]
    headline = Headline("score", max(scores)) if scores else None
    found: dict[str, Any] = {"done": len(rows), "total": total, "headline": headline}
    if record["status"] == "running":
        trials = [read_json(path) for path in sorted(run.path.glob("trials/*/trial.json"))[-_RECENT:]]
        at_once = max(sum(trial["status"] == "running" for trial in trials), 1)
        if seconds := [trial["seconds"] for trial in trials if trial["status"] in ("finished", "pruned")]:
            found["seconds_left"] = max(total - len(rows), 0) * statistics.fmean(seconds) / at_once
    return found


def _of_folds(run: RunFolder, record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Only the dataset knows how many folds are still to come."""
    done = len(list(run.path.glob("fold-*/model.safetensors")))
    if record["status"] != "finished":
        return {"done": done}
    return {
        "done": done,
        "total": done,
        "headline": Headline("accuracy", float(record["result"]["accuracy"])),
    }


def _last_lines(run: RunFolder, count: int) -> list[bytes]:
    """The last validation's line, and those of the latest steps."""
    if not is_inside(run, path := run.metrics.path):
        return []
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        for length in _TAIL_BYTES:
            file.seek(max(size - length, 0))
            lines = file.read(length).split(b"\n")[length < size : -1]
            validations = [line for line in lines if b'"val_' in line]
            if validations or length >= size:
                break
    return validations[-1:] + lines[-count:]


def _last_written(run: RunFolder) -> datetime | None:
    times = []
    for path in (run.record_file, run.metrics.path):
        with suppress(OSError):
            times.append(path.stat().st_mtime)
    return datetime.fromtimestamp(max(times), UTC) if times else None
