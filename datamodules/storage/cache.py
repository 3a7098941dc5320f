"""A node's disk cache of remote data, which threads, workers, ranks and jobs share."""

import fcntl
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from timbreworks.errors import TimbreworksError
from timbreworks.files import PARTIAL_SUFFIX, cache_folder

_USAGE_FILE = ".usage"
_DISK_BLOCK_BYTES = 4096
_EVICTED_SHARE = 0.1  # evicting more than is needed keeps listings of the folder rare
_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class DiskCache:
    """Files named for their content. The least recently used go first; downloads count towards the limit."""

    folder: Path
    limit_bytes: float = math.inf

    @classmethod
    def of_this_node(cls, limit_bytes: float = math.inf) -> "DiskCache":
        return cls(cache_folder("shards"), limit_bytes)

    def open(self, name: str) -> IO[bytes] | None:
        """An open file stays readable when it is evicted."""
        try:
            file = (self.folder / name).open("rb", buffering=0)
        except FileNotFoundError:
            return None
        self.touch(name)
        return file

    def touch(self, name: str) -> None:
        with suppress(OSError):
            now = time.time_ns()  # the kernel's own clock for files is too coarse to order them
            os.utime(self.folder / name, ns=(now, now))

    def fetch(self, name: str, size: int, download: Callable[[], Iterable[bytes]]) -> IO[bytes]:
        """Open the file, which one caller downloads while the others wait."""
        partial = self.folder / f".{name}{PARTIAL_SUFFIX}"
        try:
            while (file := self.open(name)) is None:
                with _locked(partial) as copy:
                    if not _is_at(copy, partial):  # whoever held the lock has finished or given up
                        continue
                    try:
                        if not (self.folder / name).exists():
                            return self._store(name, size, download, copy, partial)
                    except BaseException:
                        partial.unlink(missing_ok=True)
                        raise
                    partial.unlink()
        except OSError as error:
            raise TimbreworksError(
                f"Cannot write in the cache {self.folder}: {error.strerror}. Lower data.disk_cache_mb, or "
                "set TIMBREWORKS_CACHE to another folder."
            ) from None
        return file

    def trim(self) -> None:
        """Count the folder afresh, and bring it within the limit."""
        with _locked(self.folder / _USAGE_FILE) as usage:
            _write_count(usage, self._evict(self.limit_bytes, self.limit_bytes))

    def _store(
        self, name: str, size: int, download: Callable[[], Iterable[bytes]], copy: IO[bytes], partial: Path
    ) -> IO[bytes]:
        copy.truncate(0)
        while not self._reserve(copy, size):  # other downloads hold the room
            time.sleep(_POLL_SECONDS)
        copy.writelines(download())
        copy.flush()
        os.fsync(copy.fileno())  # or a power cut could leave a file of zeros under a good name
        file = partial.open("rb", buffering=0)
        partial.replace(self.folder / name)
        self.touch(name)
        return file

    def _reserve(self, copy: IO[bytes], size: int) -> bool:
        with _locked(self.folder / _USAGE_FILE) as usage:
            count, room = usage.read(), max(self.limit_bytes - _on_disk(size), 0)
            used = int(count) if count.strip().isdigit() else None
            if used is None or used > room:
                used = self._evict(room, min(room, (1 - _EVICTED_SHARE) * self.limit_bytes))
            if fits := used <= room:
                copy.truncate(size)  # so that it counts in full from the start
            _write_count(usage, used + fits * _on_disk(size))
        return fits

    def _evict(self, most: float, target: float) -> int:
        """Where the files take more than `most` bytes, evict down to `target`. Returns what they take."""
        files = sorted(self._files())
        used = sum(size for _, size, _ in files)
        for _, size, name in files if used > most else []:
            if used <= target:
                break
            used -= size * _remove_unless_locked(self.folder / name)
        return used

    def _files(self) -> list[tuple[int, int, str]]:
        """Their last uses, sizes and names. A download that is renamed meanwhile counts once."""
        found = {}
        for _ in range(2):  # a listing may miss a file that is renamed during it, but that happens only once
            for entry in os.scandir(self.folder):
                if entry.inode() not in found and entry.name != _USAGE_FILE and entry.is_file():
                    with suppress(FileNotFoundError):
                        status = entry.stat()
                        found[entry.inode()] = status.st_mtime_ns, _on_disk(status.st_size), entry.name
        return [file for file in found.values() if file[1]]


@contextmanager
def _locked(path: Path) -> Iterator[IO[bytes]]:
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield file
            file.flush()
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough: a forked worker may hold a copy


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _remove_unless_locked(path: Path) -> bool:
    """A download holds its file's lock, and one that was killed does not."""
    try:
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            try:
                path.unlink()
            finally:
                fcntl.flock(file, fcntl.LOCK_UN)
    except (BlockingIOError, FileNotFoundError):
        return False
    return True


def _write_count(usage: IO[bytes], count: int) -> None:
    usage.seek(0)
    usage.write(b"%20d" % count)


def _on_disk(size: int) -> int:
    return -(-size // _DISK_BLOCK_BYTES) * _DISK_BLOCK_BYTES
