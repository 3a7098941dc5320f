"""metrics.jsonl as arrays, with an index in the cache so that no line is parsed twice."""

import hashlib
import json
import mmap
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pydantic_core

from timbreworks.errors import InputError, TimbreworksError
from timbreworks.files import cache_folder, whole_file
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import file_stamp, is_inside, metric_rows

_BLOCK_BYTES = 1 << 18  # its rows stay in the processor's cache
_WORTH_INDEXING_BYTES = 1 << 18
_WORTH_SAMPLING_BYTES, _SAMPLED_STRETCHES = 1 << 19, 200
_REINDEX_SHARE = 0.05  # of new lines, since an index is written whole
_CACHE_BYTES = 2 * 10**9
_CHECKSUM_BYTES = 4096
_NUMBERS = {int, float, type(None)}
_DIAGNOSTICS = ("lr", "clips_per_second", "data_wait_share", "skipped_steps", "val_items")
_READERS: dict[Path, threading.Lock] = {}


@dataclass
class Curve:
    """A metric's finite values. Those in the index are mapped, and read only when they are drawn."""

    parts: list[np.ndarray] = field(default_factory=list)  # each is (steps and values, points)
    missing: int = 0  # steps with no finite value

    @property
    def count(self) -> int:
        return sum(part.shape[1] for part in self.parts)

    @property
    def latest(self) -> float | None:
        return float(self.parts[-1][1, -1]) if self.parts else None

    def points(self) -> np.ndarray:
        """Steps and values, in the order of the steps."""
        points = self.parts[0] if len(self.parts) == 1 else np.hstack([np.empty((2, 0)), *self.parts])
        is_sorted = (points[0, 1:] >= points[0, :-1]).all()
        return points if is_sorted else points[:, points[0].argsort(kind="stable")]

    def extend(self, steps: np.ndarray, values: np.ndarray) -> None:
        is_finite = np.isfinite(values)
        self.missing += int((~is_finite).sum())
        if is_finite.any():
            self.parts.append(np.stack([steps[is_finite], values[is_finite]]))


@dataclass
class Curves:
    by_name: dict[str, Curve] = field(default_factory=dict)
    damaged_lines: int = 0
    bytes_read: int = 0
    is_sample: bool = False

    def add(self, block: bytes) -> None:
        """Of whole lines."""
        rows = parse_rows(block)
        self.damaged_lines += block.count(b"\n") - len(rows)
        self.bytes_read += len(block)
        for name, steps, values in _columns(rows):
            self.by_name.setdefault(name, Curve()).extend(steps, values)


