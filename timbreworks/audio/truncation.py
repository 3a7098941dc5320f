"""Telling a cut-off file from its headers, since decoders stop at the cut without a word."""

from typing import Literal

from timbreworks.audio.byte_range import ByteRange

_LARGEST_OGG_PAGE = 65_307
# Writers that cannot seek back leave a length near 2 or 4 GB in the header.
_PLACEHOLDER_LENGTH = 0x7F00_0000


def is_cut_off(file: ByteRange, decoded_frames: int) -> bool:
    magic = file.at(0, 4)
    if magic == b"RIFF":
        return _chunk_overruns(file, b"data", "little")
    if magic in (b"RIFX", b"FORM"):
        return _chunk_overruns(file, b"data" if magic == b"RIFX" else b"SSND", "big")
    if magic == b"RF64":
        return int.from_bytes(file.at(28, 8), "little") > file.size
    if magic == b"fLaC":
        return decoded_frames < int.from_bytes(file.at(21, 5), "big") & (1 << 36) - 1
    if magic == b"OggS":
        return _last_ogg_page_overruns(file)
    return 0.98 * (mp3_declared_bytes(file) or 0) > file.size - _id3_length(file)


def mp3_declared_bytes(file: ByteRange) -> int | None:
    """The stream's size according to its Xing frame, or None where it has none."""
    frame = file.at(_id3_length(file), 64)
    at = max(frame.find(b"Xing"), frame.find(b"Info"))
    if frame[:1] != b"\xff" or not 0 < at <= 48 or len(frame) < 64 or frame[at + 7] & 3 != 3:
        return None
    return int.from_bytes(frame[at + 12 : at + 16], "big")


def _id3_length(file: ByteRange) -> int:
    header = file.at(0, 10)
    if not header.startswith(b"ID3"):
        return 0
    return 10 + sum(byte << shift for byte, shift in zip(header[6:], (21, 14, 7, 0), strict=False))


def _chunk_overruns(file: ByteRange, name: bytes, order: Literal["little", "big"]) -> bool:
    position = 12
    while len(header := file.at(position, 8)) == 8:
        length = int.from_bytes(header[4:], order)
        if header[:4] == name:
            # Some writers count the headers into this length.
            return file.size < length < _PLACEHOLDER_LENGTH
        position += 8 + length + length % 2
    return False


def _last_ogg_page_overruns(file: ByteRange) -> bool:
    tail = file.at(max(0, file.size - _LARGEST_OGG_PAGE), _LARGEST_OGG_PAGE)
    page = tail[max(0, tail.rfind(b"OggS\0")) :]
    return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
