"""Dividing a corpus into shards, and writing one. Each shard is a task that needs no other."""

import functools
import hashlib
import io
import json
import os
import tarfile
import threading
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io.wavfile

from datamodules.corpora.entries import SPLITS, Entry
from datamodules.ordered import ordered_map
from datamodules.storage.folders import Folder, write_json
from datamodules.storage.index import FULL_SCALE, MOMENTS_BLOCK_FRAMES, Item, as_float
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import resample
from timbreworks.audio.containers.segment import Fault, Undecodable
from timbreworks.audio.decode import Decoded, TooLong, decode, read_header
from timbreworks.audio.downmix import to_mono
from timbreworks.audio.level import Moments
from timbreworks.audio.read import checked_samples, is_silent

RECORDS_FOLDER = ".records"
_QUIETEST_16_BIT_PEAK = 0.02
_SEGMENT_SLACK_SECONDS = 1.0
_MEMBER_OVERHEAD_BYTES = 3800  # of the tar's headers and padding, and the JSON member


@dataclass(frozen=True)
class ClipFormat:
    sample_rate: int | None
    max_seconds: float


@dataclass(frozen=True)
class ShardTask:
    number: int
    entries: list[tuple[int, Entry]]  # with their places in the corpus, which become their keys
    clip_format: ClipFormat
    output: Folder


@dataclass(frozen=True, eq=False)
class _Sample:
    samples: np.ndarray
    sample_rate: int
    moments: Moments
    faults: list[Fault]


def shuffled_places(entries: Sequence[Entry], seed: int) -> np.ndarray:
    """The order of the clips in the shards. A corpus is sorted by class, and a shard must not be.

    Each split and fold stays together, so that validation needs few shards. So do the segments of a file,
    so that it is decoded once.
    """
    files = ((entry.path, entry.member) for entry in entries)
    is_new = [True, *(a != b for a, b in pairwise(files))]
    ranks = np.random.default_rng(seed).permutation(sum(is_new))
    splits = [SPLITS.index(entry.split or "train") for entry in entries]
    return np.lexsort((ranks[np.cumsum(is_new) - 1], [entry.fold or 0 for entry in entries], splits))


def estimate_sizes(clip_format: ClipFormat, entries: Iterable[Entry]) -> list[int]:
    """The bytes that each will take in a shard at 16 bits, by its header."""

    @functools.lru_cache(maxsize=1)
    def seconds_and_rate(path: str, member: tuple[int, int] | None) -> tuple[float, int]:
        with suppress(OSError, Undecodable), _opened(path, member) as file:
            if (header := read_header(file)) and header.seconds <= clip_format.max_seconds:
                return header.seconds, clip_format.sample_rate or header.sample_rate
        return 0, 0

    def size(entry: Entry) -> int:
        seconds, rate = seconds_and_rate(entry.path, entry.member)
        start, end = entry.seconds or (0, seconds)
        return _MEMBER_OVERHEAD_BYTES + 2 * round(rate * min(end - start, seconds))

    return list(map(size, entries))


def shard_ends(sizes: Iterable[int], max_bytes: float) -> list[int]:
    """The number of clips up to the end of each shard."""
    ends, held, count = [], 0, 0
    for count, size in enumerate(sizes, 1):
        if (held := held + size) >= max_bytes:
            ends.append(count)
            held = 0
    return [*ends, count] if held else ends


def write_shard(task: ShardTask, threads: int = 0, after_clip: Callable[[], None] = lambda: None) -> int:
    """Write the shard, and then its record, which says what became of each entry. Returns their number."""
    from webdataset import TarWriter

    name, load = f"shard-{task.number:06d}.tar", _SampleLoader(task.clip_format)
    rows: list[dict[str, Any]] = []
    with (
        task.output.writing(name) as file,
        closing(ordered_map(load, (entry for _, entry in task.entries), threads)) as samples,
    ):
        # A fixed time makes the same corpus give the same bytes.
        with closing(TarWriter(file, "timbreworks", "timbreworks", encoder=False, mtime=0)) as tar:
            for (place, entry), sample in zip(task.entries, samples, strict=True):
                if isinstance(sample, str):
                    rows.append({"place": place, "skipped": sample})
                else:
                    item = _write_sample(tar, name, f"{place:09d}", entry, sample)
                    moments = sample.moments.offset, sample.moments.level
                    warnings = [fault.value for fault in sample.faults]
                    rows.append({"place": place, "item": item, "moments": moments, "warnings": warnings})
                after_clip()
        shard = {"name": name, "items": sum("item" in row for row in rows), **_size_and_checksum(file)}
    write_json(task.output, f"{RECORDS_FOLDER}/{task.number:06d}.json", {"shard": shard, "rows": rows})
    return len(rows)