def read_curves(run: RunFolder, may_sample: bool = False) -> Curves:
    """With `may_sample`, a long log that has no index yet gives a few hundred of its lines, at once."""
    if not is_inside(run, path := run.metrics.path):
        return Curves()
    try:
        if may_sample and path.stat().st_size > _WORTH_SAMPLING_BYTES and not _index_of(path).exists():
            return _sampled(path, file_stamp(path))
        with _READERS.setdefault(path, threading.Lock()):  # or each of a page's charts would index it
            return _whole(path, file_stamp(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from None


@lru_cache(maxsize=128)  # a comparison asks for each of its runs once for every chart
def _whole(path: Path, stamp: str) -> Curves:
    with path.open("rb") as file:
        curves = _read_index(index := _index_of(path), file)
        indexed_bytes = file.seek(curves.bytes_read)
        while block := file.read(_BLOCK_BYTES) + file.readline():
            curves.add(block[: block.rfind(b"\n") + 1])
            if not block.endswith(b"\n"):  # its writer has not ended the line yet
                break
        if curves.bytes_read - indexed_bytes > max(_WORTH_INDEXING_BYTES, _REINDEX_SHARE * indexed_bytes):
            with suppress(TimbreworksError, OSError):  # a full cache only costs time
                _write_index(index, curves, _checksum(file, curves.bytes_read))
                if (mapped := _read_index(index, file)).bytes_read:
                    return mapped
    return curves


@lru_cache(maxsize=128)
def _sampled(path: Path, stamp: str) -> Curves:
    """From evenly spaced stretches of the file: the last line of each, and its last validation."""
    lines = []
    with path.open("rb") as file:
        stride = (size := file.seek(0, os.SEEK_END)) // _SAMPLED_STRETCHES
        for end in reversed(range(size, stride - 1, -stride)):
            stretch = file.read(end - file.seek(end - min(stride, _BLOCK_BYTES)))
            last = stretch.rfind(b"\n")
            for inside in (stretch.rfind(b'"val_', 0, last), last):
                first = stretch.rfind(b"\n", 0, max(inside, 0)) + 1
                lines.append(stretch[first : stretch.find(b"\n", inside) + 1] if first else b"")
    curves = Curves(is_sample=True)
    curves.add(b"".join(dict.fromkeys(lines)))
    curves.damaged_lines = 0  # a count of some would mislead
    return curves


def in_reading_order(names: Iterable[str]) -> list[str]:
    """Results first, then the training's own losses, then its diagnostics."""
    return sorted(names, key=lambda name: (name in _DIAGNOSTICS, not name.startswith("val_")))


def parse_rows(block: bytes) -> list[dict[str, Any]]:
    """What `metric_rows` gives of its lines. Where none is damaged, they are parsed at once, far sooner."""
    with suppress(ValueError, TypeError, KeyError):
        rows = pydantic_core.from_json(b"[%s]" % block[:-1].replace(b"\n", b","))
        steps = [row["step"] for row in rows]
        is_regular = len(rows) == block.count(b"\n") and set(map(type, steps)) == {int}
        if is_regular and min(steps) >= 0 and max(steps) < 2**53:
            return rows
    return list(metric_rows(block.split(b"\n")))


def _columns(rows: list[dict[str, Any]]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each metric's name, steps and values, with NaN for a null. What is no number is left out."""
    every_step = np.array([row["step"] for row in rows], float)
    for name in dict.fromkeys(chain.from_iterable(rows)):
        values = [row.get(name, "") for row in rows]
        if name == "step" or not (kinds := set(map(type, values))) & _NUMBERS:
            continue
        steps = every_step
        if kinds - _NUMBERS:
            places = [at for at, value in enumerate(values) if type(value) in _NUMBERS]
            steps, values = every_step[places], [values[at] for at in places]
        with suppress(OverflowError):
            yield name, steps, np.array(values, float)


def _index_of(path: Path) -> Path:
    return cache_folder("curves-3") / hashlib.sha256(bytes(path.resolve())).hexdigest()


def _write_index(index: Path, curves: Curves, checksum: str) -> None:
    """A line of JSON, padded so that the numbers are aligned, and then each curve's points."""
    sizes = {name: (curve.count, curve.missing) for name, curve in curves.by_name.items()}
    header = json.dumps([checksum, curves.bytes_read, curves.damaged_lines, sizes]).encode()
    with whole_file(index) as file:
        file.write(header + b" " * (-(len(header) + 1) % 8) + b"\n")
        file.writelines(curve.points().tobytes() for curve in curves.by_name.values())
    room = _CACHE_BYTES
    for _, size, path in sorted((*_age_and_size(path), path) for path in index.parent.glob("[!.]*")):
        if (room := room - size) < 0 and path != index:
            path.unlink()


def _age_and_size(path: Path) -> tuple[float, int]:
    facts = path.stat()
    return -max(facts.st_atime, facts.st_mtime), facts.st_size


def _read_index(index: Path, log: IO[bytes]) -> Curves:
    """A resumed run rewrites its log, and then the index is of no use."""
    with suppress(OSError, ValueError, TypeError, AttributeError), index.open("rb") as file:
        checksum, bytes_read, damaged_lines, sizes = json.loads(header := file.readline())
        if checksum == _checksum(log, bytes_read):
            numbers = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), offset=len(header))
            by_name = {}
            for name, (count, missing) in sizes.items():
                points, numbers = numbers[: 2 * count].reshape(2, count), numbers[2 * count :]
                by_name[name] = Curve([points] if count else [], missing)
            return Curves(by_name, damaged_lines, bytes_read)
    return Curves()


def _checksum(file: IO[bytes], end: int) -> str:
    start = file.seek(max(end - _CHECKSUM_BYTES, 0))
    return f"{os.fstat(file.fileno()).st_ino} {hashlib.sha256(file.read(end - start)).hexdigest()}"
