"""Following metrics.jsonl while another process writes it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class Tail:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset, self._last_line = 0, b""

    def new_rows(self) -> Iterator[dict[str, Any]]:
        """Those since the last call, or all of them where a resumed run has rewound the file."""
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self._offset - len(self._last_line))
            if file.read(len(self._last_line)) != self._last_line:
                self._offset, self._last_line = file.seek(0), b""
            for line in file:
                if not line.endswith(b"\n"):  # it is still being written
                    return
                self._offset, self._last_line = self._offset + len(line), line
                try:
                    yield json.loads(line)
                except ValueError:  # torn by a kill or a full disk
                    continue
