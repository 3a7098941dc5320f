"""A whole transfer or texture: check everything, do the work, then set the level and write."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip, fit_length, resampled_length
from timbreworks.audio.level import at_level_of, at_rms, rms
from timbreworks.audio.read import AudioSource, is_silent, read_clip, read_clips, source_paths
from timbreworks.audio.write import check_audio_output, check_level, writable_rate, write_clip
from timbreworks.errors import InputError, TimbreworksError
from timbreworks.hardware import torch_threads
from timbreworks.metrics.scores import Judge, Scores
from timbreworks.plots import check_picture_output, draw_spectrograms
from timbreworks.progress import log
from timbreworks.transfer.config import TextureConfig, TransferConfig
from timbreworks.transfer.engine import Engine
from timbreworks.transfer.synthesis import Optimised


@dataclass(frozen=True, eq=False)
class Result:
    samples: np.ndarray = field(repr=False)  # mono, float32
    sample_rate: int
    scores: Scores | None  # None for a texture
    losses: list[list[float]] = field(repr=False)  # for each stretch: at its start and after each step
    diverged: bool  # the audio is then the best state reached before that


def run_transfer(
    config: TransferConfig,
    content: AudioSource,
    styles: Sequence[AudioSource],
    output: Path | None = None,
    plot: Path | None = None,
    sample_rate: int | None = None,
) -> Result:
    _check_outputs(output, plot, [content, *styles])
    content_clip = read_clip(content, sample_rate, name="The content", max_seconds=config.max_seconds)
    style_clips = read_clips(styles, sample_rate, "style", config.max_seconds)
    level = _level([content_clip], None, output)
    with torch_threads(config.threads):
        raw, optimised = Engine(config, style_clips, content_clip.seconds, content_clip).transfer(
            content_clip, config
        )
        rate = _output_rate(config, content_clip.sample_rate, output)
        length = resampled_length(len(content_clip.samples), content_clip.sample_rate, rate)
        clip = _finish(raw, optimised, rate, length, level, output)
        # Scores are of the audio as written: a lossy codec changes them.
        written = read_clip(output, max_seconds=float("inf")) if output else clip
        scores = Judge(content_clip, style_clips, config.loss.blend)(written)
    if plot:
        panels = [("Content", content_clip), *(("Style", style) for style in style_clips), ("Result", clip)]
        draw_spectrograms(plot, panels, optimised.losses)
    return Result(clip.samples, rate, scores, optimised.losses, optimised.diverged)


def run_texture(
    config: TextureConfig,
    sources: Sequence[AudioSource],
    seconds: float,
    output: Path | None = None,
    plot: Path | None = None,
    sample_rate: int | None = None,
) -> Result:
    if not 0 < seconds <= config.max_seconds:
        raise InputError(
            f"seconds is {seconds}, but must be above 0 and at most max_seconds={config.max_seconds:g}."
        )
    _check_outputs(output, plot, sources)
    clips = read_clips(sources, sample_rate, "source", config.max_seconds)
    with torch_threads(config.threads):
        engine = Engine(config, clips, seconds)
        level = _level(clips, config.loss.blend, output)
        raw, optimised = engine.texture()
    rate = _output_rate(config, max(clip.sample_rate for clip in clips), output)
    clip = _finish(raw, optimised, rate, round(seconds * rate), level, output)
    if plot:
        draw_spectrograms(
            plot, [*(("Source", source) for source in clips), ("Result", clip)], optimised.losses
        )
    return Result(clip.samples, rate, None, optimised.losses, optimised.diverged)


def _check_outputs(output: Path | None, plot: Path | None, inputs: Sequence[AudioSource]) -> None:
    if output:
        check_audio_output(output, source_paths(*inputs))
    if plot:
        check_picture_output(plot, source_paths(*inputs))


def _output_rate(config: TextureConfig, input_rate: int, output: Path | None) -> int:
    rate = config.output_rate or input_rate
    return writable_rate(output, rate) if output else rate


def _level(clips: Sequence[Clip], weights: Sequence[float] | None, output: Path | None) -> float:
    """The result's RMS. An offset is not loudness, and nothing past full scale can be written."""
    levels = [rms(clip.samples - clip.samples.mean()) for clip in clips]
    level = min(float(np.average(levels, weights=weights)), 1.0)
    if output:
        check_level(output, level)
    return level


def _finish(
    raw: Clip, optimised: Optimised, rate: int, length: int, level: float, output: Path | None
) -> Clip:
    if not np.isfinite(raw.samples).all() or is_silent(Clip(raw.samples * np.float32(1e-3), rate)):
        raise TimbreworksError(
            "The optimisation ended in silence, so nothing was written. Check the loss weights."
        )
    if optimised.diverged:
        log.warning(
            "The optimisation diverged; this is its best finite state. Lower optim.lr or the loss weights."
        )
    samples = fit_length(Clip(at_rms(raw.samples, 1.0), raw.sample_rate).at_rate(rate), length)
    clip = Clip(at_level_of(samples, level, rate), rate, output.name if output else "")
    if output:
        write_clip(output, clip)
    return clip
