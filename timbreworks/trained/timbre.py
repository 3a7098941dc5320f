"""A trained timbre autoencoder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from timbreworks.audio.channels import with_image
from timbreworks.audio.clip import Clip, resampled_length
from timbreworks.audio.level import WORKING_RMS, Moments, limit, limiter_block, rms
from timbreworks.audio.pitch import note_name, notes_in, pitch_track
from timbreworks.audio.read import AudioSource, read_channel_streams, read_stream, source_paths
from timbreworks.audio.stream import Stream
from timbreworks.audio.write import (
    check_audio_output,
    check_channels,
    check_level,
    writable_rate,
    write_stream,
)
from timbreworks.files import PathLike
from timbreworks.hardware import job_device
from timbreworks.models.timbre import TimbreAutoencoder, TimbreModelConfig
from timbreworks.progress import Progress, log
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import ConfigFiles, Schema
from timbreworks.trained.resynthesis import ResynthConfig, resynthesised

KIND = "timbre"
RESYNTH = Schema(ResynthConfig)
_RANGE_MARGIN = 1.0  # semitones
_STRAY_SHARE = 0.05  # of the notes: so many may be the tracker's slips


@dataclass(frozen=True)
class _Resynthesis:
    audio: Stream  # computed as it is read
    channels: int
    level: float
    out_of_range: float  # the share of the notes


class Timbre:
    """What `timbreworks.load` gives for a timbre run. `pitch_range` is the training audio's, as MIDI."""

    def __init__(self, model: TimbreAutoencoder, pitch_range: tuple[float, float] | None) -> None:
        self.model, self.pitch_range = model, pitch_range

    @classmethod
    def load(cls, run: Path, device: str = "auto") -> Self:
        description = read_description(run, KIND)
        model = TimbreAutoencoder(Schema(TimbreModelConfig).stored(description["model"]))
        model.load_state_dict(read_weights(run))
        pitches = description["pitch_range"]
        return cls(model.to(job_device(device)).frozen(), pitches and (pitches[0], pitches[1]))

    def resynth(
        self,
        audio: AudioSource,
        *,
        sample_rate: int | None = None,
        config: ConfigFiles = None,
        **settings: Any,
    ) -> Clip:
        """The audio in this timbre, in memory: the result has `samples` and `sample_rate`."""
        resolved = RESYNTH.resolve(None, config, settings)
        return self._resynthesis(audio, sample_rate, resolved, None).audio.whole()

    def resynth_to(
        self,
        audio: AudioSource,
        output: PathLike,
        *,
        sample_rate: int | None = None,
        config: ConfigFiles = None,
        **settings: Any,
    ) -> dict[str, Any]:
        """The same into a file, in constant memory. Returns `sample_rate`, `seconds` and `out_of_range`."""
        resolved, path = RESYNTH.resolve(None, config, settings), Path(output)
        check_audio_output(path, source_paths(audio))
        result = self._resynthesis(audio, sample_rate, resolved, path)
        write_stream(path, result.audio, result.level, result.channels)
        return {
            "sample_rate": result.audio.sample_rate,
            "seconds": result.audio.seconds,
            "out_of_range": result.out_of_range,
        }

    def _resynthesis(
        self, audio: AudioSource, sample_rate: int | None, config: ResynthConfig, output: Path | None
    ) -> _Resynthesis:
        model = self.model.config
        source = read_stream(audio, sample_rate, min_seconds=model.n_fft / model.sample_rate)
        moments, rate = Moments.of(source.blocks()), config.output_rate or source.sample_rate
        channels = read_channel_streams(audio, sample_rate) if config.channels == "keep" else [source]
        levels = [moments.level] if len(channels) == 1 else [Moments.of(c.blocks()).level for c in channels]
        level = min(rms(np.array(levels)), 1.0)
        if output:
            check_channels(output, len(channels))
            check_level(output, level)
            rate = writable_rate(output, rate)
        levelled = source.map(lambda block: moments.at_rms(block, WORKING_RMS)).at_rate(model.sample_rate)
        outside = self._share_out_of_range(levelled)
        made = resynthesised(self.model, levelled, config).map(
            lambda block: block * np.float32(level / WORKING_RMS)
        )
        made = made.at_rate(rate, resampled_length(source.frames, source.sample_rate, rate))
        made = _limited(made if len(channels) == 1 else with_image(made, channels), len(channels))
        return _Resynthesis(_with_progress(made), len(channels), level, outside)

    def _share_out_of_range(self, levelled: Stream) -> float:
        if self.pitch_range is None or not (notes := notes_in(pitch_track(levelled, every=2))):
            return 0.0
        (low, high), pitches = self.pitch_range, np.array([note.pitch for note in notes])
        is_outside = (pitches < low - _RANGE_MARGIN) | (pitches > high + _RANGE_MARGIN)
        share = float(
            np.average(is_outside, weights=[note.frames.stop - note.frames.start for note in notes])
        )
        if share > _STRAY_SHARE:
            log.warning(
                "%.0f%% of the pitched sound of %s lies outside the training range of %s to %s; it spans "
                "%s to %s. Those notes may lose their pitch or the timbre. Transpose it, or train on a "
                "wider range.",
                100 * share,
                levelled.name,
                *map(note_name, (low, high, pitches.min(), pitches.max())),
            )
        return round(share, 4)


def _limited(audio: Stream, channels: int) -> Stream:
    """Channels are interleaved for the limiter, so that they get one gain."""
    block = limiter_block(audio.sample_rate) * channels
    interleaved = replace(audio.map(np.ravel), frames=audio.frames * channels)
    limited = replace(
        interleaved.map_with_margins(lambda part: limit(part, block), block), frames=audio.frames
    )
    return limited if channels == 1 else limited.map(lambda part: part.reshape(-1, channels))


def _with_progress(audio: Stream) -> Stream:
    def blocks() -> Iterator[np.ndarray]:
        with Progress("Resynthesising, seconds", int(audio.seconds)) as progress:
            done = 0
            for block in audio.blocks():
                before, done = done // audio.sample_rate, done + len(block)
                progress.advance(done // audio.sample_rate - before)
                yield block

    return replace(audio, blocks=blocks)
