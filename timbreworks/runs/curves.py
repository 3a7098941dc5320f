"""metrics.jsonl as curves short enough to draw, with an index so that no line is parsed twice."""

import hashlib
import json
import math
import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import cache_folder, write_text
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import is_inside, metric_rows

_BUCKETS = 1024
_BLOCK_BYTES = 1 << 22
_WORTH_INDEXING_BYTES = 1 << 18
_CHECKSUM_BYTES = 4096
_DIAGNOSTICS = ("lr", "clips_per_second", "data_wait_share", "skipped_steps", "val_items")


@dataclass
class Curve:
    steps: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    count: int = 0  # of values, before downsampling
    missing: int = 0  # steps with no finite value

    def extend(self, steps: list[int], values: list[float]) -> None:
        is_finite = np.isfinite(new_values := np.array(values, dtype=float))
        self.count += int(is_finite.sum())
        self.missing += int((~is_finite).sum())
        every_step = np.append(np.array(self.steps, dtype=int), np.array(steps)[is_finite])
        every_value = np.append(self.values, new_values[is_finite])
        kept = _extremes(every_step, every_value) if self.count > 2 * _BUCKETS else slice(None)
        self.steps, self.values = every_step[kept].tolist(), every_value[kept].tolist()


@dataclass
class Curves:
    by_name: dict[str, Curve] = field(default_factory=dict)
    damaged_lines: int = 0
    bytes_read: int = 0
    checksum: str = ""  # of the bytes just before there

    def add(self, lines: list[bytes]) -> None:
        columns: dict[str, tuple[list[int], list[float]]] = defaultdict(lambda: ([], []))
        self.bytes_read += sum(map(len, lines))
        self.damaged_lines += len(lines)
        for row in metric_rows(lines):
            self.damaged_lines -= 1
            step = row.pop("step")
            for name, value in row.items():
                if value is None or type(value) is float or (type(value) is int and abs(value) < 2**63):
                    steps, values = columns[name]
                    steps.append(step)
                    values.append(math.nan if value is None else value)
        for name, column in columns.items():
            self.by_name.setdefault(name, Curve()).extend(*column)


def read_curves(run: RunFolder) -> Curves:
    if not is_inside(run, path := run.metrics.path):
        return Curves()
    index = cache_folder("curves-2") / f"{hashlib.sha256(bytes(path.resolve())).hexdigest()}.json"
    try:
        with path.open("rb") as file:
            curves = _indexed(index, file)
            indexed_bytes = file.seek(curves.bytes_read)
            while lines := file.readlines(_BLOCK_BYTES):
                if not lines[-1].endswith(b"\n"):  # its writer has not ended it yet
                    curves.add(lines[:-1])
                    break
                curves.add(lines)
            curves.checksum = _checksum(file, curves.bytes_read)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from None
    if curves.bytes_read - indexed_bytes > _WORTH_INDEXING_BYTES:
        with suppress(TimbreworksError):  # a full cache only costs time
            write_text(index, json.dumps(asdict(curves)))
    return curves


def in_reading_order(names: Iterable[str]) -> list[str]:
    """Results first, then the training's own losses, then its diagnostics."""
    return sorted(names, key=lambda name: (name in _DIAGNOSTICS, not name.startswith("val_")))


def _indexed(index: Path, file: IO[bytes]) -> Curves:
    """A resumed run rewrites its log, and then the index is of no use."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        curves = Curves(**(stored := json.loads(index.read_bytes())))
        curves.by_name = {name: Curve(**fields) for name, fields in stored["by_name"].items()}
        if curves.checksum == _checksum(file, curves.bytes_read):
            return curves
    return Curves()


def _checksum(file: IO[bytes], end: int) -> str:
    start = file.seek(max(end - _CHECKSUM_BYTES, 0))
    return f"{os.fstat(file.fileno()).st_ino} {hashlib.sha256(file.read(end - start)).hexdigest()}"


def _extremes(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The places of both ends, and of the lowest and highest value in each bucket of steps.

    Buckets only ever double, so downsampling piece by piece gives the same as downsampling the whole.
    """
    buckets = steps >> int(steps.max() // _BUCKETS).bit_length()
    order = np.lexsort((values, buckets))
    firsts = np.flatnonzero(np.diff(buckets[order], prepend=-1))
    return np.unique([0, len(steps) - 1, *order[firsts], *order[firsts - 1]])
