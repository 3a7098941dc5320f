"""A prepared dataset: WebDataset shards, read through the index of offsets beside them."""

import bisect
import io
import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from datamodules.storage import remote
from datamodules.storage.folders import folder_at, is_folder_url, lines, read_if_present
from datamodules.storage.index import (
    DESCRIPTION_FILE,
    FORMAT_VERSION,
    INDEX_FILE,
    MOMENTS_BLOCK_FRAMES,
    MOMENTS_FILE,
    Item,
    as_float,
)
from datamodules.storage.streaming import RemoteShards
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import resample
from timbreworks.audio.level import Moments
from timbreworks.errors import InputError
from timbreworks.text_files import check_version

Step = TypeVar("Step")
_REPEATED_FIELDS = ("shard", "dtype", "sample_rate", "label", "split")


def is_dataset(location: str) -> bool:
    if not remote.is_url(location):
        return (Path(location) / DESCRIPTION_FILE).is_file() and (Path(location) / INDEX_FILE).is_file()
    return is_folder_url(location) and bool(read_if_present(folder_at(location), DESCRIPTION_FILE))


class Dataset:
    """`location` is a folder or a URL. Remote audio is downloaded as it is needed."""

    def __init__(self, location: str) -> None:
        self.folder = folder_at(location)
        self.location, self.name = self.folder.location, self.folder.name
        if (description := read_if_present(self.folder, DESCRIPTION_FILE)) is None:
            raise self._lacks(DESCRIPTION_FILE)
        try:
            self.description = json.loads(description)
            check_version(self.description, Path(self.name) / DESCRIPTION_FILE, FORMAT_VERSION)
            self.fingerprint: str = self.description["fingerprint"]
            self.classes: list[str] = self.description["classes"]
            self.shards = {shard["name"]: shard for shard in self.description["shards"]}
            # A checksum names a file in the cache, so it must be nothing else.
            if not all(shard["sha256"].isalnum() for shard in self.shards.values()):
                raise ValueError
            self._remote = RemoteShards(location, self.shards) if remote.is_url(location) else None
        except (ValueError, TypeError, KeyError, AttributeError):
            raise self._damaged_index() from None
        self._moments: dict[str, Moments] = {}

    @cached_property
    def items(self) -> list[Item]:
        return list(self.read_index())

    @cached_property
    def folds(self) -> list[int]:
        return sorted({item.fold for item in self.items if item.fold is not None})

    def read_index(self) -> Iterator[Item]:
        """The items, one at a time."""
        shared: dict[Any, Any] = {}  # one object for each repeated value halves the memory
        count = 0
        try:
            for line in lines(self.folder, INDEX_FILE):
                fields, count = json.loads(line), count + 1
                fields |= {name: shared.setdefault(fields[name], fields[name]) for name in _REPEATED_FIELDS}
                if fields["recording"] == fields["source"]:
                    fields["recording"] = fields["source"]
                if fields["shard"] not in self.shards:
                    raise ValueError
                yield Item(**fields)
            if count != self.description["items"]:
                raise ValueError
        except remote.Missing:
            raise self._lacks(INDEX_FILE) from None
        except (ValueError, TypeError, KeyError):
            raise self._damaged_index() from None

    def check_sizes(self) -> None:
        """The quick check before a job: is the index whole, and every local shard?"""
        if not self.items:
            raise self._damaged_index()
        for name, shard in () if self._remote else self.shards.items():
            path = Path(self.location) / name
            if not path.is_file() or path.stat().st_size != shard["bytes"]:
                raise self._damaged(name, "is missing or cut off")

    def samples(self, item: Item, first: int = 0, count: int | None = None) -> np.ndarray:
        """Float32 samples at the item's own rate. A whole item is checked against its checksum."""
        count = item.frames - first if count is None else min(count, item.frames - first)
        offset, size = item.offset + first * item.frame_bytes, count * item.frame_bytes
        try:
            if self._remote:
                data = self._remote.read(item, offset, size)
            else:
                with ByteRange(f"{self.location}/{item.shard}") as file:
                    data = file.at(offset, size)
        except OSError as error:
            raise self._damaged(item.shard, f"cannot be read ({error.strerror})") from None
        is_checked = count == item.frames and item.crc32 is not None
        if len(data) != size or (is_checked and zlib.crc32(data) != item.crc32):
            raise self._damaged(item.shard, f"is damaged where it holds {item.source}")
        return as_float(np.frombuffer(data, item.dtype))

    def at_rate(self, item: Item, sample_rate: int) -> np.ndarray:
        return resample(self.samples(item), item.sample_rate, sample_rate)

    def moments(self, item: Item) -> Moments:
        """The offset and level of the whole clip, also for a part of it."""
        key = item.whole_key
        if (stored := self._stored_moments) is not None:
            _, offset, level = stored[:, np.searchsorted(stored[0], float(key))].tolist()
            return Moments(offset, level)
        if key not in self._moments:
            whole = self.items[bisect.bisect_left(self.items, key, key=lambda other: other.key)]
            starts = range(0, whole.frames, MOMENTS_BLOCK_FRAMES)
            self._moments[key] = Moments.of(self.samples(whole, n, MOMENTS_BLOCK_FRAMES) for n in starts)
        return self._moments[key]

    def limit_cache(self, megabytes: float | None) -> None:
        """Bound this node's disk cache. A remote dataset that is larger is then streamed through it."""
        if self._remote:
            self._remote.limit_cache(megabytes)

    def default_shuffle_shards(self, nodes: int = 1, shufflers: int = 1) -> int | None:
        """For `Shuffler`. None, unless whole shards have to be streamed. Call `limit_cache` first."""
        return self._remote.default_shuffle_shards(nodes, shufflers) if self._remote else None

    def in_reading_order(self, items: Iterable[Item]) -> list[Item]:
        """For one pass over the items: shard by shard, where whole shards have to be streamed."""
        if self._remote and self._remote.streams_whole_shards:
            return sorted(items, key=lambda item: item.shard)
        return list(items)

    def prefetched(
        self,
        steps: Iterable[Step],
        items_of: Callable[[Any], Iterable[Item]] = lambda item: [item],
        ranks_on_node: int = 1,
        whole_shards: bool = False,
    ) -> Iterator[Step]:
        """Each step once its items are in the cache, while threads download those of later steps.

        `whole_shards` is for an order that goes shard by shard.
        """
        if self._remote:
            return self._remote.prefetched(steps, items_of, ranks_on_node, whole_shards)
        return iter(steps)

    @cached_property
    def _stored_moments(self) -> np.ndarray | None:
        """Rows of keys, offsets and levels. Release 0.1 stored none."""
        checksum = self.description.get("moments_crc32")
        data = None if checksum is None else read_if_present(self.folder, MOMENTS_FILE)
        return np.load(io.BytesIO(data)) if data and zlib.crc32(data) == checksum else None

    def _lacks(self, name: str) -> InputError:
        return InputError(
            f"{self.name} is not a prepared dataset: it has no {name}. Check the path, or run "
            "`timbreworks data prepare`."
        )

    def _damaged_index(self) -> InputError:
        return InputError(f"The index of {self.name} is damaged. Prepare the dataset again.")

    def _damaged(self, shard: str, problem: str) -> InputError:
        return InputError(f"{shard} of {self.name} {problem}. Restore it, or prepare the dataset again.")
