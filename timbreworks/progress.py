"""Progress on standard error: a bar on a terminal, a line now and then in a log.

It follows the `timbreworks` logger, so Python callers see none until they set that to INFO.
"""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Self

import rich.console
import rich.progress

log = logging.getLogger("timbreworks")
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, label: str, total: int, done: int = 0) -> None:
        self._label, self._total, self._done = label, total, done
        self._last_line = time.monotonic()
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            self._bar = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}", markup=False),
                rich.progress.BarColumn(),
                rich.progress.MofNCompleteColumn(),
                rich.progress.TimeRemainingColumn(),
                rich.progress.TextColumn("{task.fields[note]}", markup=False),
                console=rich.console.Console(stderr=True),
            )
            self._task = self._bar.add_task(self._label, total=self._total, completed=self._done, note="")
            self._bar.start()
        else:
            log.info("%s: %d/%d", self._label, self._done, self._total)
        return self

    def advance(self, count: int = 1, note: str = "") -> None:
        self._done += count
        if self._bar:
            self._bar.update(self._task, completed=self._done, note=note)
        elif count and (self._done >= self._total or self._line_is_due()):
            self._last_line = time.monotonic()
            log.info(f"{self._label}: {self._done}/{self._total} {note}".rstrip())

    def _line_is_due(self) -> bool:
        return time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar:
            self._bar.stop()


def cell(value: object) -> str:
    """A value in a table for people."""
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, since a live bar swaps sys.stderr to keep lines above itself.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def logging_only(level: int) -> Iterator[None]:
    """Hides progress and messages under this level."""
    before = log.level
    log.setLevel(max(before, level))
    try:
        yield
    finally:
        log.setLevel(before)


def show_progress(level: int = logging.INFO) -> None:
    """Send progress and warnings to standard error. For a program's entry point."""
    log.handlers = [_StandardError()]
    log.setLevel(level)
    log.propagate = False
