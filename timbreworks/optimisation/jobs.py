"""A whole transfer, texture or hybrid: check everything, do the work, then set the level and write."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from timbreworks.audio.channels import Channels
from timbreworks.audio.clip import Clip
from timbreworks.audio.downmix import to_mono
from timbreworks.audio.output_format import OutputFormat
from timbreworks.audio.read import (
    AudioSource,
    is_silent,
    read_channels,
    read_clip,
    read_clips,
    source_paths,
)
from timbreworks.audio.write import check_audio_output
from timbreworks.errors import InputError, TimbreworksError, unknown_name
from timbreworks.hardware import job_device, torch_threads
from timbreworks.memo import Memo
from timbreworks.metrics.scores import MIN_SECONDS, SCORE_VERSION, Scorer, Scores
from timbreworks.optimisation.config import TextureConfig, TransferConfig
from timbreworks.optimisation.gains.engine import GainEngine
from timbreworks.optimisation.hybrids import METHODS, HybridConfig, hybrid_of
from timbreworks.optimisation.optimise import Optimised, Watch
from timbreworks.optimisation.spectrogram.engine import SpectrogramEngine
from timbreworks.plots import check_picture_output, draw_spectrograms
from timbreworks.progress import log


@dataclass(frozen=True, eq=False)
class Result:
    """The audio of a transfer, a texture or a hybrid.

    Attributes:
        samples: Float32 (frames,), or (frames, channels) with ``channels="keep"``.
        sample_rate: In hertz.
        scores: None for a texture.
        losses: For each chunk of the audio, the loss at its start and after each step.
        diverged: Whether the loss became non-finite. The audio is then the best state before that.
    """

    samples: np.ndarray = field(repr=False)
    sample_rate: int
    scores: Scores | None
    losses: list[list[float]] = field(repr=False)
    diverged: bool


def run_transfer(
    config: TransferConfig,
    content: AudioSource,
    styles: Sequence[AudioSource],
    output: Path | None = None,
    plot: Path | None = None,
    sample_rate: int | None = None,
) -> Result:
    _check_outputs(output, plot, [content, *styles])
    clip, channels = read_content(content, sample_rate, config.channels, config.max_seconds)
    style_clips = read_clips(styles, sample_rate, "style", config.max_seconds)
    job_device(config.device)
    if config.start == "auto" and (changed := config.changed_spectrogram_settings):
        log.info("Optimising the spectrogram from the matched start, since %s is set.", changed[0])
    result = transfer_clip(config, clip, channels, style_clips, output, Memo())
    if plot:
        panels = [("Content", clip), *(("Style", style) for style in style_clips)]
        draw_spectrograms(
            plot, [*panels, ("Result", _mono(result.samples, result.sample_rate))], result.losses
        )
    return result


def transfer_clip(
    config: TransferConfig,
    content: Clip,
    channels: Sequence[Clip],
    styles: Sequence[Clip],
    output: Path | None,
    memo: Memo,
    watch: Watch | None = None,
    score_version: int = SCORE_VERSION,
) -> Result:
    """A transfer of audio that has been read. Calls that share a `memo` analyse each clip only once."""
    output_format = OutputFormat.like_channels(channels, output, config.output_rate)
    with torch_threads(config.threads):
        optimised = transfer_engine(config, content, styles, memo).transfer(watch)
        clip = _finish(optimised, output_format)
        scores = scorer_for(content, styles, config.loss.blend, memo, score_version)(
            _as_written(clip, output)
        )
    return Result(clip.samples, clip.sample_rate, scores, optimised.losses, optimised.diverged)


def transfer_engine(
    config: TransferConfig, content: Clip, styles: Sequence[Clip], memo: Memo
) -> GainEngine | SpectrogramEngine:
    if config.optimises_gains:
        return GainEngine(config, styles, content, memo)
    return SpectrogramEngine(config, styles, content.seconds, content, memo)


def run_texture(
    config: TextureConfig,
    sources: Sequence[AudioSource],
    seconds: float,
    output: Path | None = None,
    plot: Path | None = None,
    sample_rate: int | None = None,
    memo: Memo | None = None,
    watch: Watch | None = None,
) -> Result:
    if not 0 < seconds <= config.max_seconds:
        raise InputError(
            f"seconds is {seconds:g}, but must be above 0 and at most max_seconds={config.max_seconds:g}. "
            "Change it, or raise that limit."
        )
    _check_outputs(output, plot, sources)
    clips = read_clips(sources, sample_rate, "source", config.max_seconds)
    job_device(config.device)
    with torch_threads(config.threads):
        engine = SpectrogramEngine(config, clips, seconds, memo=memo)
        output_format = OutputFormat.like(clips, output, config.output_rate, seconds, config.loss.blend)
        optimised = engine.texture(watch)
    clip = _finish(optimised, output_format)
    if plot:
        draw_spectrograms(
            plot, [*(("Source", source) for source in clips), ("Result", clip)], optimised.losses
        )
    return Result(clip.samples, clip.sample_rate, None, optimised.losses, optimised.diverged)


def run_hybrid(
    config: HybridConfig,
    method: str,
    content: AudioSource,
    style: AudioSource,
    output: Path | None = None,
    plot: Path | None = None,
    sample_rate: int | None = None,
) -> Result:
    if method not in METHODS:
        raise unknown_name("The method", method, METHODS)
    _check_outputs(output, plot, [content, style])
    shortest = max(config.n_fft / config.sample_rate, MIN_SECONDS)
    content_clip, channels = read_content(content, sample_rate, config.channels, config.max_seconds, shortest)
    style_clip = read_clip(
        style, sample_rate, name="The style", min_seconds=shortest, max_seconds=config.max_seconds
    )
    output_format = OutputFormat.like_channels(channels, output, config.output_rate)
    clip = output_format.finish(hybrid_of(method, content_clip, style_clip, config))
    written = _as_written(clip, output)
    if plot:
        draw_spectrograms(plot, [("Content", content_clip), ("Style", style_clip), ("Result", written)])
    return Result(clip.samples, clip.sample_rate, Scorer(content_clip, [style_clip])(written), [], False)


def read_content(
    source: AudioSource, sample_rate: int | None, keep: Channels, max_seconds: float, min_seconds: float = 0.0
) -> tuple[Clip, list[Clip]]:
    """The mono mix, and the channels that the result is to have."""
    limits = {"min_seconds": min_seconds, "max_seconds": max_seconds}
    if keep == "mono":
        clip = read_clip(source, sample_rate, name="The content", **limits)
        return clip, [clip]
    channels = read_channels(source, sample_rate, name="The content", **limits)
    samples = np.stack([channel.samples for channel in channels], axis=1)
    return _mono(samples, channels[0].sample_rate, channels[0].name), channels


def scorer_for(
    content: Clip, styles: Sequence[Clip], blend: Sequence[float] | None, memo: Memo, version: int
) -> Scorer:
    return memo.get(
        ("scorer", content, *styles), (blend, version), lambda: Scorer(content, styles, blend, version, memo)
    )


def _mono(samples: np.ndarray, sample_rate: int, name: str = "") -> Clip:
    return Clip(to_mono(samples.reshape(len(samples), -1), sample_rate), sample_rate, name)


def _as_written(clip: Clip, output: Path | None) -> Clip:
    """Scores are of this: a lossy codec changes them."""
    return read_clip(output, max_seconds=float("inf")) if output else _mono(clip.samples, clip.sample_rate)


def _check_outputs(output: Path | None, plot: Path | None, inputs: Sequence[AudioSource]) -> None:
    if output:
        check_audio_output(output, source_paths(*inputs))
    if plot:
        check_picture_output(plot, source_paths(*inputs))


def _finish(optimised: Optimised, output_format: OutputFormat) -> Clip:
    samples = optimised.clip.samples
    if not np.isfinite(samples).all() or is_silent([samples * np.float32(1e-3)]):
        raise TimbreworksError(
            "The optimisation ended in silence, so nothing was written. Check the loss weights."
        )
    if optimised.diverged:
        log.warning(
            "The optimisation diverged; this is its best finite state. Lower optim.lr or the loss weights."
        )
    return output_format.finish(optimised.clip)
