"""Keeping a second writer out of a folder."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from timbreworks.errors import InputError
from timbreworks.files import PARTIAL_SUFFIX, check_writable_folder, remove_partial_files

LOCK_FILE = ".lock"
_WAIT_SECONDS = 1.0  # an owner that has just been killed may need a moment to go


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """The system holds the lock for the process, so it dies with its owner however that ends."""
    check_writable_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise InputError(
            f"{folder} is locked: another process is writing there. Wait for it, or choose another folder."
        ) from None
    try:
        remove_partial_files(folder)
        yield
    finally:
        lock.release()


def has_writer(folder: Path) -> bool:
    """Needs no right to write. A writer that starts just now waits out this look."""
    try:
        with (folder / LOCK_FILE).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def check_ours_or_empty(folder: Path, *markers: str) -> None:
    """Refuse to write among somebody's other files. Any of `markers` shows that the folder is ours."""
    check_writable_folder(folder)
    names = {path.name for path in folder.glob("*") if path.suffix != PARTIAL_SUFFIX}
    if names.isdisjoint(markers) and (others := names - {LOCK_FILE, ".DS_Store", "lost+found"}):
        raise InputError(f"{folder} already holds other files, such as {min(others)}. Choose a new folder.")
