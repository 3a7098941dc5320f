"""Audio on a pipe: read as it arrives, and written as WAV with no need to seek."""

import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from timbreworks.audio.containers.segment import Undecodable
from timbreworks.audio.downmix import OPPOSED_CORRELATION, UNUSED_ENERGY, channel_products
from timbreworks.audio.ffmpeg import decode_pipe
from timbreworks.errors import InputError

_UNKNOWN_SIZE = 0xFFFF_FFFF
_SPAN_SECONDS = 0.25


def read_pipe(pipe: IO[bytes]) -> Iterator[tuple[np.ndarray, int]]:
    """Mono blocks, each with its rate. As `downmix` does for a file, but from the recent samples alone."""
    products, weights, is_empty = np.zeros((0, 0)), np.zeros(0), True
    try:
        for block, rate in decode_pipe(pipe):
            block, is_empty = np.nan_to_num(block, nan=0, posinf=0, neginf=0), False
            if len(products) != block.shape[1]:
                products, weights = np.zeros((block.shape[1],) * 2), np.zeros(0)
            products = products * np.exp(-len(block) / rate / _SPAN_SECONDS) + channel_products([block])
            energy = products.diagonal()
            lead = int(np.argmax(energy >= 0.5 * energy.max()))
            signs = np.where(products[lead] < OPPOSED_CORRELATION * np.sqrt(energy[lead] * energy), -1.0, 1.0)
            is_used = energy >= UNUSED_ENERGY * energy.max()
            new = signs * is_used / is_used.sum()
            gains = np.linspace(weights if len(weights) else new, new, len(block), dtype=np.float32)
            weights = new
            yield (block * gains).sum(1), rate
    except Undecodable as error:
        raise InputError(f"Standard input {error}. Send WAV, as `ffmpeg -i IN -f wav -` does.") from None
    if is_empty:
        raise InputError("Standard input holds no samples. Send WAV, as `ffmpeg -i IN -f wav -` does.")


class WavPipe:
    """24-bit WAV. Without `frames`, its header gives the greatest length, as FFmpeg's does on a pipe."""

    def __init__(
        self, pipe: IO[bytes], sample_rate: int, channels: int = 1, frames: int | None = None
    ) -> None:
        self._pipe, width = pipe, 3 * channels
        size = _UNKNOWN_SIZE if frames is None else min(frames * width, _UNKNOWN_SIZE)
        layout = struct.pack("<IHHIIHH", 16, 1, channels, sample_rate, sample_rate * width, width, 24)
        pipe.write(
            b"RIFF%bWAVEfmt %bdata%b"
            % (struct.pack("<I", min(size + 36, _UNKNOWN_SIZE)), layout, struct.pack("<I", size))
        )

    def write(self, samples: np.ndarray) -> None:
        codes = (samples.ravel().astype(np.float64) * 2**23).round().clip(-(2**23), 2**23 - 1).astype("<i4")
        self._pipe.write(codes.view(np.uint8).reshape(-1, 4)[:, :3].tobytes())
        self._pipe.flush()
