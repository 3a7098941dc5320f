"""Decoding a file's default audio track with FFmpeg, past any damage.

PyAV is imported on use: most files never need it, and it takes a moment to load.
"""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers.segment import Fault, Segment, Undecodable

Block = tuple[np.ndarray, int]  # (frames, channels) float32, and its rate
# These open other files and addresses, or synthesise sound from a script.
_PLAYLISTS = {"concat", "dash", "hls", "imf", "mlv", "rtp", "rtsp", "sap", "sbg", "sdp", "vobsub"}
# These have no header, and would take a table of numbers for sound.
_HEADERLESS = {"amrnb", "amrwb", "adp", "gsm", "sga"}
_CODECS_WITH_CHECKSUMS = {"ac3", "eac3", "flac", "tta", "wavpack"}
_LOSSLESS_CODECS = ("pcm", "flac", "alac", "ape", "tta", "wavpack")
_JITTER_SECONDS = 0.045  # of the timestamps of an undamaged file
_LONGEST_FILLED_GAP_SECONDS = 5.0  # a longer one is more likely a join than a loss
_LONGEST_PADDING_FRAMES = 4096
_SLACK_SECONDS = 0.25
_MOST_ERRORS_IN_A_ROW = 1000


def read_header(file: ByteRange) -> tuple[float, int, bool] | None:
    """The seconds, rate and losslessness of the default track, as the file claims them."""
    with suppress(Undecodable), _default_track(file, None) as (container, stream):
        seconds = (container.duration or 0) / 1e6 or file.size / 16_000
        codec = stream.codec_context
        return (seconds, codec.sample_rate, codec.name.startswith(_LOSSLESS_CODECS))
    return None


def decode_blocks(segment: Segment, file: ByteRange) -> Iterator[Block]:
    """Adds what it finds to the segment's faults."""
    with ExitStack() as opened:
        container, stream = opened.enter_context(_default_track(file, segment.demuxer))
        if _has_more_packets_than_time(container, stream):
            # An edit list may trim on purpose. Where the track's own length is short too, both are stale.
            unedited = opened.enter_context(
                _default_track(file.part(0, file.size), None, ignore_editlist="1")
            )
            if _has_more_packets_than_time(*unedited):
                container, stream = unedited
            else:
                segment.faults.add(Fault.EDITED)
        if len(container.streams.audio) > 1:
            segment.faults.add(Fault.OTHER_TRACKS)
        is_mp4 = "mp4" in container.format.name
        declared = float(stream.duration * stream.time_base) if stream.duration and is_mp4 else None
        blocks = _gapless(
            _frames(container, stream), segment.faults, declared is not None, container.format.name == "flac"
        )
        seconds, rate = 0.0, 1
        may_burst = container.format.name == "ogg" and segment.patches and Fault.DAMAGED in segment.faults
        for block, rate in blocks if declared is None else _unpadded(blocks, declared, segment.faults):
            seconds += len(block) / rate
            # The packets of a damaged page decode to any level.
            yield block.clip(-1, 1) if may_burst else block, rate
        if not seconds and Fault.CUT_OFF in segment.faults:
            raise Undecodable("is not audio in a known format, or is damaged")
        if segment.declared_frames and round(seconds * rate) != segment.declared_frames:
            is_longer = seconds * rate > segment.declared_frames
            segment.faults.add(Fault.UNDERSTATED if is_longer else Fault.CUT_OFF)
        if container.format.name in ("asf", "flv") and len(container.streams) == 1:
            declared = ((container.duration or 0) - max(container.start_time or 0, 0)) / 1e6
        if seconds < (declared or 0) - _SLACK_SECONDS:
            segment.faults.add(Fault.CUT_OFF)


def decode_pipe(pipe: IO[bytes]) -> Iterator[Block]:
    """Each block as soon as its bytes have come, from an unbuffered pipe."""
    soon = {"analyzeduration": "1", "max_probe_packets": "1", "max_size": "2048"}
    with _default_track(SimpleNamespace(read=pipe.read), None, **soon) as (container, stream):
        yield from _gapless(_frames(container, stream), set(), has_length=False, is_exact=False)


