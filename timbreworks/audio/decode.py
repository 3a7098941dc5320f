"""Decoding audio files by their content, whatever their name.

libsndfile goes first, as it is exact and reads the WAV variants that FFmpeg refuses. FFmpeg takes the rest.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

import numpy as np
import soundfile
import soxr

from timbreworks.audio import ffmpeg
from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.containers import find_segments
from timbreworks.audio.containers.segment import Fault, Segment, Undecodable

Summary = TypeVar("Summary")
_UNKNOWN_LENGTH = 1 << 62
_BLOCK_FRAMES = 1 << 16
_SHORTEST_FORMAT_SECONDS = 0.2  # a damaged frame may claim any rate and channels


class TooLong(Undecodable):
    pass


@dataclass(frozen=True, eq=False)
class Decoded:
    samples: np.ndarray  # (frames, channels) float32
    sample_rate: int
    faults: list[Fault]


@dataclass(frozen=True)
class Header:
    """What a file claims about its first stream."""

    seconds: float
    sample_rate: int
    is_lossless: bool


def decode(file: ByteRange, max_seconds: float = math.inf) -> Decoded:
    def whole(blocks: Iterable[np.ndarray]) -> np.ndarray:
        parts = list(blocks)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    decoder = BlockDecoder(max_seconds, _UNKNOWN_LENGTH)
    samples = decoder.first_pass(file, whole)
    return Decoded(samples, decoder.sample_rate, decoder.faults)


def read_header(file: ByteRange) -> Header | None:
    """Quick, and no more than an estimate. None where the file has no audio."""
    with suppress(soundfile.SoundFileError), soundfile.SoundFile(file.part(0, file.size)) as sound:
        frames = sound.frames if 0 < sound.frames < _UNKNOWN_LENGTH else file.size // 2
        return Header(frames / sound.samplerate, sound.samplerate, sound.format not in ("OGG", "MP3"))
    found = ffmpeg.read_header(file.part(0, file.size))
    return Header(*found) if found else None


class BlockDecoder:
    """Blocks of (frames, channels) float32. The first pass sets the attributes.

    Where the rate or the channels change part-way, all blocks have the highest rate and the most channels.
    """

    def __init__(self, max_seconds: float = math.inf, block_frames: int = _BLOCK_FRAMES) -> None:
        self._max_seconds, self._block_frames = max_seconds, block_frames
        self._segments: list[Segment] = []
        self.sample_rate, self.channels, self.frames = 0, 0, 0

    @property
    def faults(self) -> list[Fault]:
        return [fault for fault in Fault if any(fault in segment.faults for segment in self._segments)]

    def first_pass(self, file: ByteRange, summarise: Callable[[Iterable[np.ndarray]], Summary]) -> Summary:
        """`summarise` is called afresh where libsndfile gives up part-way, or a better format turns up."""
        if file.size == 0:
            raise Undecodable("is empty")
        self._segments = find_segments(file)
        while True:
            with suppress(_StartAgain):
                return summarise(self._counted(file))

    def blocks(self, file: ByteRange) -> Iterator[np.ndarray]:
        runs = groupby(self._native_blocks(file), lambda found: (found[1], found[0].shape[1]))
        for (rate, channels), run in runs:
            if not self.sample_rate:
                self.sample_rate, self.channels = rate, channels
            blocks = (block for block, _ in run)
            is_same = (rate, channels) == (self.sample_rate, self.channels)
            yield from blocks if is_same else filter(len, self._converted(blocks, rate, channels))

    def _counted(self, file: ByteRange) -> Iterator[np.ndarray]:
        self.frames = 0
        for block in self.blocks(file):
            self.frames += len(block)
            self._check_length(self.frames / self.sample_rate)
            yield block
        if not self.frames:
            raise Undecodable("holds no samples")

    def _converted(self, blocks: Iterable[np.ndarray], rate: int, channels: int) -> Iterator[np.ndarray]:
        resampler, frames = soxr.ResampleStream(rate, self.sample_rate, self.channels), 0
        for block in blocks:
            frames += len(block)
            self._check_length(frames / rate)
            is_better = rate > self.sample_rate or channels > self.channels
            if is_better and frames >= _SHORTEST_FORMAT_SECONDS * rate:
                self.sample_rate, self.channels = max(rate, self.sample_rate), max(channels, self.channels)
                raise _StartAgain
            spread = block.take(range(self.channels), axis=1, mode="wrap")
            yield spread if rate == self.sample_rate else resampler.resample_chunk(spread)
        yield resampler.resample_chunk(np.zeros((0, self.channels), np.float32), last=True)

    def _native_blocks(self, file: ByteRange) -> Iterator[tuple[np.ndarray, int]]:
        failures = 0
        for segment in self._segments:
            try:
                if not segment.needs_ffmpeg and Fault.DAMAGED not in segment.faults:
                    yield from self._with_libsndfile(segment, segment.of(file))
                if segment.needs_ffmpeg or Fault.DAMAGED in segment.faults:
                    yield from ffmpeg.decode_blocks(segment, segment.of(file))
            except TooLong:
                raise
            except Undecodable:
                segment.faults.add(Fault.DAMAGED)
                if (failures := failures + 1) == len(self._segments):
                    raise

    def _with_libsndfile(self, segment: Segment, file: ByteRange) -> Iterator[tuple[np.ndarray, int]]:
        """Marks the segment for FFmpeg where it cannot read all of it."""
        frames, is_whole = 0, False
        with suppress(soundfile.SoundFileError), _ForwardOnly(file) as sound:
            # A file that was written to a pipe has no length. Nor has an MP3 that could not be walked.
            if 0 < sound.frames < _UNKNOWN_LENGTH and (sound.format != "MP3" or segment.demuxer):
                self._check_length((segment.declared_frames or sound.frames) / sound.samplerate)
                while len(
                    block := sound.read(min(sound.frames - frames, self._block_frames), "float32", True)
                ):
                    frames += len(block)
                    yield block, sound.samplerate
                is_whole = frames > 0 and segment.declared_frames in (None, frames)
        if not is_whole:
            segment.needs_ffmpeg = True
            if frames:
                raise _StartAgain

    def _check_length(self, seconds: float) -> None:
        if seconds > self._max_seconds:
            raise TooLong(f"is longer than the limit of {self._max_seconds:g} s")


class _StartAgain(Exception):
    pass


class _ForwardOnly(soundfile.SoundFile):
    """soundfile seeks after each read where it can, and in an mp3 every seek leaves a glitch."""

    def seekable(self) -> bool:
        return False
