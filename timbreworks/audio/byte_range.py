"""A file, or one member of an archive, as a decoder should see it."""

import io
import os
from pathlib import Path
from typing import Any


class ByteRange(io.RawIOBase):
    """A read-only stretch of a file. It has no name, from which decoders would guess a format."""

    def __init__(self, path: Path | str, offset: int = 0, size: int | None = None) -> None:
        self._descriptor = -1
        self._descriptor = os.open(path, os.O_RDONLY)
        self._offset, self._position = offset, 0
        self.size = os.fstat(self._descriptor).st_size - offset if size is None else size

    def at(self, position: int, count: int) -> bytes:
        """Bytes from anywhere, leaving the read position alone."""
        count = min(count, self.size - position)
        return os.pread(self._descriptor, count, self._offset + position) if count > 0 else b""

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
        if not self.closed and self._descriptor >= 0:
            os.close(self._descriptor)
        super().close()
