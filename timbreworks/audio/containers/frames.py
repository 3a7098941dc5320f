"""Ogg pages, MP3 and ADTS frames, and transport packets: walked to find where streams join or break."""

import functools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers.segment import Fault, Segment, after_tags, before_tags, occurrences

_BIT_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_MPEG_RATES = (44100, 48000, 32000)
_LOW_KBPS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_KBPS = {  # by whether it is MPEG-1, and by layer
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): _LOW_KBPS,
    (False, 3): _LOW_KBPS,
}
_FRAMES_TO_SYNCHRONISE = 3  # cover art is full of single false headers
_XING_SLACK_FRAMES = 2  # encoders count in several ways
_CUT_OFF_SHARE = 0.02
_TS_BYTES, _TS_SYNC = 188, 0x47


def ogg_segment(file: ByteRange) -> Segment:
    """The first link of a chain."""
    segment, position, has_data = Segment(0, file.size), 0, False
    numbers: dict[bytes, int] = {}
    while position < file.size:
        page, checksum = _ogg_page(file, position)
        is_framed = bool(page) and file.at(position + len(page), 4) in (b"OggS", b"")
        if is_framed and page[22:26] != checksum and b"Speex" not in file.at(0, 64):  # Speex decodes anything
            # A page holds up to a second. With a checksum that fits, its other packets are still decoded.
            segment.patches[position + 22] = checksum
            if any(page[6:14]):  # a page with no time holds tags
                segment.faults.add(Fault.DAMAGED)
        elif not page or page[22:26] != checksum:
            resumed = next((at for at in occurrences(file, b"OggS", position) if _is_page(file, at)), None)
            if resumed is not None and not file.at(resumed + 5, 1)[0] & 2:
                segment.faults.add(Fault.DAMAGED)
            elif b"OggS".startswith(file.at(position, 4)):
                segment.faults.add(Fault.CUT_OFF)
                resumed = resumed or file.size
            if resumed is None:
                break
            position = resumed
            continue
        is_first, serial, number = page[5] & 2, page[14:18], int.from_bytes(page[18:22], "little")
        if is_first and has_data:
            break
        if number != numbers.get(serial, number - 1) + 1 and has_data:
            segment.faults.add(Fault.DAMAGED)
        numbers[serial], has_data, position = number, has_data or not is_first, position + len(page)
    segment.stop = position or file.size
    return segment


