"""Writing audio in the format that the file's extension names."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from timbreworks.audio.byte_range import ByteRange
from timbreworks.audio.clip import Clip
from timbreworks.audio.decode import BlockDecoder
from timbreworks.audio.encode import encode
from timbreworks.audio.level import CEILING, rms
from timbreworks.audio.stream import Stream
from timbreworks.errors import InputError
from timbreworks.files import check_output_file, whole_file

_FORMATS = {
    ".wav": ("WAV", "PCM_24"),
    ".flac": ("FLAC", "PCM_24"),
    ".aiff": ("AIFF", "PCM_24"),
    ".aif": ("AIFF", "PCM_24"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".m4a": ("MP4", "AAC"),
}
_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_RATES = {
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "VORBIS": _MPEG_RATES,
    "MPEG_LAYER_III": _MPEG_RATES,
    "AAC": _MPEG_RATES,
}
_TOO_QUIET_FOR_24_BITS = 1e-4
_QUIETEST_LOSSY, _QUIETEST_FLAC = 3e-5, 3e-7
_MOST_SAMPLES = 10**9  # WAV and AIFF count their bytes in 32 bits


def is_audio_name(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def check_audio_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    check_output_file(path, inputs)
    if not is_audio_name(path):
        raise InputError(f"{path}: the extension chooses the format. End it in one of {', '.join(_FORMATS)}.")


def check_level(path: Path, level: float) -> None:
    """Lossy codecs turn a very quiet take into silence or hiss. WAV and AIFF go over to floats."""
    container, codec = _FORMATS[path.suffix.lower()]
    if level < (_QUIETEST_LOSSY if codec in _RATES else _QUIETEST_FLAC if container == "FLAC" else 0):
        decibels = 20 * np.log10(level)
        raise InputError(
            f"{path}: this format cannot hold audio as quiet as {decibels:.0f} dB. Write a .wav."
        )


def check_channels(path: Path, channels: int) -> None:
    container, codec = _FORMATS[path.suffix.lower()]
    # Past stereo, each lossy codec has its own order of channels.
    if channels > (most := 2 if codec in _RATES else 8 if container == "FLAC" else 1024):
        raise InputError(
            f"{path}: this format is written with at most {most} channels, and the content has {channels}. "
            "Write a .wav, or use channels=mono."
        )


def writable_rate(path: Path, sample_rate: int) -> int:
    """Lossy codecs take only some rates: the next one up, or their highest."""
    rates = _RATES.get(_FORMATS[path.suffix.lower()][1], (sample_rate,))
    return next((rate for rate in rates if rate >= sample_rate), rates[-1])


def write_clip(path: Path, clip: Clip) -> None:
    write_stream(path, Stream.of(clip), rms(clip.samples), clip.samples[0].size)


def write_stream(path: Path, audio: Stream, level: float, channels: int = 1) -> None:
    """`level` is about the audio's RMS, which must be known before the first sample is written."""
    container, codec = _FORMATS[path.suffix.lower()]
    if (rate := writable_rate(path, audio.sample_rate)) != audio.sample_rate:
        audio = audio.at_rate(rate)
    is_long = audio.frames * channels > _MOST_SAMPLES
    if codec == "PCM_24" and container != "FLAC" and level < _TOO_QUIET_FOR_24_BITS:
        codec = "FLOAT"
    if is_long and container == "AIFF":
        raise InputError(f"{path}: AIFF cannot hold audio this long. Write a .wav or a .flac.")
    with whole_file(path) as file:
        encode(file, audio, channels, "RF64" if is_long and container == "WAV" else container, codec)
    if codec in _RATES:
        # Lossy codecs overshoot, so a result just under full scale could still clip on playback.
        with ByteRange(path) as written:
            peak = BlockDecoder().first_pass(written, lambda blocks: max(np.abs(b).max() for b in blocks))
        if peak >= 1:
            write_stream(path, audio.map(lambda block: block * np.float32(CEILING / peak)), level, channels)
