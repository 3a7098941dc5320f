"""Writing what happens to a run, in events/. Each node has a file, since NFS can lose a shared append."""

import json
import socket
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Protocol

from timbreworks.errors import Stopped, TimbreworksError, describe
from timbreworks.files import append_line, safe_name
from timbreworks.runs.provenance import scrubbed

FORMAT_VERSION = 1
EventKind = Literal["start", "checkpoint", "skip", "preemption", "stop", "requeue", "failure", "finish"]
_SCHEDULERS_SIGNALS = ("SIGTERM", "SIGUSR1", "SIGUSR2")


class _Run(Protocol):
    """`RunFolder`, which imports this module."""

    record_file: Path
    events: Path


def record_event(run: _Run, kind: EventKind, message: str = "", **details: Any) -> None:
    """Any process may call it, with no lock. No job fails for its events."""
    node = socket.gethostname()
    event = {"time": round(time.time(), 3), "event": kind, "message": scrubbed(message), "node": node}
    if run.record_file.exists():
        append_record(run.events / f"{safe_name(node)}.jsonl", FORMAT_VERSION, event | details)


def record_ending(run: _Run, error: BaseException, **details: Any) -> None:
    """A failure, or a stop that was asked for."""
    message = describe(error)
    if isinstance(error, Stopped | KeyboardInterrupt):
        is_preemption = any(name in message for name in _SCHEDULERS_SIGNALS)
        return record_event(run, "preemption" if is_preemption else "stop", message, **details)
    if not isinstance(error, TimbreworksError):
        details["traceback"] = scrubbed("".join(traceback.format_exception(error)))
    record_event(run, "failure", message, lost_another_rank=lost_another_rank(error), **details)


def lost_another_rank(error: BaseException) -> bool:
    """Whether it only follows from another rank's failure. It goes by names, so as not to load torch."""
    return "gloo" in str(error) or any(kind.__name__ == "DistError" for kind in type(error).__mro__)


def append_record(path: Path, version: int, fields: dict[str, Any]) -> None:
    with suppress(TimbreworksError, OSError):
        path.parent.mkdir(exist_ok=True)
        append_line(path, json.dumps({"format_version": version} | fields))
