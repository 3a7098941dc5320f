"""MP4 boxes and Matroska elements. FFmpeg gives up at a broken one, so that is covered with padding."""

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers.segment import Fault, Segment, before_tags, occurrences

EBML_HEADER = b"\x1a\x45\xdf\xa3"
_SEGMENT, _CLUSTER, _BLOCK, _VOID = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75", b"\xa3", b"\xec"
_IN_CLUSTER = (_BLOCK, _VOID, b"\xa0", b"\xa7", b"\xab", b"\xaf", b"\xbf", b"\xe7", b"\x58\x54")
_IN_SEGMENT = tuple(
    bytes.fromhex(name)
    for name in ("114d9b74", "1549a966", "1654ae6b", "1c53bb6b", "1941a469", "1043a770", "1254c367")
)
_ELEMENTS_TO_SYNCHRONISE = 3


def mp4_segment(file: ByteRange) -> Segment:
    segment, position = Segment(0, file.size), 0
    while len(header := file.at(position, 16)) >= 8:
        size, name = int.from_bytes(header[:4], "big"), header[4:8]
        size = int.from_bytes(header[8:], "big") if size == 1 else size or file.size - position
        if position and name == b"ftyp":
            segment.stop = position
            break
        if size < 8 or position + size > file.size or not name.replace(b" ", b"").isalnum():
            fragment = file.find(b"moof\0\0\0\x10mfhd", position + 12)
            if fragment == file.size:
                segment.faults |= {Fault.CUT_OFF} if name in (b"mdat", b"moof") else set()
                break
            size = min(fragment - 4 - position, 0xFFFFFFFF)
            segment.patches[position] = size.to_bytes(4, "big") + b"free"
            segment.faults.add(Fault.DAMAGED)
        position += size
    return segment


def matroska_segment(file: ByteRange) -> Segment:
    segment, position, declared_end = Segment(0, before_tags(file, 1, file.size)), 0, 0
    while position < segment.stop:
        name, start, end = _element(file, position)
        if name == EBML_HEADER and position:
            segment.stop = position
        elif name in (_SEGMENT, _CLUSTER):
            position, declared_end = start, max(declared_end, end)
        elif name and start <= end <= segment.stop:
            position = end
        elif 0 < declared_end <= position and file.find(EBML_HEADER, position) == file.size:
            break  # something else was appended
        elif (resumed := _next_sound_element(file, position + 9)) < segment.stop:
            segment.patches[position] = _VOID + ((1 << 56) + resumed - position - 9).to_bytes(8, "big")
            segment.faults.add(Fault.DAMAGED)
            position = resumed
        else:
            segment.faults.add(Fault.DAMAGED if 0 < declared_end <= file.size else Fault.CUT_OFF)
            break
    if declared_end > segment.stop:
        segment.faults.add(Fault.CUT_OFF)
    return segment


def _element(file: ByteRange, position: int) -> tuple[bytes, int, int]:
    """Its name, if it is a known one, and where its content starts and ends. An unknown end is 0."""
    header = file.at(position, 12).ljust(12, b"\0")
    name = header[: min(9 - header[0].bit_length(), 4)]
    width = 9 - header[len(name)].bit_length()
    if width > 8 or name not in (*_IN_CLUSTER, *_IN_SEGMENT, EBML_HEADER, _SEGMENT, _CLUSTER):
        return b"", 0, 0
    start, unknown = position + len(name) + width, (1 << 7 * width) - 1
    size = int.from_bytes(header[len(name) :][:width], "big") & unknown
    return name, start, 0 if size == unknown else start + size


def _next_sound_element(file: ByteRange, start: int) -> int:
    stop = min(file.find(_CLUSTER, start), file.find(EBML_HEADER, start))
    return next((at for at in occurrences(file.part(0, stop), _BLOCK, start) if _is_run(file, at)), stop)


def _is_run(file: ByteRange, position: int) -> bool:
    for _ in range(_ELEMENTS_TO_SYNCHRONISE):
        name, _, position = _element(file, position)
        if len(name) == 4 or position == file.size:
            return True
        if not name or not position:
            return False
    return True
