"""From a corpus entry to a WAV member, and from members to a WebDataset shard."""

import functools
import hashlib
import io
import json
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io.wavfile

from datamodules.corpora.entries import Entry, Skipped
from datamodules.storage.index import FULL_SCALE, Item
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers.segment import Fault
from timbreworks.audio.decode import Decoded, TooLong, Undecodable, decode
from timbreworks.audio.read import is_silent, mono_clip
from timbreworks.files import whole_file

_QUIETEST_16_BIT_PEAK = 0.02
_SEGMENT_SLACK_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Sample:
    entry: Entry
    samples: np.ndarray
    sample_rate: int


class SampleLoader:
    def __init__(self, sample_rate: int | None, max_seconds: float) -> None:
        self._sample_rate, self._max_seconds = sample_rate, max_seconds
        # A manifest lists a recording's segments in a row, and would have it decoded for each.
        self._decode_for_segment = functools.lru_cache(maxsize=1)(self._decode)

    def __call__(self, entry: Entry) -> Sample | Skipped:
        try:
            decoded = (self._decode_for_segment if entry.seconds else self._decode)(entry.path, entry.member)
            clip = mono_clip(
                _part(entry, decoded.samples, decoded.sample_rate), decoded.sample_rate, entry.source
            )
        except TooLong as error:
            return Skipped(entry.source, f"{error} (max_seconds)")
        except Undecodable as error:
            return Skipped(entry.source, str(error))
        except OSError as error:
            return Skipped(entry.source, f"cannot be read: {error.strerror}")
        if is_silent([clip.samples]):
            return Skipped(entry.source, "is all silence")
        rate = self._sample_rate or clip.sample_rate
        samples = clip.at_rate(rate)
        # Sixteen bits halve the size, but would clip a loud take and wipe out a quiet one.
        if _QUIETEST_16_BIT_PEAK <= np.abs(samples).max() <= 1:
            samples = np.rint(samples * FULL_SCALE["<i2"]).clip(-32768, 32767).astype("<i2")
        return Sample(entry, samples, rate)

    def _decode(self, path: str, member: tuple[int, int] | None) -> Decoded:
        if not Path(path).is_file():
            raise Undecodable("is a broken link, or not a plain file")
        with ByteRange(Path(path), *(member or ())) as file:
            decoded = decode(file, self._max_seconds)
        if Fault.CUT_OFF in decoded.faults:
            raise Undecodable("is cut off or damaged")
        return decoded


def write_shard(
    path: Path, results: Iterator[tuple[int, Sample | Skipped]], max_bytes: float
) -> dict[str, Any]:
    """Take numbered results until the shard is full or they end, and return an account of it."""
    from webdataset import TarWriter

    items, skipped, number = [], [], -1
    # A fixed time makes the same corpus give the same bytes.
    with (
        whole_file(path) as file,
        closing(TarWriter(file, "timbreworks", "timbreworks", encoder=False, mtime=0)) as tar,
    ):
        for number, result in results:
            if isinstance(result, Skipped):
                skipped.append(asdict(result))
                continue
            items.append(asdict(_write_sample(tar, path.name, f"{number:09d}", result)))
            if tar.tarstream.offset >= max_bytes:
                break
    with path.open("rb") as written:
        checksum = hashlib.file_digest(written, "sha256").hexdigest()
    shard = {"name": path.name, "items": len(items), "bytes": path.stat().st_size, "sha256": checksum}
    return {"shard": shard, "items": items, "skipped": skipped, "next": number + 1}


def _write_sample(tar: Any, shard: str, key: str, sample: Sample) -> Item:
    """Keys are numbers, since WebDataset ends a key at its first dot. The file's name is in the JSON."""
    entry, samples = sample.entry, sample.samples
    wav = io.BytesIO()
    scipy.io.wavfile.write(wav, sample.sample_rate, samples)
    facts: dict[str, Any] = {
        name: getattr(entry, name) for name in ("source", "recording", "label", "split", "fold")
    }
    facts |= {"sample_rate": sample.sample_rate, "frames": len(samples)}
    tar.write(
        {"__key__": key, "json": json.dumps((entry.details or {}) | facts).encode(), "wav": wav.getvalue()}
    )
    # The WAV member was written last, and is padded to a whole block.
    end = tar.tarstream.offset - -wav.getbuffer().nbytes % tarfile.BLOCKSIZE
    return Item(key, shard, end - samples.nbytes, samples.dtype.str, crc32=zlib.crc32(samples.data), **facts)


def _part(entry: Entry, samples: np.ndarray, rate: int) -> np.ndarray:
    if entry.seconds is None:
        return samples
    start, end = entry.seconds
    seconds = len(samples) / rate
    if entry.may_be_cut and seconds <= end - start + _SEGMENT_SLACK_SECONDS:
        return samples
    if start >= seconds:
        raise Undecodable(f"ends at {seconds:.1f} s, before its segment starts at {start:g} s")
    return samples[round(start * rate) : round(min(end, seconds) * rate)]
