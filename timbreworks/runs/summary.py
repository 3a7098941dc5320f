"""A run in one line: how far it is, how long it still needs, and how well it does."""

import os
import statistics
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.query import typed
from timbreworks.runs.stored import as_text, is_inside, metric_rows, number, stored_settings
from timbreworks.runs.timeline import read_attempts
from timbreworks.text_files import read_json

_HEADLINES = ("val_accuracy", "val_loss", "loss")
_TAIL_BYTES = (1 << 13, 1 << 17, 1 << 22)  # ever further back, in search of the last validation
_RECENT = 64  # the steps or trials whose speed gives the time left
_STALL_SECONDS, _STALL_FACTOR = 600, 3  # of silence, and times the longest recent step or trial
_SIGNS_OF_LIFE = ("run.json", "metrics.jsonl", "system/*", "trials/*/trial.json")
_SIGNS_INSIDE = ("fold-*/system/rank-0.jsonl", "trials/*/run/system/rank-0.jsonl", "held-out/**/*.json*")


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
    stalled_seconds: float | None = None  # of suspicious silence. It too holds only while `running`
    first_failure: str | None = None  # of a rank on another node, where the record has only what followed


@dataclass(frozen=True)
class Row:
    """All that a table of runs can show of one."""

    summary: Summary
    settings: dict[str, Any] = field(default_factory=dict)  # numbers and text
    metrics: dict[str, Any] = field(default_factory=dict)  # the latest, or those of a sweep's best trial


def summarise(run: RunFolder) -> Summary:
    return read_row(run).summary


def read_row(run: RunFolder) -> Row:
    """Never raises, and reads only the end of a long log."""
    summary = Summary(updated=_last_written(run))
    try:
        record = run.record()
        summary = replace(summary, kind=str(record.get("kind", "unknown")))
        if not (settings := stored_settings(run)):
            has_begun = record.get("status") in ("running", "finished")
            return Row(replace(summary, problem=f"{run.config_file} is missing." if has_begun else None))
        read = {"sweep": _of_sweep, "cross-validation": _of_folds}.get(str(summary.kind), _of_training)
        found = read(run, record, settings)
        metrics = {name: value for name, value in found.pop("metrics", {}).items() if _is_number(value)}
        if record["status"] == "running":
            found["stalled_seconds"] = _stalled_seconds(run, found.pop("usual_seconds", 0))
        if record["status"] == "failed":
            found["first_failure"] = _first_failure(run, str(record.get("error")))
        settings = {key: typed(as_text(value)) for key, value in settings.items()}
        return Row(replace(summary, **found), settings, metrics)
    except InputError as error:
        return Row(replace(summary, problem=str(error)))
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RecursionError):
        return Row(replace(summary, problem=f"{run.path} has a damaged or half-written file."))


def _of_training(run: RunFolder, record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    total = record.get("planned_steps", settings["trainer.max_steps"])  # a user's Trainer has its own length
    total, is_running = None if total is None else int(total), record["status"] == "running"
    rows = list(metric_rows(_last_lines(run, _RECENT if is_running else 2)))
    latest = {name: value for row in rows for name, value in row.items()}
    values = ((name, number(latest.get(name))) for name in _HEADLINES)
    headline = next((Headline(name, value) for name, value in values if value is not None), None)
    done = latest.get("step", 0)
    if record["status"] == "finished":  # a user's Trainer need not log its last step
        done = int(record.get("result", {}).get("step", done))
    found = {"done": done, "total": total, "headline": headline, "metrics": latest}
    speeds = [speed for row in rows[-_RECENT:] if (speed := number(row.get("clips_per_second")))]
    if speeds and is_running:
        batch_size = int(settings["data.batch_size"])
        found["usual_seconds"] = batch_size / min(speeds)
        if total is not None:
            found["seconds_left"] = max(total - done, 0) * batch_size / statistics.harmonic_mean(speeds)
    return found


def _of_sweep(run: RunFolder, record: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    total, log = int(settings["trials"]), run.metrics.path
    rows = list(metric_rows(log.read_bytes().splitlines())) if is_inside(run, log) else []
    best = max(
        (row for row in rows if _is_number(row.get("score"))), key=lambda row: row["score"], default={}
    )
    headline = Headline("score", best["score"]) if best else None
    found: dict[str, Any] = {"done": len(rows), "total": total, "headline": headline}
    found["metrics"] = {name: value for name, value in best.items() if name != "step"}
    if record["status"] == "running":
        trials = [read_json(path) for path in sorted(run.path.glob("trials/*/trial.json"))[-_RECENT:]]
        at_once = max(sum(trial["status"] == "running" for trial in trials), 1)
        if seconds := [trial["seconds"] for trial in trials if trial["status"] in ("finished", "pruned")]:
            found["seconds_left"] = max(total - len(rows), 0) * statistics.fmean(seconds) / at_once
            found["usual_seconds"] = max(seconds)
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
        "metrics": dict(record["result"]),
    }


def _is_number(value: Any) -> bool:
    return not isinstance(value, str) and number(value) is not None


def _first_failure(run: RunFolder, recorded: str) -> str | None:
    for event in read_attempts(run, "failed")[-1].failures[:1]:
        if event.rank is not None and event.message.partition("\n")[0] not in recorded:
            return f"Rank {event.rank} on {event.node}: {event.message}"
    return None


def _stalled_seconds(run: RunFolder, usual_seconds: float) -> float | None:
    limit, silence = max(_STALL_SECONDS, _STALL_FACTOR * usual_seconds), float("inf")
    for pattern in (*_SIGNS_OF_LIFE, *_SIGNS_INSIDE):
        for path in run.path.glob(pattern):
            with suppress(OSError):
                if (silence := min(silence, time.time() - path.stat().st_mtime)) < limit:
                    return None
    return round(silence)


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
