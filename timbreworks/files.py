"""Atomic writes, checks beforehand that a path can be written, and the cache folder."""

import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from timbreworks.errors import InputError, TimbreworksError

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"
_NAME_LETTERS = 28  # two names of four-byte letters still fit a file system's 255 bytes


def optional_path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def safe_name(text: str) -> str:
    """A user's text as part of a file's name. Two texts may give the same one."""
    return re.sub(r"[^\w.-]+", "_", text)[:_NAME_LETTERS].strip(".") or "_"


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a hidden file beside `path` that takes its place if the block raises no error."""
    partial = path.with_name(f".{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    with _as_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with whole_file(path) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def append_line(path: Path, line: str) -> None:
    with _as_write_errors(path), path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")


def sync(path: Path) -> None:
    """Make appended lines outlast a power cut."""
    with _as_write_errors(path), path.open("a") as file:
        os.fsync(file.fileno())


def remove_partial_files(folder: Path) -> None:
    """Clear what a killed writer left. Only the holder of the folder's lock may call this."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        path.unlink()


def check_writable_folder(folder: Path) -> None:
    """Try a real write: permission bits say nothing of root, quotas or read-only mounts."""
    try:
        existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another folder.") from None


def check_output_file(path: Path, inputs: Iterable[Path] = ()) -> None:
    check_writable_folder(path.parent)
    try:
        path.stat()  # from Python 3.14, exists() hides a name that is too long
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    if not path.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input, and inputs are never overwritten. Choose another name.")


def cache_folder(name: str) -> Path:
    """A writable folder that outlives the process, also where the home folder is read-only."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("TIMBREWORKS_CACHE") or user_cache / "timbreworks") / name
    try:
        check_writable_folder(folder)
    except InputError:
        folder = _private_temporary_folder() / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"timbreworks-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise InputError(f"{folder} belongs to another user. Set TIMBREWORKS_CACHE to a folder of yours.")
    return folder


@contextmanager
def _as_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TimbreworksError(f"Cannot write {path}: {error.strerror or error}.") from error
