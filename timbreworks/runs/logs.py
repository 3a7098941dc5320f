"""A run's logs: writing one, and reading or searching it from its end."""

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

_BLOCK_BYTES = 1 << 20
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


def tail(path: Path, lines: int, containing: str = "") -> str:
    """The last lines. Those `containing` some text, in any case, are looked for through the whole file."""
    found: list[str] = []
    wanted = containing.lower()
    with path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        while end and len(found) < lines:
            start = file.seek(max(0, end - _BLOCK_BYTES))
            block = file.read(end - start)
            cut = block.find(b"\n", 0, -1) + 1 if start else 0  # the block before has all of that line
            text, end = _TERMINAL_CODES.sub("", block[cut:].decode("utf-8", "replace")), start + cut
            if wanted in text.lower():
                found[:0] = [line for line in text.splitlines() if wanted in line.lower()]
    return "\n".join(found[-lines:])
