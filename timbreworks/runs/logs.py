"""A run's logs: writing one, and reading its end."""

import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from timbreworks.errors import TimbreworksError
from timbreworks.files import append_line
from timbreworks.progress import log
from timbreworks.runs.provenance import scrubbed

_TAIL_BYTES = 1 << 22
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f]")


class _Appender(logging.Handler):
    """Opens the file for each line, since a command and its rank 0 both write to it."""

    def __init__(self, path: Path) -> None:
        super().__init__(logging.INFO)
        self._path = path

    def emit(self, record: logging.LogRecord) -> None:
        note(self._path, ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def note(path: Path, message: str) -> None:
    line = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {scrubbed(message)}"
    with suppress(TimbreworksError):  # no job fails for its log
        append_line(path, line.encode("utf-8", "backslashreplace").decode())


@contextmanager
def copied_to(path: Path) -> Iterator[None]:
    """Also write the block's progress and warnings to a file."""
    handler = _Appender(path)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def tail(path: Path, lines: int) -> str:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        text = _TERMINAL_CODES.sub("", file.read().decode("utf-8", "replace"))
    return "\n".join(text.splitlines()[-lines:])
