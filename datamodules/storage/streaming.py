"""Remote shards, read through the disk cache: whole, or clip by clip where they would not fit it."""

import hashlib
import math
import os
import shutil
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from multiprocessing.pool import ThreadPool
from typing import IO, Any, TypeVar

from datamodules.storage import remote
from datamodules.storage.cache import DiskCache
from datamodules.storage.index import Item
from timbreworks.errors import InputError
from timbreworks.progress import log
from timbreworks.runs.provenance import without_secrets

Step = TypeVar("Step")
_MB = 1e6
_LARGEST_CACHED_CLIP_BYTES = 8 << 20  # of a longer recording, only the crops are downloaded
_MOST_STEPS_AHEAD, _MOST_CLIP_BYTES_AHEAD = 256, 256 * _MB
_SHARD_THREADS, _CLIP_THREADS = 4, 16
_MOST_SHUFFLE_SHARDS = 64


@dataclass(frozen=True)
class _Span:
    """What is downloaded and cached as one file: a whole shard, or the samples of an item."""

    shard: str
    sha256: str  # of the shard
    size: int
    offset: int | None = None  # None for the whole shard
    crc32: int | None = None

    @property
    def name(self) -> str:
        return self.sha256 if self.offset is None else f"{self.sha256}-{self.offset}-{self.size}"


class RemoteShards:
    def __init__(self, url: str, shards: Mapping[str, Mapping[str, Any]]) -> None:
        self._url, self._name, self._limit = url, without_secrets(url), math.inf
        self._shards = {name: _Span(name, shard["sha256"], shard["bytes"]) for name, shard in shards.items()}
        self._largest = max(shard.size for shard in self._shards.values())
        self._fits, self._by_clip = True, False

    def __getstate__(self) -> dict[str, Any]:
        """Another node has another cache."""
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    @property
    def streams_whole_shards(self) -> bool:
        """They do not fit the cache, and the server cannot send less than a shard."""
        return not self._fits and not self._by_clip

    def limit_cache(self, megabytes: float | None) -> None:
        self._limit = math.inf if megabytes is None else megabytes * _MB
        vars(self).pop("_cache", None)
        self._fits = 1.01 * sum(shard.size for shard in self._shards.values()) <= self._limit
        first_shard = remote.join(self._url, next(iter(self._shards)))
        self._by_clip = not self._fits and remote.supports_ranges(first_shard)
        if self.streams_whole_shards and 1.01 * self._largest > self._limit:
            raise InputError(
                f"data.disk_cache_mb={megabytes:g} cannot hold one shard of {self._name}, and its server "
                f"answers no range requests. Raise it to {math.ceil(4.04 * self._largest / _MB)}, or prepare "
                "the dataset with a lower shard_mb."
            )
        if megabytes is not None:
            self._cache.trim()
            return
        folder = self._cache.folder
        needed = sum(shard.size for shard in self._shards.values() if not (folder / shard.name).exists())
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{self._name} needs {needed / _MB:.0f} MB in {folder}, which has {free / _MB:.0f} MB free. "
                "Set data.disk_cache_mb to stream it through a smaller cache."
            )

    def default_shuffle_shards(self, nodes: int, shufflers: int) -> int | None:
        """Each needs room for the one before it and the one after. A power of two divides among nodes."""
        if not self.streams_whole_shards:
            return None
        room = min(int(self._limit / (3 * shufflers * self._largest)), _MOST_SHUFFLE_SHARDS)
        return nodes * math.ceil(2 ** (max(room, 1).bit_length() - 1) / nodes)

    def read(self, item: Item, offset: int, size: int) -> bytes:
        """Bytes of the item, by their offset in its shard."""
        span = self._shards[item.shard]
        file = self._cache.open(span.name)
        if file is None:
            if (wanted := self._span(item, not self._by_clip)) is None:
                return b"".join(remote.download(remote.join(self._url, item.shard), offset, offset + size))
            span, file = wanted, self._fetch(wanted)
        with file:
            return os.pread(file.fileno(), size, offset - (span.offset or 0))

    def prefetched(
        self,
        steps: Iterable[Step],
        items_of: Callable[[Step], Iterable[Item]],
        ranks_on_node: int,
        whole_shards: bool,
    ) -> Iterator[Step]:
        whole = not self._by_clip or (whole_shards and self._largest < self._limit)
        # The rest of the cache is for the steps already given out, which workers may be yet to read.
        room = min(self._limit / 3, math.inf if whole else _MOST_CLIP_BYTES_AHEAD) / ranks_on_node
        window: deque[tuple[Step, list[_Span]]] = deque()
        uses: Counter[_Span] = Counter()
        downloads: dict[_Span, Any] = {}
        held, has_warned = 0, False

        def oldest() -> Step:
            nonlocal held
            step, spans = window.popleft()
            for span in spans:
                downloads[span].get()
                uses[span] -= 1
                if not uses[span]:
                    del uses[span], downloads[span]
                    held -= span.size
            return step

        # Its threads are daemons, so a job that stops never waits for a download.
        with ThreadPool(_SHARD_THREADS if whole else _CLIP_THREADS) as pool:
            for step in steps:
                spans = list(dict.fromkeys(filter(None, (self._span(i, whole) for i in items_of(step)))))
                needed = sum(span.size for span in spans)
                if whole and needed > self._limit and not has_warned:
                    has_warned = True
                    log.warning(
                        "One step reads %.0f MB of shards, more than data.disk_cache_mb, so they are "
                        "downloaded again and again. Raise it, or set a lower data.shuffle_shards.",
                        needed / _MB,
                    )
                most = min(max(room, 2 * needed), self._limit * 2 / 3)
                while window and (
                    len(window) >= _MOST_STEPS_AHEAD
                    or held + sum(span.size for span in spans if span not in uses) > most
                ):
                    yield oldest()
                if new := [span for span in spans if span not in uses]:
                    for span in downloads if whole else ():  # so that the shards already read are evicted
                        self._cache.touch(span.name)
                    downloads |= {span: pool.apply_async(self._prefetch, [span]) for span in new}
                    held += sum(span.size for span in new)
                uses.update(spans)
                window.append((step, spans))
            while window:
                yield oldest()

    @cached_property
    def _cache(self) -> DiskCache:
        return DiskCache.of_this_node(self._limit)

    def _span(self, item: Item, whole_shard: bool) -> _Span | None:
        shard, size = self._shards[item.shard], item.frames * item.frame_bytes
        if whole_shard:
            return shard
        if size > min(_LARGEST_CACHED_CLIP_BYTES, self._limit / 2):
            return None
        return _Span(shard.shard, shard.sha256, size, item.offset, item.crc32)

    def _prefetch(self, span: _Span) -> None:
        self._fetch(span).close()

    def _fetch(self, span: _Span) -> IO[bytes]:
        return self._cache.fetch(span.name, span.size, lambda: self._verified_download(span))

    def _verified_download(self, span: _Span) -> Iterator[bytes]:
        url, start = remote.join(self._url, span.shard), span.offset or 0
        sha256, crc32, size = hashlib.sha256(), 0, 0
        for block in remote.download(url, start, start + span.size):
            if span.offset is None:
                sha256.update(block)
            else:
                crc32 = zlib.crc32(block, crc32)
            size += len(block)
            yield block
        is_sound = sha256.hexdigest() == span.sha256 if span.offset is None else span.crc32 in (None, crc32)
        if size != span.size or not is_sound:
            raise InputError(f"{without_secrets(url)} is damaged: its checksum is wrong. Upload it again.")
