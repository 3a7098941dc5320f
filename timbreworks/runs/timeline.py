"""A run's events as its attempts, each from a start to whatever ended it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import chain

from timbreworks.runs.events import FORMAT_VERSION
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import is_inside
from timbreworks.runs.system import sampled_rows, system_files

_OTHER_ENDINGS = ("preemption", "stop", "finish", "killed")
_RECORDED_ENDINGS = {"finished": "finish", "failed": "failure", "stopped": "stop"}
_KILLED = "It left no error: it was killed, perhaps for want of memory, or its node was lost."
_LAST_TIME = 2**35  # a later one has no date


@dataclass(frozen=True)
class Event:
    time: float
    kind: str  # an `EventKind`, or `killed`
    message: str = ""
    node: str = ""
    rank: int | None = None
    steps: tuple[int, ...] = ()  # several, where like events in a row have been merged
    traceback: str = ""
    lost_another_rank: bool = False


@dataclass
class Attempt:
    events: list[Event] = field(default_factory=list)

    @property
    def failures(self) -> list[Event]:
        """The cause first, and last the ranks that only lost touch with it. Each is told once."""
        failures = [event for event in self.events if event.kind == "failure"]
        told: list[Event] = []
        for event in sorted(failures, key=lambda e: (e.rank is None, e.time)):
            # The command repeats the first line of a rank's error.
            is_echo = event.rank is None and any(o.message.partition("\n")[0] in event.message for o in told)
            if not is_echo and all(other.rank != event.rank for other in told):
                told.append(event)
        return sorted(told, key=lambda event: event.lost_another_rank or "lost touch" in event.message)

    @property
    def ending(self) -> Event | None:
        """A rank that loses touch while the others stop does not make it a failure."""
        return next(
            chain((event for event in self.events if event.kind in _OTHER_ENDINGS), self.failures), None
        )

    def merged(self) -> list[Event]:
        """With each row of checkpoints or of skipped steps as one event, and the failures in their order."""
        found: list[Event] = []
        failures = self.failures
        for event in self.events:
            if event.kind == "failure":
                found, failures = found + failures, []
            elif event.steps and found and (found[-1].kind, found[-1].message) == (event.kind, event.message):
                found[-1] = replace(event, steps=found[-1].steps + event.steps)
            else:
                found.append(event)
        return found


def read_attempts(run: RunFolder, state: str) -> list[Attempt]:
    """`state` is the run's true status. A run of release 0.1 has only its record's two times."""
    attempts: list[Attempt] = []
    for event in sorted(_stored_events(run), key=lambda event: event.time) or _from_record(run):
        follows_requeue = attempts and attempts[-1].events[-1].kind == "requeue"
        if not attempts or event.kind == "requeue" or (event.kind == "start" and not follows_requeue):
            attempts.append(Attempt())
        attempts[-1].events.append(event)
    limits = [attempt.events[0].time for attempt in attempts[1:]]
    limits += [float("inf")] * (state in ("killed", "failed", "cancelled"))
    for attempt, limit in zip(attempts, limits, strict=False):
        if not attempt.ending:
            attempt.events.append(_killed(run, attempt.events[-1].time, limit))
    return attempts


def _killed(run: RunFolder, after: float, before: float) -> Event:
    """At the attempt's last sign of life."""
    rows = [row for path in system_files(run)[:1] for row in sampled_rows(path, 1)]
    return Event(max([after, *(row["time"] for row in rows if row["time"] < before)]), "killed", _KILLED)


def _stored_events(run: RunFolder) -> Iterator[Event]:
    for path in sorted(run.events.glob("*.jsonl")):
        for line in path.read_bytes().splitlines() if is_inside(run, path) else ():
            with suppress(ValueError, LookupError, TypeError, OverflowError):  # a torn line
                row = json.loads(line)
                if row["format_version"] == FORMAT_VERSION and 0 <= row["time"] < _LAST_TIME:
                    texts = {name: str(row.get(name, "")) for name in ("message", "node", "traceback")}
                    yield Event(
                        row["time"],
                        str(row["event"]),
                        rank=int(row["rank"]) if "rank" in row else None,
                        steps=(int(row["step"]),) if "step" in row else (),
                        lost_another_rank=bool(row.get("lost_another_rank")),
                        **texts,
                    )


def _from_record(run: RunFolder) -> list[Event]:
    record = run.record()
    if record["status"] == "new":
        return []
    created, updated = (datetime.fromisoformat(record[name]).timestamp() for name in ("created", "updated"))
    ending = _RECORDED_ENDINGS.get(record["status"])
    return [Event(created, "start"), *([Event(updated, ending, record.get("error") or "")] if ending else [])]
