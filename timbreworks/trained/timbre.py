"""A trained timbre autoencoder."""

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from timbreworks.audio.channels import with_image
from timbreworks.audio.clip import Clip, resampled_length
from timbreworks.audio.level import WORKING_RMS, Moments, limit, limiter_block, rms
from timbreworks.audio.pitch import notes_in, pitch_track
from timbreworks.audio.read import AudioSource, read_channel_streams, read_stream, source_paths
from timbreworks.audio.stream import Stream
from timbreworks.audio.write import (
    check_audio_output,
    check_channels,
    check_level,
    writable_rate,
    write_stream,
)
from timbreworks.errors import InputError
from timbreworks.files import PathLike
from timbreworks.hardware import job_device, keep_freed_memory
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PitchRange, build_timbre_model
from timbreworks.models.timbre import TimbreAutoencoder, TimbreModelConfig
from timbreworks.progress import Progress
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import ConfigFiles, Schema
from timbreworks.trained.pitch_counts import PitchCounts
from timbreworks.trained.resynthesis import ResynthConfig, mixed_with_input, played, resynthesised
from timbreworks.trained.streaming import TimbreStream

KIND = "timbre"
RESYNTH = Schema(ResynthConfig)


@dataclass(frozen=True)
class Resynthesis:
    audio: Stream  # computed as it is read
    channels: int
    level: float
    out_of_range: Callable[[], float]  # known once the audio has been read


