"""WAV, AIFF, CAF and AU, whose decoders believe the header's length of the samples."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers.segment import Fault, Segment, after_tags, before_tags, occurrences

# Writers that cannot seek back leave a length near 2 or 4 GB in the header, or the largest number.
_PLACEHOLDERS = {4: 0x7F00_0000, 8: 1 << 62}
_LONGEST_TRAILER_BYTES = 1 << 23  # cover art included
_SHORTEST_EXTRA_AUDIO_BYTES = 128
_CHUNK_NAME = re.compile(rb"[A-Za-z_(\xa9][\w )]{3}")
_METADATA_NAMES = (b"LIST", b"id3 ", b"ID3 ", b"bext", b"iXML", b"cue ", b"smpl", b"JUNK", b"ANNO", b"APPL")
_TEXT = re.compile(rb"[\t\n\r -~]*")


@dataclass(frozen=True)
class _Layout:
    order: Literal["little", "big"]
    data_name: bytes = b"data"
    first_chunk: int = 12
    name_bytes: int = 4
    size_bytes: int = 4
    alignment: int = 2
    counted_header_bytes: int = 0

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + self.size_bytes

    def chunk_at(self, file: ByteRange, position: int) -> tuple[bytes, int]:
        """Its name, and where it ends."""
        header = file.at(position, self.header_bytes)
        size = int.from_bytes(header[self.name_bytes :], self.order) - self.counted_header_bytes
        return header[:4], position + self.header_bytes + max(size, 0)


_LAYOUTS = {
    **dict.fromkeys((b"RIFF", b"RF64", b"BW64", b"dns."), _Layout("little")),
    **dict.fromkeys((b"RIFX", b".snd"), _Layout("big")),
    b"FORM": _Layout("big", b"SSND"),
    b"riff": _Layout("little", b"data", 40, 16, 8, 8, 24),
    b"caff": _Layout("big", b"data", 8, 4, 8, 1),
}
_OPENING = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|FORM....AIF[FC]|riff\.\x91\xcf\x11|caff\0\x01\0\0|\.snd\0\0|dns\...\0\0",
    re.DOTALL,
)


def is_pcm(head: bytes) -> bool:
    return bool(_OPENING.match(head))


def pcm_segment(file: ByteRange, opens_stream: Callable[[ByteRange], bool]) -> Segment:
    """The file's first stream, with the length in its header made true."""
    layout = _LAYOUTS[magic := file.at(0, 4)]
    if (found := _data_chunk(file, magic, layout)) is None:
        return Segment(0, file.size)
    start, field, width, counted = found
    declared = int.from_bytes(file.at(field, width), layout.order)
    is_open = declared >= _PLACEHOLDERS[width] and start + declared - counted > file.size
    end = start if is_open else start + max(declared - counted, 0)
    if end > file.size:  # some writers count the headers into the length
        return Segment(0, file.size, {Fault.CUT_OFF} if end - start > file.size else set())
    if opens_stream(file.part(after_tags(file, end), file.size)) and end > start:
        return Segment(0, end)
    openings = (at for name in {magic, b"RIFF"} for at in occurrences(file, name, end))
    stop = min((at for at in openings if is_pcm(file.at(at, 12))), default=file.size)
    if end > start and not _is_audio(file.part(end, stop), layout):
        return Segment(0, stop, trailer_bytes=stop - end if magic == b"riff" else 0)
    true_end = _before_metadata(file, end, stop, layout)
    if true_end == end:
        return Segment(0, stop)
    largest = 256**width - 1
    patches = {field: min(true_end - start + counted, largest).to_bytes(width, layout.order)}
    if magic in (b"RIFF", b"RIFX", b"FORM"):
        patches[4] = min(true_end - 8, largest).to_bytes(4, layout.order)
    faults = set() if is_open else {Fault.UNDERSTATED}
    trailer = stop - true_end if magic == b"riff" else 0  # libsndfile reads Wave64 to the end of the file
    return Segment(0, stop, faults, patches, trailer, needs_ffmpeg=true_end - start > largest)


def _data_chunk(file: ByteRange, magic: bytes, layout: _Layout) -> tuple[int, int, int, int] | None:
    """Where it starts, the place and width of its length, and the bytes of header which that counts."""
    if magic in (b".snd", b"dns."):
        return int.from_bytes(file.at(4, 4), layout.order), 8, 4, 0
    position = layout.first_chunk
    while position + layout.header_bytes <= file.size:
        name, end = layout.chunk_at(file, position)
        if name == layout.data_name:
            start = position + layout.header_bytes
            if magic in (b"RF64", b"BW64"):
                return start, 28, 8, 0
            return start, position + layout.name_bytes, layout.size_bytes, layout.counted_header_bytes
        position = end + -end % layout.alignment
    return None


def _is_audio(rest: ByteRange, layout: _Layout) -> bool:
    """Whether what follows the declared samples is more of them, and no metadata or padding."""
    size = before_tags(rest, 0, rest.size)
    if size < _SHORTEST_EXTRA_AUDIO_BYTES:
        return False
    for padding in range(layout.alignment):  # which not all writers add
        name, end = layout.chunk_at(rest, padding)
        is_chunk = name in _METADATA_NAMES or (_CHUNK_NAME.fullmatch(name) and end <= rest.size)
        if is_chunk or rest.at(padding, 5) in (b"ID3\2\0", b"ID3\3\0", b"ID3\4\0"):
            return False
    head = rest.at(0, min(size, _LONGEST_TRAILER_BYTES)).strip(b"\0")
    return size > _LONGEST_TRAILER_BYTES or not _TEXT.fullmatch(head)


def _before_metadata(file: ByteRange, start: int, stop: int, layout: _Layout) -> int:
    """Where the run of chunks and tags that ends at `stop` begins."""
    first = max(start, stop - _LONGEST_TRAILER_BYTES)
    tail = np.frombuffer(file.at(first, stop - first), np.uint8)
    # Only a place with a name and a small enough size can start a chunk.
    is_text, count = (tail >= 32) & (tail < 127), max(len(tail) - layout.header_bytes + 1, 0)
    top_byte = layout.header_bytes - (1 if layout.order == "little" else 4)
    is_likely = np.logical_and.reduce([is_text[n : n + count] for n in range(4)])
    starts: dict[int, int] = {}
    for position in (first + np.flatnonzero(is_likely & (tail[top_byte:][:count] == 0))).tolist():
        name, end = layout.chunk_at(file, position)
        if _CHUNK_NAME.fullmatch(name) and end > position + layout.header_bytes:
            for padding in range(layout.alignment):
                starts.setdefault(end + padding, position)
    for position in occurrences(file.part(0, stop), b"ID3", first):
        starts.setdefault(after_tags(file, position), position)
    while (earlier := min(before_tags(file, start, stop), starts.get(stop, stop))) < stop:
        stop = earlier
    return stop
