"""One of a file's consecutive streams, and the tags that may stand around it."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field

from timbreworks.audio.byte_range import ByteRange


class Undecodable(Exception):
    """Its message completes the sentence 'This file ...'."""


class Fault(enum.Enum):
    """Each value completes the sentence 'This file ...'."""

    CUT_OFF = "is cut off or damaged"
    DAMAGED = "has damaged or missing frames"
    UNDERSTATED = "is longer than its header says"
    TRAILING_DATA = "ends in data that is neither its audio nor a tag"
    EDITED = "has an edit list that leaves some audio out"
    OTHER_TRACKS = "has other audio tracks beside the default one"


@dataclass
class Segment:
    start: int
    stop: int
    faults: set[Fault] = field(default_factory=set)
    patches: dict[int, bytes] = field(default_factory=dict)  # corrections to its header
    trailer_bytes: int = 0  # at its end, which a decoder would take for sound
    needs_ffmpeg: bool = False
    demuxer: str | None = None  # FFmpeg's, where the segment may be too short to recognise
    declared_frames: int | None = None  # where only decoding can check the header

    def of(self, file: ByteRange) -> ByteRange:
        return file.part(self.start, self.stop - self.trailer_bytes, self.patches)


def after_tags(file: ByteRange, position: int) -> int:
    """The end of any ID3 and APE tags that start there."""
    while True:
        header = file.at(position, 32)
        if header[:3] == b"ID3" and len(header) >= 10 and header[3] <= 4 and max(header[6:10]) < 128:
            position += 10 + _syncsafe(header[6:10]) + (10 if header[5] & 0x10 else 0)
        elif header[:8] == b"APETAGEX" and len(header) == 32:
            position += 32 + (int.from_bytes(header[12:16], "little") if header[23] & 0x20 else 0)
        elif header[:3] == b"TAG":
            position += 128
        else:
            return position


def before_tags(file: ByteRange, start: int, stop: int) -> int:
    """The start of any ID3, APE and Lyrics3 tags that end at `stop`."""
    while True:
        end, length = file.at(stop - 32, 32).rjust(32), 0
        if end[:8] == b"APETAGEX":
            length = int.from_bytes(end[12:16], "little") + (32 if end[23] & 0x80 else 0)
        elif end[-10:-7] == b"3DI" and end[-7] == 4:
            length = 20 + _syncsafe(end[-4:])
        elif end.endswith(b"LYRICS200") and end[-15:-9].isdigit():
            length = 15 + int(end[-15:-9])
        elif file.at(stop - 128, 3) == b"TAG":
            length = 128
        if not 0 < length <= stop - start:
            return stop
        stop -= length


def occurrences(file: ByteRange, wanted: bytes, start: int) -> Iterator[int]:
    while (start := file.find(wanted, start)) < file.size:
        yield start
        start += 1


def _syncsafe(data: bytes) -> int:
    return sum(byte << shift for byte, shift in zip(data, (21, 14, 7, 0), strict=True))
