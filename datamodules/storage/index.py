"""The files of a prepared dataset, and one line of its index."""

from dataclasses import dataclass, replace

import numpy as np

FORMAT_VERSION = 1
DESCRIPTION_FILE = "dataset.json"
INDEX_FILE = "index.jsonl"
IGNORED_FILE = "ignored.jsonl"
PLAN_FILE = "preparing.json"  # only while it is being prepared
MOMENTS_FILE = "moments.npy"
FULL_SCALE = {"<i2": 32768.0, "<f4": 1.0}
MOMENTS_BLOCK_FRAMES = 1 << 22  # the last bits of a level depend on it


@dataclass(frozen=True, slots=True)
class Item:
    """A clip in a shard, or a part of one."""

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
    def frame_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def whole_key(self) -> str:
        return self.key.partition("@")[0]

    def part(self, first: int, last: int) -> "Item":
        """The frames [first, last), to be read like any other item."""
        if (first, last) == (0, self.frames):
            return self
        offset = self.offset + first * self.frame_bytes
        return replace(self, key=f"{self.whole_key}@{offset}", offset=offset, frames=last - first, crc32=None)


def as_float(stored: np.ndarray) -> np.ndarray:
    return stored / np.float32(FULL_SCALE[stored.dtype.str])
