"""What a file's structure says and decoders pass over: joined streams, cuts, damage and stale lengths."""

import re
from dataclasses import replace

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers import boxes, frames, pcm
from timbreworks.audio.containers.segment import Fault, Segment, after_tags, before_tags, occurrences

# Each opens a file, and is too long to turn up inside one by chance. The first four bytes are literal.
_OPENINGS = re.compile(
    b"|".join(
        (
            rb"fLaC[\0\x80]\0\0\x22",
            rb"RIFF....AVI LIST",
            rb"FLV\x01.\0\0\0\x09\0\0\0\0",
            rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",  # ASF
            rb"TTA1\x01\0.\0.\0",
            rb"wvpk.{12}\0{4}(?!\0{4}).{5}[\x18\x38\x58\x78\x98\xb8\xd8\xf8]",  # its first block
            rb"Creative Voice File",
            rb"\.RMF\0\0\0\x12",
            rb"nut/multimedia container",
        )
    ),
    re.DOTALL,
)
_LONGEST_UNREMARKED_BYTES = 2048
_FLAC_LENGTH_PLACE, _FLAC_LENGTH_MASK = 21, (1 << 36) - 1


def find_segments(file: ByteRange) -> list[Segment]:
    """The file's streams in their order, without the tags around them. Most files have one."""
    segments: list[Segment] = []
    start = _after_padding(file, after_tags(file, 0))
    while start < file.size and (segment := _first_segment(file.part(start, file.size))):
        segments.append(replace(segment, start=start, stop=start + segment.stop))
        start = _after_padding(file, after_tags(file, start + segment.stop))
        if segment.demuxer in ("mp3", "aac") and not _first_segment(file.part(start, file.size)):
            start = frames.next_mpeg_run(file, start)
    if segments and not segments[-1].faults:
        start = after_tags(file, segments[-1].stop)
        rest = file.at(start, min(before_tags(file, start, file.size) - start, 1 << 20))
        if len(rest.strip(b"\0")) > _LONGEST_UNREMARKED_BYTES:
            segments[-1].faults.add(Fault.TRAILING_DATA)
    for segment in segments[:-1]:
        if Fault.CUT_OFF in segment.faults:  # the file goes on
            segment.faults = segment.faults - {Fault.CUT_OFF} | {Fault.DAMAGED}
    return segments or [Segment(0, before_tags(file, 1, file.size))]


def _first_segment(file: ByteRange) -> Segment | None:
    head = file.at(0, 64)
    if pcm.is_pcm(head):
        return pcm.pcm_segment(file, _opens_stream)
    if head.startswith(b"OggS"):
        return frames.ogg_segment(file)
    if head[4:8] == b"ftyp":
        return boxes.mp4_segment(file)
    if head.startswith(boxes.EBML_HEADER):
        return boxes.matroska_segment(file)
    if _OPENINGS.match(head):
        return _up_to_next_opening(file, head)
    if frames.is_transport_stream(file):
        return frames.transport_segment(file)
    return frames.mpeg_segment(file) if frames.is_mpeg(file) else None


def _opens_stream(file: ByteRange) -> bool:
    head = file.at(0, 64)
    is_container = head.startswith((b"OggS", boxes.EBML_HEADER)) or head[4:8] == b"ftyp"
    return is_container or bool(_OPENINGS.match(head)) or frames.is_mpeg_run(file, 0, frames=20)


def _after_padding(file: ByteRange, position: int) -> int:
    """Taggers leave zeros between a tag and the first MP3 frame."""
    ahead = file.at(position, 1 << 16) if position else b""
    rest = ahead.lstrip(b"\0")
    return position + len(ahead) - len(rest) if rest.startswith(b"\xff") else position


def _up_to_next_opening(file: ByteRange, head: bytes) -> Segment:
    openings = (at for at in occurrences(file, head[:4], 1) if _OPENINGS.match(file.at(at, 64)))
    segment = Segment(0, before_tags(file, 1, next(openings, file.size)))
    if head.startswith(b"fLaC"):
        field = int.from_bytes(head[_FLAC_LENGTH_PLACE:][:5], "big")
        if 0 < field & _FLAC_LENGTH_MASK < _FLAC_LENGTH_MASK:
            # libsndfile stops at the declared length. Asked for a frame more, it shows if there is one.
            segment.declared_frames = field & _FLAC_LENGTH_MASK
            segment.patches[_FLAC_LENGTH_PLACE] = (field + 1).to_bytes(5, "big")
    elif head.startswith(b"RIFF") and segment.stop < int.from_bytes(head[4:8], "little") < 0xFFFFFFFF:
        segment.faults.add(Fault.CUT_OFF)
    return segment