def _ogg_page(file: ByteRange, position: int) -> tuple[bytes, bytes]:
    """The page, if the file holds all of it, and the checksum that it should have."""
    header = file.at(position, 27 + 255).ljust(27)
    size = 27 + header[26] + sum(header[27 : 27 + header[26]])
    if not header.startswith(b"OggS\0") or position + size > file.size:
        return b"", b""
    page = file.at(position, size)
    # Ogg's CRC is zlib's with the bits in the other order, and nothing inverted.
    crc = zlib.crc32((page[:22] + bytes(4) + page[26:]).translate(_BIT_REVERSED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return page, crc.to_bytes(4, "big").translate(_BIT_REVERSED)


def _is_page(file: ByteRange, position: int) -> bool:
    page, checksum = _ogg_page(file, position)
    return bool(page) and page[22:26] == checksum


class _Frame(NamedTuple):
    size: int
    demuxer: str
    stream: tuple[int, ...]  # what all frames of one stream share


def is_mpeg(file: ByteRange) -> bool:
    """A frame at the start, and a run of such frames soon after, as the first few may be damaged."""
    if (first := _frame_at(file, 0)) is None:
        return False
    run = _frame_at(file, next_mpeg_run(file.part(0, min(file.size, 1 << 15)), 0))
    return run is not None and run.stream == first.stream


def mpeg_segment(file: ByteRange) -> Segment:
    """MP3 or ADTS frames, up to a tag, a Xing frame or a change of rate or channels."""
    first = _frame_at(file, 0)
    if first is None:
        return Segment(0, file.size)
    segment = Segment(0, file.size, demuxer=first.demuxer)
    position, count = first.size, 0
    while position < file.size:
        head = file.at(position, 44)
        if (frame := _frame(head[:6])) and frame.stream == first.stream:
            if _xing_place(head):
                break
            position, count = position + frame.size, count + 1
        elif after_tags(file, position) > position:
            break
        else:
            resumed = next_mpeg_run(file, position)
            tagged = occurrences(file.part(0, resumed), b"ID3", position)
            if (
                resumed == file.size
                or (_frame_at(file, resumed) or first).stream != first.stream
                or _xing_place(file.at(resumed, 44))
                or before_tags(file, position, resumed) == position
                or any(after_tags(file, at) >= resumed for at in tagged)
            ):
                break
            segment.faults.add(Fault.DAMAGED)
            position = resumed
    segment.stop = min(position, file.size)
    _check_xing_frame(file, segment, count)
    return segment


def next_mpeg_run(file: ByteRange, start: int) -> int:
    return next((at for at in occurrences(file, b"\xff", start) if is_mpeg_run(file, at)), file.size)


def _check_xing_frame(file: ByteRange, segment: Segment, count: int) -> None:
    """Without one, libsndfile guesses the length from the first bit rate, and stops there."""
    head = file.at(0, 64)
    place = _xing_place(head)
    flags = head[place + 7] if place and len(head) == 64 else 0
    segment.needs_ffmpeg = flags & 3 != 3
    if not flags & 1:
        return
    declared = int.from_bytes(head[place + 8 : place + 12], "big")
    if count > declared + _XING_SLACK_FRAMES:
        segment.faults.add(Fault.UNDERSTATED)
        segment.patches[place + 8] = count.to_bytes(4, "big")
        if flags & 2:
            segment.patches[place + 12] = min(segment.stop, 0xFFFFFFFF).to_bytes(4, "big")
    elif count < declared - _XING_SLACK_FRAMES and not segment.faults:
        is_cut_off = declared - _XING_SLACK_FRAMES - count > _CUT_OFF_SHARE * declared
        segment.faults.add(Fault.CUT_OFF if is_cut_off else Fault.DAMAGED)


def _xing_place(head: bytes) -> int:
    """It follows the side information, which is empty. 0 for any other frame."""
    place = max(head.find(b"Xing", 0, 44), head.find(b"Info", 0, 44))
    return place if place > 0 and not any(head[6:place]) else 0


def is_mpeg_run(file: ByteRange, position: int, frames: int = _FRAMES_TO_SYNCHRONISE) -> bool:
    first = _frame_at(file, position)
    for _ in range(frames):
        if not first or not (frame := _frame_at(file, position)) or frame.stream != first.stream:
            return False
        position += frame.size
    return True


def _frame_at(file: ByteRange, position: int) -> _Frame | None:
    return _frame(file.at(position, 6))


def _frame(header: bytes) -> _Frame | None:
    if len(header) < 6 or header[0] != 0xFF:
        return None
    if header[1] & 0xF6 != 0xF0:
        return _mp3_frame(header[1], header[2], header[3] >> 6 == 3)
    size = int.from_bytes(header[3:6], "big") >> 5 & 0x1FFF
    return _Frame(size, "aac", (header[2] & 0xFD, header[3] >> 6)) if size > 7 else None


@functools.cache
def _mp3_frame(second: int, third: int, is_mono: bool) -> _Frame | None:
    version, layer, bit_rate, rate = second >> 3 & 3, 4 - (second >> 1 & 3), third >> 4, third >> 2 & 3
    if second < 0xE0 or version == 1 or layer == 4 or bit_rate in (0, 15) or rate == 3:
        return None
    hertz, kbps = _MPEG_RATES[rate] >> {3: 0, 2: 1, 0: 2}[version], _KBPS[version == 3, layer][bit_rate - 1]
    slot_bytes, slots = (4, 12) if layer == 1 else (1, 72 if layer == 3 and version != 3 else 144)
    return _Frame(
        slot_bytes * (slots * 1000 * kbps // hertz + (third >> 1 & 1)), "mp3", (layer, hertz, is_mono)
    )


def is_transport_stream(file: ByteRange) -> bool:
    return file.at(0, 4 * _TS_BYTES)[::_TS_BYTES] == bytes([_TS_SYNC] * 4)


def transport_segment(file: ByteRange) -> Segment:
    """Up to a change of codec or track, which a programme's table announces and FFmpeg does not follow."""
    tables: dict[int, bytes] = {}
    association = 0
    for position, packet_id, section in _table_sections(file):
        if packet_id == 0:
            association = position
        elif section[0] == 2 and tables.setdefault(packet_id, section) != section and association:
            return Segment(0, association, demuxer="mpegts")
    return Segment(0, file.size, demuxer="mpegts")


def _table_sections(file: ByteRange) -> Iterator[tuple[int, int, bytes]]:
    """The position, packet id and content of each table section that fits one packet and is sound."""
    for first in range(0, file.size, 4096 * _TS_BYTES):
        data = file.at(first, 4096 * _TS_BYTES)
        packets = np.frombuffer(data, np.uint8, len(data) // _TS_BYTES * _TS_BYTES).reshape(-1, _TS_BYTES)
        starts_table = (packets[:, 1] & 0x40 > 0) & (packets[:, 3] & 0x30 == 0x10) & (packets[:, 6] >= 0x80)
        for at in (_TS_BYTES * np.flatnonzero(starts_table & (packets[:, 0] == _TS_SYNC))).tolist():
            section = data[at + 5 : at + 8 + data[at + 7]]
            if zlib.crc32(section.translate(_BIT_REVERSED)) == 0xFFFFFFFF:
                yield first + at, (data[at + 1] & 0x1F) << 8 | data[at + 2], section
