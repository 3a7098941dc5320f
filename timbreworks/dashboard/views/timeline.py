"""Why a run died: its attempts and their events."""

from typing import Any

from timbreworks.runs.comparison import Contents
from timbreworks.runs.timeline import read_attempts

_MARKS = 150  # of each kind


def timeline(contents: Contents) -> dict[str, Any]:
    state = contents.status.state
    if not (attempts := read_attempts(contents.run, state)):
        return {"attempts": []}
    ends = [attempt.events[-1].time for attempt in attempts]
    if state == "running" and contents.summary.updated:
        ends[-1] = max(ends[-1], contents.summary.updated.timestamp())
    began = attempts[0].events[0].time
    span = max(ends[-1] - began, 1e-3)

    def percent(time: float) -> float:
        return round(100 * (time - began) / span, 2)

    def marks(kind: str) -> list[float]:
        found = [event.time for attempt in attempts for event in attempt.events if event.kind == kind]
        return list(map(percent, found[:: 1 + len(found) // _MARKS]))

    bars = [
        (percent(attempt.events[0].time), percent(end), attempt.ending.kind if attempt.ending else state)
        for attempt, end in zip(attempts, ends, strict=True)
    ]
    return {
        "attempts": attempts,
        "failures": attempts[-1].failures,
        "bars": bars,
        "marks": {kind: marks(kind) for kind in ("checkpoint", "skip")},
        "began": began,
        "ended": ends[-1],
        "has_events": contents.run.events.is_dir(),
    }
