"""A file, or one member of an archive, as a decoder should see it."""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_SEARCH_BYTES = 1 << 20


class ByteRange(io.RawIOBase):
    """A read-only stretch of a file. It has no name, from which decoders would guess a format."""

    def __init__(self, file: Path | str | int, offset: int = 0, size: int | None = None) -> None:
        """`file` is a path, or the descriptor of a file that stays open."""
        self._is_owner = False
        self._descriptor = file if isinstance(file, int) else os.open(file, os.O_RDONLY)
        self._is_owner = not isinstance(file, int)
        self._offset, self._position = offset, 0
        self._patches: Mapping[int, bytes] = {}
        self.size = os.fstat(self._descriptor).st_size - offset if size is None else size

    def part(self, start: int, stop: int, patches: Mapping[int, bytes] | None = None) -> "ByteRange":
        """`patches` are read in place of the bytes at their positions in the part."""
        part = ByteRange(self._descriptor, self._offset + start, stop - start)
        part._patches = patches or {}
        return part

    def at(self, position: int, count: int) -> bytes:
        """Bytes from anywhere, leaving the read position alone."""
        count = min(count, self.size - position)
        if count <= 0 or position < 0:
            return b""
        data = os.pread(self._descriptor, count, self._offset + position)
        for place, patch in self._patches.items():
            first, last = max(place - position, 0), min(place + len(patch) - position, len(data))
            if first < last:
                data = data[:first] + patch[first + position - place :][: last - first] + data[last:]
        return data

    def find(self, wanted: bytes, start: int) -> int:
        """The first position of `wanted` from `start` on, or else the size."""
        count = 4096  # it is usually near
        while start < self.size:
            if (found := self.at(start, count + len(wanted)).find(wanted)) >= 0:
                return start + found
            start, count = start + count, min(4 * count, _SEARCH_BYTES)
        return self.size

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self.size)[whence] + offset)
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if not self.closed and self._is_owner:
            os.close(self._descriptor)
        super().close()