class _SampleLoader:
    def __init__(self, clip_format: ClipFormat) -> None:
        self._format, self._lock = clip_format, threading.Lock()
        self._decode_once = functools.lru_cache(maxsize=1)(self._decode)

    def __call__(self, entry: Entry) -> _Sample | str:
        """The entry's audio as it is stored, or the reason to skip it."""
        try:
            if entry.seconds:
                with self._lock:  # the other threads have the same file's next segments
                    decoded = self._decode_once(entry.path, entry.member)
            else:
                decoded = self._decode(entry.path, entry.member)
            samples = to_mono(checked_samples(_segment(entry, decoded)), decoded.sample_rate)
        except TooLong as error:
            return f"{error} (max_seconds)"
        except Undecodable as error:
            return str(error)
        except OSError as error:
            return f"cannot be read: {error.strerror}"
        if is_silent([samples]):
            return "is all silence"
        rate = self._format.sample_rate or decoded.sample_rate
        samples = resample(samples, decoded.sample_rate, rate)
        # Sixteen bits halve the size, but would clip a loud take and wipe out a quiet one.
        if _QUIETEST_16_BIT_PEAK <= np.abs(samples).max() <= 1:
            samples = np.rint(samples * FULL_SCALE["<i2"]).clip(-32768, 32767).astype("<i2")
        starts = range(0, len(samples), MOMENTS_BLOCK_FRAMES)
        moments = Moments.of(as_float(samples[start : start + MOMENTS_BLOCK_FRAMES]) for start in starts)
        return _Sample(samples, rate, moments, decoded.faults)

    def _decode(self, path: str, member: tuple[int, int] | None) -> Decoded:
        with _opened(path, member) as file:
            decoded = decode(file, self._format.max_seconds)
        if Fault.CUT_OFF in decoded.faults:
            raise Undecodable(Fault.CUT_OFF.value)
        return decoded


def content_sample(entry: Entry) -> tuple[int, int] | None:
    """The file's size and a checksum of two places in it: cheap, and enough to tell most changes."""
    with suppress(OSError, Undecodable), _opened(entry.path, entry.member) as file:
        return file.size, zlib.crc32(file.at(0, 4096) + file.at(file.size // 2, 4096))
    return None  # decoding will list it with its reason


def _opened(path: str, member: tuple[int, int] | None) -> ByteRange:
    if not os.path.isfile(path):  # noqa: PTH113 (pathlib raises on a name that is too long)
        raise Undecodable("is a broken link, or not a plain file")
    return ByteRange(path, *(member or ()))


def _size_and_checksum(file: IO[bytes]) -> dict[str, Any]:
    file.flush()
    with Path(file.name).open("rb") as written:
        return {"bytes": file.tell(), "sha256": hashlib.file_digest(written, "sha256").hexdigest()}


def _write_sample(tar: Any, shard: str, key: str, entry: Entry, sample: _Sample) -> dict[str, Any]:
    """Keys are numbers, since WebDataset ends a key at its first dot. The file's name is in the JSON."""
    wav, samples = io.BytesIO(), sample.samples
    scipy.io.wavfile.write(wav, sample.sample_rate, samples)
    fields = {name: getattr(entry, name) for name in ("source", "recording", "label", "split", "fold")}
    fields |= {"sample_rate": sample.sample_rate, "frames": len(samples)}
    description = json.dumps((entry.details or {}) | fields, default=str)
    tar.write({"__key__": key, "json": description.encode(), "wav": wav.getvalue()})
    # The WAV member was written last, and is padded to a whole block.
    end = tar.tarstream.offset - -wav.getbuffer().nbytes % tarfile.BLOCKSIZE
    item = Item(key, shard, end - samples.nbytes, samples.dtype.str, crc32=zlib.crc32(samples.data), **fields)
    return {name: getattr(item, name) for name in Item.__slots__}  # `asdict` is slow


def _segment(entry: Entry, decoded: Decoded) -> np.ndarray:
    samples, rate = decoded.samples, decoded.sample_rate
    if entry.seconds is None:
        return samples
    start, end = entry.seconds
    seconds = len(samples) / rate
    if entry.may_be_cut and seconds <= end - start + _SEGMENT_SLACK_SECONDS:
        return samples
    if start >= seconds:
        raise Undecodable(f"ends at {seconds:.1f} s, before its segment starts at {start:g} s")
    return samples[round(start * rate) : round(min(end, seconds) * rate)]