class Timbre:
    """A trained timbre autoencoder, from :func:`timbreworks.load`.

    Attributes:
        model: The plain ``nn.Module``.
        pitch_range: The lowest and highest MIDI pitch of the training audio, or None if it had no pitch.
    """

    def __init__(
        self, model: HarmonicAutoencoder | TimbreAutoencoder, pitch_range: PitchRange | None
    ) -> None:
        self.model, self.pitch_range = model, pitch_range

    @classmethod
    def load(cls, run: Path, device: str = "auto") -> Self:
        description = read_description(run, KIND)
        pitches = description["pitch_range"] and tuple(description["pitch_range"])
        model = build_timbre_model(Schema(TimbreModelConfig).stored(description["model"]), pitches)
        model.load_state_dict(read_weights(run))
        return cls(model.to(job_device(device)).frozen(), pitches)

    @property
    def sample_rate(self) -> int:
        """The rate at which the model runs. Other rates are resampled."""
        return self.model.config.sample_rate

    def stream(
        self,
        sample_rate: int | None = None,
        *,
        octaves: int = 0,
        room: float = 1.0,
        output_rate: int | None = None,
    ) -> TimbreStream:
        """Start processing audio a block at a time. The model must be causal, as the default is.

        Args:
            sample_rate: The rate of the blocks. By default, the model's.
            octaves: Shifts the melody, by up to 3 either way.
            room: Scales the reverberation; 0 is dry.
            output_rate: By default, that of the blocks.

        Returns:
            A stream to call with each block.
        """
        config = RESYNTH.resolve(None, None, {"octaves": octaves, "room": room, "output_rate": output_rate})
        rate = self.sample_rate if sample_rate is None else sample_rate
        if not (isinstance(rate, numbers.Real) and rate >= 1 and float(rate).is_integer()):
            raise InputError(f"sample_rate is {rate!r}. Give it in whole hertz.")
        return TimbreStream(
            self.causal_model("be streamed"), int(rate), config.output_rate or int(rate), config
        )

    def causal_model(self, purpose: str) -> HarmonicAutoencoder:
        if not isinstance(self.model, HarmonicAutoencoder):
            raise InputError(
                f"A model with model.coding={self.model.config.coding} cannot {purpose}: it maps spectra to "
                "spectra, and needs the audio after each moment. Train one with the default preset."
            )
        return self.model

    def resynth(
        self,
        audio: AudioSource,
        *,
        sample_rate: int | None = None,
        config: ConfigFiles = None,
        **settings: Any,
    ) -> Clip:
        """Play a recording in this timbre, in memory.

        Args:
            audio: The recording.
            sample_rate: The rate of any input that is a bare array.
            config: A YAML file of settings, or a list of them. Later files win.
            **settings: Overrides, such as ``octaves=1`` or ``channels="keep"``.

        Returns:
            The audio, at the input's length, rate and level.
        """
        resolved = RESYNTH.resolve(None, config, settings)
        result = self.resynthesis(audio, sample_rate, resolved)
        clip = result.audio.whole()
        result.out_of_range()
        return clip

    def resynth_to(
        self,
        audio: AudioSource,
        output: PathLike,
        *,
        sample_rate: int | None = None,
        config: ConfigFiles = None,
        **settings: Any,
    ) -> dict[str, Any]:
        """Like :meth:`resynth`, but write the file ``output``, in constant memory.

        Returns:
            ``sample_rate``, ``seconds``, and ``out_of_range``: the share of the pitched sound that lies
            outside the training range.
        """
        resolved, path = RESYNTH.resolve(None, config, settings), Path(output)
        check_audio_output(path, source_paths(audio))
        result = self.resynthesis(audio, sample_rate, resolved, path)
        write_stream(path, result.audio, result.level, result.channels)
        return {
            "sample_rate": result.audio.sample_rate,
            "seconds": result.audio.seconds,
            "out_of_range": result.out_of_range(),
        }

    def resynthesis(
        self, audio: AudioSource, sample_rate: int | None, config: ResynthConfig, output: Path | None = None
    ) -> Resynthesis:
        model = self.model.config
        if config.octaves:
            self.causal_model("shift by octaves")
        source = read_stream(audio, sample_rate, min_seconds=model.n_fft / model.sample_rate)
        moments, rate = Moments.of(source.blocks()), config.output_rate or source.sample_rate
        channels = read_channel_streams(audio, sample_rate) if config.channels == "keep" else [source]
        levels = [moments.level] if len(channels) == 1 else [Moments.of(c.blocks()).level for c in channels]
        level = min(rms(np.array(levels)), 1.0)
        if output:
            check_channels(output, len(channels))
            check_level(output, level)
            rate = writable_rate(output, rate)
        make = self._from_samples if isinstance(self.model, HarmonicAutoencoder) else self._from_spectra
        made, counts = make(source, moments, level, replace(config, output_rate=rate))
        made = made.at_rate(rate, resampled_length(source.frames, source.sample_rate, rate))
        made = _limited(made if len(channels) == 1 else with_image(made, channels), len(channels))
        octaves = config.octaves if isinstance(self.model, HarmonicAutoencoder) else None
        return Resynthesis(
            _with_progress(made),
            len(channels),
            level,
            lambda: counts.report(source.name, self.pitch_range, octaves),
        )

    def _from_samples(
        self, source: Stream, moments: Moments, level: float, config: ResynthConfig
    ) -> tuple[Stream, PitchCounts]:
        """The model follows any level, so an ordinary recording is played just as it would be streamed."""
        keep_freed_memory(sparingly=True)
        if level != moments.level or abs(moments.offset) > 1:
            source = source.map(lambda block: moments.at_rms(block, level))
        stream = self.stream(
            source.sample_rate, octaves=config.octaves, room=config.room, output_rate=config.output_rate
        )
        return mixed_with_input(played(stream, source), source, self.model.stft, config), stream.pitch_counts

    def _from_spectra(
        self, source: Stream, moments: Moments, level: float, config: ResynthConfig
    ) -> tuple[Stream, PitchCounts]:
        levelled = source.map(lambda block: moments.at_rms(block, WORKING_RMS)).at_rate(self.sample_rate)
        counts = PitchCounts()
        for note in notes_in(pitch_track(levelled, every=2)) if self.pitch_range else ():
            counts.add(np.array(note.pitch), np.array(note.frames.stop - note.frames.start))
        made = resynthesised(self.model, levelled, config)
        return made.map(lambda block: block * np.float32(level / WORKING_RMS)), counts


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
