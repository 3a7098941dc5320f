"""A whole transfer, texture or hybrid: check everything, do the work, then set the level and write."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from timbreworks.audio.clip import Clip
from timbreworks.audio.delivery import Delivery
from timbreworks.audio.read import AudioSource, is_silent, read_clip, read_clips, source_paths
from timbreworks.audio.write import check_audio_output
from timbreworks.errors import InputError, TimbreworksError, unknown_name
from timbreworks.hardware import torch_threads
from timbreworks.memo import Memo
from timbreworks.metrics.scores import MIN_SECONDS, Judge, Scores
from timbreworks.optimisation.config import TextureConfig, TransferConfig
from timbreworks.optimisation.engine import Engine, Watch
from timbreworks.optimisation.hybrids import METHODS, HybridConfig, hybrid_of
from timbreworks.optimisation.synthesis import Optimised
from timbreworks.plots import check_picture_output, draw_spectrograms
from timbreworks.progress import log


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
    memo: Memo | None = None,
    watch: Watch | None = None,
) -> Result:
    _check_outputs(output, plot, [content, *styles])
    content_clip = read_clip(content, sample_rate, name="The content", max_seconds=config.max_seconds)
    style_clips = read_clips(styles, sample_rate, "style", config.max_seconds)
    delivery = Delivery.like([content_clip], output, config.output_rate)
    with torch_threads(config.threads):
        engine = Engine(config, style_clips, content_clip.seconds, content_clip, memo)
        raw, optimised = engine.transfer(content_clip, config, watch)
        clip = _finish(raw, optimised, delivery)
        judge = judge_of(content_clip, style_clips, config.loss.blend, memo or Memo())
        scores = judge(_as_written(clip, output))
    if plot:
        panels = [("Content", content_clip), *(("Style", style) for style in style_clips), ("Result", clip)]
        draw_spectrograms(plot, panels, optimised.losses)
    return Result(clip.samples, clip.sample_rate, scores, optimised.losses, optimised.diverged)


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
    with torch_threads(config.threads):
        engine = Engine(config, clips, seconds, memo=memo)
        delivery = Delivery.like(clips, output, config.output_rate, seconds, config.loss.blend)
        raw, optimised = engine.texture(watch)
    clip = _finish(raw, optimised, delivery)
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
    content_clip, style_clip = (
        read_clip(source, sample_rate, name=name, min_seconds=shortest, max_seconds=config.max_seconds)
        for name, source in (("The content", content), ("The style", style))
    )
    delivery = Delivery.like([content_clip], output, config.output_rate)
    clip = delivery.finish(hybrid_of(method, content_clip, style_clip, config))
    if plot:
        draw_spectrograms(plot, [("Content", content_clip), ("Style", style_clip), ("Result", clip)])
    scores = Judge(content_clip, [style_clip])(_as_written(clip, output))
    return Result(clip.samples, clip.sample_rate, scores, [], False)


def judge_of(content: Clip, styles: Sequence[Clip], blend: Sequence[float] | None, memo: Memo) -> Judge:
    return memo.get(("judge", content, *styles), blend, lambda: Judge(content, styles, blend))


def _as_written(clip: Clip, output: Path | None) -> Clip:
    """Scores are of this: a lossy codec changes them."""
    return read_clip(output, max_seconds=float("inf")) if output else clip


def _check_outputs(output: Path | None, plot: Path | None, inputs: Sequence[AudioSource]) -> None:
    if output:
        check_audio_output(output, source_paths(*inputs))
    if plot:
        check_picture_output(plot, source_paths(*inputs))


def _finish(raw: Clip, optimised: Optimised, delivery: Delivery) -> Clip:
    if not np.isfinite(raw.samples).all() or is_silent([raw.samples * np.float32(1e-3)]):
        raise TimbreworksError(
            "The optimisation ended in silence, so nothing was written. Check the loss weights."
        )
    if optimised.diverged:
        log.warning(
            "The optimisation diverged; this is its best finite state. Lower optim.lr or the loss weights."
        )
    return delivery.finish(raw)
