"""A prepared dataset: WebDataset shards, read through the index of offsets beside them."""

import json
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from datamodules.storage import remote
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import resample
from timbreworks.errors import InputError
from timbreworks.runs.provenance import without_secrets
from timbreworks.text_files import check_version

FORMAT_VERSION = 1
DESCRIPTION_FILE = "dataset.json"
INDEX_FILE = "index.jsonl"
FULL_SCALE = {"<i2": 32768.0, "<f4": 1.0}


@dataclass(frozen=True, slots=True)
class Item:
    """One line of the index."""

    key: str
    shard: str
    offset: int  # of the first sample, past the member's WAV header
    dtype: str
    frames: int
    crc32: int | None  # of the samples; a part has none
    sample_rate: int
    source: str
    recording: str
    label: str | None
    split: str
    fold: int | None

    @property
    def seconds(self) -> float:
        return self.frames / self.sample_rate

    @property
    def whole_key(self) -> str:
        return self.key.partition("@")[0]

    def part(self, first: int, last: int) -> "Item":
        """The frames [first, last), to be read like any other item."""
        if (first, last) == (0, self.frames):
            return self
        offset = self.offset + first * np.dtype(self.dtype).itemsize
        return replace(self, key=f"{self.whole_key}@{offset}", offset=offset, frames=last - first, crc32=None)


def is_dataset(location: str) -> bool:
    if remote.is_url(location):
        return (
            not remote.names_shards(location)
            and remote.read_remote(remote.join(location, DESCRIPTION_FILE)) is not None
        )
    return (Path(location) / DESCRIPTION_FILE).is_file() and (Path(location) / INDEX_FILE).is_file()


class Dataset:
    """`location` is a folder or an fsspec URL. Remote shards are fetched as they are first needed."""

    def __init__(self, location: str) -> None:
        self.location = location if remote.is_url(location) else str(Path(location).absolute())
        self.name = without_secrets(location)
        try:
            self.description = json.loads(self._read(DESCRIPTION_FILE))
            check_version(self.description, Path(self.name) / DESCRIPTION_FILE, FORMAT_VERSION)
            self.items = [Item(**json.loads(line)) for line in self._read(INDEX_FILE).splitlines()]
            self.fingerprint: str = self.description["fingerprint"]
            self.classes: list[str] = self.description["classes"]
            self.shards = {shard["name"]: shard for shard in self.description["shards"]}
            # A checksum names a file in the cache, so it must be nothing else.
            are_checksums = all(shard["sha256"].isalnum() for shard in self.shards.values())
            if len(self.items) != self.description["items"] or not are_checksums:
                raise ValueError
        except (ValueError, TypeError, KeyError):
            raise InputError(f"The index of {self.name} is damaged. Prepare the dataset again.") from None
        self.folds = sorted({item.fold for item in self.items if item.fold is not None})
        self._paths: dict[str, Path] = {}

    def shard_path(self, name: str) -> Path:
        if name not in self._paths:
            self._paths[name] = (
                remote.cached(remote.join(self.location, name), self.shards[name]["sha256"])
                if remote.is_url(self.location)
                else Path(self.location) / name
            )
        return self._paths[name]

    def check_sizes(self) -> None:
        """The quick check before a job: is every local shard there, whole?"""
        for name, shard in self.shards.items():
            path = Path(self.location) / name
            if not remote.is_url(self.location) and (
                not path.is_file() or path.stat().st_size != shard["bytes"]
            ):
                raise self._damaged(name, "is missing or cut off")

    def samples(self, item: Item, first: int = 0, count: int | None = None) -> np.ndarray:
        """Float32 samples at the item's own rate. A whole item is checked against its checksum."""
        count = item.frames - first if count is None else min(count, item.frames - first)
        width = np.dtype(item.dtype).itemsize
        try:
            with ByteRange(self.shard_path(item.shard), item.offset) as file:
                data = file.at(first * width, count * width)
        except OSError as error:
            raise self._damaged(item.shard, f"cannot be read ({error.strerror})") from None
        is_checked = count == item.frames and item.crc32 is not None
        if len(data) != count * width or (is_checked and zlib.crc32(data) != item.crc32):
            raise self._damaged(item.shard, f"is damaged where it holds {item.source}")
        return np.frombuffer(data, item.dtype) / np.float32(FULL_SCALE[item.dtype])

    def at_rate(self, item: Item, sample_rate: int) -> np.ndarray:
        return resample(self.samples(item), item.sample_rate, sample_rate)

    def _damaged(self, shard: str, problem: str) -> InputError:
        return InputError(f"{shard} of {self.name} {problem}. Restore it, or prepare the dataset again.")

    def _read(self, name: str) -> bytes:
        if remote.is_url(self.location):
            data = remote.read_remote(remote.join(self.location, name))
        else:
            path = Path(self.location) / name
            data = path.read_bytes() if path.is_file() else None
        if data is None:
            raise InputError(
                f"{self.name} is not a prepared dataset: it has no {name}. Check the path, or run "
                "`timbreworks data prepare`."
            )
        return data
