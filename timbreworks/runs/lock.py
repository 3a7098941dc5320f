"""Keeping a second writer out of a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from timbreworks.errors import InputError
from timbreworks.files import PARTIAL_SUFFIX, check_writable_folder, remove_partial_files
from timbreworks.locks import LEASE_SECONDS, is_locked, lease_file, locked
from timbreworks.progress import log

LOCK_FILE = ".lock"
_WAIT_SECONDS = 1.0  # an owner that has just been killed may need a moment to go


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    check_writable_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / LOCK_FILE, _WAIT_SECONDS) as flock_holds:
        if not flock_holds:
            log.warning(
                "%s has no file locks that hold across machines. A lease keeps a second writer out, and "
                "lasts %g s after a kill.",
                folder,
                LEASE_SECONDS,
            )
        remove_partial_files(folder)
        yield


def has_writer(folder: Path) -> bool:
    return is_locked(folder / LOCK_FILE)


def check_ours_or_empty(folder: Path, *markers: str) -> None:
    """Refuse to write among somebody's other files. Any of `markers` shows that the folder is ours."""
    check_writable_folder(folder)
    names = {path.name for path in folder.glob("*") if path.suffix != PARTIAL_SUFFIX}
    harmless = {LOCK_FILE, lease_file(folder / LOCK_FILE).name, ".DS_Store", "lost+found"}
    if names.isdisjoint(markers) and (others := names - harmless):
        raise InputError(f"{folder} already holds other files, such as {min(others)}. Choose a new folder.")