def _has_more_packets_than_time(container: Any, stream: Any) -> bool:
    codec = stream.codec_context
    if "mp4" not in container.format.name or not (stream.duration and codec.sample_rate):
        return False
    unplayed = stream.frames * codec.frame_size - stream.duration * stream.time_base * codec.sample_rate
    return unplayed > 2 * _LONGEST_PADDING_FRAMES and codec.name in ("aac", "mp3float")


@contextmanager
def _default_track(file: Any, demuxer: str | None, **options: str) -> Iterator[tuple[Any, Any]]:
    import av

    options |= {"format_whitelist": _allowed_formats(), "protocol_whitelist": "none"}
    # Before version 19, PyAV fails on a tag that is not UTF-8. From then on, it has no such argument.
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        container = av.open(file, "r", demuxer, container_options=options, **lenient)
    except (av.FFmpegError, OSError, ValueError, OverflowError):
        raise Undecodable("is not audio in a known format, or is damaged") from None
    with container:
        tracks = container.streams.audio
        if not tracks:
            raise Undecodable("has no audio stream")
        stream = next((track for track in tracks if track.disposition & track.disposition.default), tracks[0])
        if stream.codec_context is None:
            raise Undecodable("has audio in a codec that FFmpeg cannot decode")
        if stream.codec_context.name in _CODECS_WITH_CHECKSUMS:
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
        yield container, stream


@functools.cache
def _allowed_formats() -> str:
    import av

    return ",".join(sorted(av.formats_available - _PLAYLISTS - _HEADERLESS))


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    """None stands for each packet that cannot be read or decoded."""
    import av

    errors = 0
    while errors < _MOST_ERRORS_IN_A_ROW:
        try:
            for packet in container.demux(stream):
                errors = 0
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    yield None
            return
        except IndexError:  # PyAV's, at the end of a file in which a track began late
            return
        except (av.FFmpegError, OSError, ValueError):
            errors += 1
            yield None


def _gapless(frames: Iterator[Any], faults: set[Fault], has_length: bool, is_exact: bool) -> Iterator[Block]:
    """Silence takes the place of lost frames, so that what follows keeps its time."""
    import av

    expected, jitter_seconds = None, 1e-4 if is_exact else _JITTER_SECONDS
    converter, converted, has_failed = None, None, False
    for frame in frames:
        if frame is None:
            has_failed = True
            continue
        rate, channels = frame.sample_rate, frame.layout.nb_channels
        if not (rate and channels and frame.samples):
            continue
        if expected is None and is_exact and (frame.time or 0) < 1:  # a stream may be joined at any time
            expected = 0.0
        gap = 0.0 if frame.time is None or expected is None else frame.time - expected
        if has_failed or gap > jitter_seconds:
            faults.add(Fault.DAMAGED)
            if gap * rate >= 1 and gap <= _LONGEST_FILLED_GAP_SECONDS:
                yield np.zeros((round(gap * rate), channels), np.float32), rate
        # An early frame is jitter, which must not count as a gap before the next. A long way back is a join.
        start = expected if frame.time is None or -1 < gap < 0 else frame.time
        expected, has_failed = (start or 0.0) + frame.samples / rate, False
        if converter is None or converted != (frame.format.name, frame.layout.name, rate):
            # Interleaved, since PyAV mishandles eight or more planes.
            converter, converted = av.AudioResampler("flt"), (frame.format.name, frame.layout.name, rate)
        try:
            for block in converter.resample(frame):
                yield block.to_ndarray().reshape(block.samples, -1), rate
        except (av.FFmpegError, ValueError):
            converter, has_failed = None, True
    if has_failed and Fault.CUT_OFF not in faults:
        faults.add(Fault.DAMAGED if has_length and expected is not None else Fault.CUT_OFF)


def _unpadded(blocks: Iterator[Block], seconds: float, faults: set[Fault]) -> Iterator[Block]:
    """AAC fills its last packet with padding that only the container knows of. More than that is sound."""
    held: list[Block] = []
    for block, rate in blocks:
        kept = max(round(seconds * rate), 0)
        seconds -= len(block) / rate
        if kept:
            yield block[:kept], rate
        if kept < len(block):
            held.append((block[kept:], rate))
        if -seconds * rate > _LONGEST_PADDING_FRAMES:
            faults.add(Fault.UNDERSTATED)
            yield from held
            yield from blocks
