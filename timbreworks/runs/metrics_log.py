"""metrics.jsonl: one object a line, each step once."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from timbreworks.files import append_line, sync, whole_file


class MetricsLog:
    def __init__(self, path: Path) -> None:
        self.path = path

    def append(self, row: Mapping[str, Any]) -> None:
        append_line(self.path, _line(row))

    def replace(self, rows: Iterable[Mapping[str, Any]]) -> None:
        with whole_file(self.path) as file:
            file.writelines(f"{_line(row)}\n".encode() for row in rows)

    def sync(self) -> None:
        sync(self.path)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Skips a line that a kill or a full disk tore."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            for line in file:
                try:
                    yield json.loads(line)
                except ValueError:
                    continue

    def rewind(self, last_step: int) -> None:
        """Forget the steps after `last_step`, which a resumed run is about to take again."""
        self.replace(row for row in self.rows() if row["step"] <= last_step)


def _line(row: Mapping[str, Any]) -> str:
    """JSON has no NaN, so one is written as null."""
    return json.dumps(
        {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in row.items()}
    )
