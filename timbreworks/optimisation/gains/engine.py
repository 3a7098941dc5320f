"""A transfer by band gains: choose a start from the audio, then optimise it stretch by stretch."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.read import check_duration
from timbreworks.audio.stft import magnitude
from timbreworks.errors import InputError
from timbreworks.hardware import choose_device, seeded
from timbreworks.memo import Memo
from timbreworks.optimisation import stretches
from timbreworks.optimisation.config import FULL_STRENGTH, TransferConfig
from timbreworks.optimisation.extractors.shallow import Shallow
from timbreworks.optimisation.gains.bands import HOP_SECONDS, STRIDE, MelBands
from timbreworks.optimisation.gains.loss import BandGains, GainLoss, StyleStatistics, Weights
from timbreworks.optimisation.gains.mosaic import Analysis, Mosaic, band_power
from timbreworks.optimisation.gains.sampler import Instrument, Sampler
from timbreworks.optimisation.optimise import Optimised, Watch, minimise
from timbreworks.progress import Progress, log
from timbreworks.transcription.performance import Performance, analyse_performance, performance_of

# From the frames [first, last) to complex (layers, bins, frames).
Start = Callable[[int, int], torch.Tensor]

MIN_SECONDS = 0.1
_EXCERPTS, _EXCERPT_SECONDS = 8, 5.0  # all that is used of a long style
_INSTRUMENT_PITCHED_SHARE = 0.4
_PARTIALS_KEPT = 0.9


class GainEngine:
    """Building it checks the settings against the clips, and `transfer` does the long work."""

    def __init__(self, config: TransferConfig, styles: Sequence[Clip], content: Clip, memo: Memo) -> None:
        """Engines that share a `memo` analyse the same clips only once."""
        self._config, self._content, self._memo = config, content, memo
        self._device = choose_device(config.device)
        self._styles, self._shares = config.loss.blended(styles)
        for clip in (content, *self._styles):
            check_duration(clip, MIN_SECONDS)
        self._content_kept = min(1.0, (1 - config.strength) / (1 - FULL_STRENGTH))
        self._rate = config.output_rate or content.sample_rate
        self._bands = memo.get(("bands", self._rate), None, lambda: MelBands(self._rate))
        self._extractor_key = config.sized_extractor, config.seed, self._rate, self._device
        self._extractor = memo.get("gram filters", self._extractor_key, self._build_extractor)
        self._longest = round(config.stretch.seconds / HOP_SECONDS)
        self._content_key = self._rate, self._longest  # all that `_content_wave` depends on
        if config.start == "notes":
            performances = [
                self._content_performance(*self._content_wave()),
                *map(self._performance, self._styles),
            ]
            for clip, performance in zip((content, *self._styles), performances, strict=True):
                if not performance.notes:
                    raise InputError(f"start=notes, but no notes are found in {clip.name}. Use start=auto.")

    def transfer(self, watch: Watch | None = None) -> Optimised:
        config, stft = self._config, self._bands.stft
        wave, level = self._content_wave()
        overlap = max(1, round(config.stretch.overlap_seconds / HOP_SECONDS))
        frames, content = stft.frames(len(wave)), self._content_performance(wave, level)
        length = stretches.stretch_length(frames, self._longest, min(overlap, self._longest // 2))
        spans = stretches.spans(frames, length, min(overlap, length // 2))
        start, result, diverged = self._start(wave, content), torch.zeros_like(wave), False
        losses: list[list[float]] = []

        def finished(samples: torch.Tensor) -> Clip:
            samples = samples if level is None else samples.mul_(level[: len(samples)])
            return Clip(samples.numpy(), self._bands.sample_rate)

        def rendered(into: torch.Tensor, variable: torch.Tensor) -> torch.Tensor:
            sound = self._render(layers, gains, variable, stft(wave, first, last))
            return _faded_in(into, sound, first * stft.hop_samples, done * stft.hop_samples)

        def stepped(steps: int, best: torch.Tensor) -> None:
            if watch:
                share = (len(losses) + steps / config.optim.steps) / len(spans)
                watch(share, lambda: finished(rendered(result[: last * stft.hop_samples].clone(), best)))

        done = 0
        with Progress("Optimising", config.optim.steps * len(spans)) as progress:
            for first, last in spans:
                layers = start(first, last)
                gains = BandGains(last - first, self._bands, config.gains, self._device)
                minimum = minimise(
                    self._loss(layers, gains, content), gains.start, config.optim, progress, stepped
                )
                rendered(result, minimum.state)
                losses.append(minimum.losses)
                diverged, done = diverged or minimum.diverged, last
        return Optimised(finished(result), losses, diverged)

    def _content_wave(self) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The wave, and the slow level that is divided out of one longer than a stretch."""
        wave, stft = self._bands.wave(self._content), self._bands.stft
        if stft.frames(len(wave)) <= self._longest:
            return wave, None
        level = stretches.slow_level(wave, stft.hop_samples, self._longest)
        return stretches.levelled(wave, level), level

    def _content_performance(self, wave: torch.Tensor, level: torch.Tensor | None) -> Performance:
        """The scorer's own, unless the wave is levelled, which brings out the notes of quiet passages."""
        if level is None:
            return performance_of(self._content, self._memo)
        return self._memo.get(
            ("levelled performance", self._content),
            self._content_key,
            lambda: analyse_performance(Clip(wave.numpy(), self._bands.sample_rate)),
        )

    def _start(self, wave: torch.Tensor, content: Performance) -> Start:
        starts = [self._start_with(style, wave, content) for style in self._styles]

        def blend(first: int, last: int) -> torch.Tensor:
            parts = [
                share**0.5 * start(first, last) for start, share in zip(starts, self._shares, strict=True)
            ]
            return sum(parts[1:], parts[0])

        return blend if len(starts) > 1 else starts[0]

    def _plays_notes(self, content: Performance, style: Clip) -> bool:
        if self._config.start != "auto":
            return self._config.start == "notes"
        return content.is_music and self._performance(style).pitched_share > _INSTRUMENT_PITCHED_SHARE

    def _start_with(self, style: Clip, wave: torch.Tensor, content: Performance) -> Start:
        """Above the full strength, the content's notes and formants give way to the style's own."""
        config, bands = self._config, self._bands
        kept, plays_notes = self._content_kept, self._plays_notes(content, style)
        log.info("Starting from %s of %s.", "the notes" if plays_notes else "a mosaic", style.name)
        if plays_notes:
            instrument = self._memo.get(
                ("instrument", style, self._rate),
                None,
                lambda: Instrument.of(self._style_wave(style), self._performance(style), bands),
            )
            sampler = Sampler(content, instrument, bands, config.notes, config.seed)
            if kept == 1:
                return sampler
        style_wave, memo = self._style_wave(style), self._memo
        analyses = (
            memo.get(
                ("mosaic's content", self._content), self._content_key, lambda: Analysis.of(wave, bands)
            ),
            memo.get(("mosaic's style", style, self._rate), None, lambda: Analysis.of(style_wave, bands)),
        )
        mosaic = Mosaic(wave, content.is_voiced, style_wave, analyses, bands, config.mosaic, config.seed)
        envelope = config.mosaic.speech_envelope if content.is_speech else config.mosaic.envelope
        envelope = config.mosaic.envelope + kept * (envelope - config.mosaic.envelope)
        if not plays_notes:
            return lambda first, last: mosaic(first, last, envelope, _PARTIALS_KEPT * kept)
        return lambda first, last: kept * sampler(first, last) + (1 - kept) * mosaic(first, last, envelope, 0)

    def _statistics(self) -> StyleStatistics:
        bands = self._bands

        def gather() -> StyleStatistics:
            powers = [band_power(self._style_wave(style), bands).to(self._device) for style in self._styles]
            return StyleStatistics(powers, self._shares, bands, self._extractor)

        return self._memo.get(
            ("statistics", *self._styles, self._rate), (self._extractor_key, self._shares), gather
        )

    def _loss(self, layers: torch.Tensor, gains: BandGains, content: Performance) -> GainLoss:
        config, bands = self._config, self._bands

        power = bands.power(layers[..., ::STRIDE]).to(self._device)
        notes = sum(
            share * self._plays_notes(content, s) for s, share in zip(self._styles, self._shares, strict=True)
        )
        weights = Weights(
            style=config.loss.style_weight,
            content=1.0 if config.loss.content_weight is None else config.loss.content_weight,
            rhythm=notes * config.notes.rhythm_weight + (1 - notes) * config.mosaic.rhythm_weight,
            envelope=content.is_speech * self._content_kept * config.mosaic.speech_weight,
        )
        return GainLoss(power, gains, self._statistics(), bands, config.gains, weights)

    @torch.no_grad()
    def _render(
        self, layers: torch.Tensor, gains: BandGains, variable: torch.Tensor, content: torch.Tensor
    ) -> torch.Tensor:
        """Under the full strength, each bin's level lies between the content's and the result's."""
        spectrum = (layers * self._bands.amplitudes(gains.of_power(gains.nepers(variable)).cpu())).sum(0)
        spectrum *= self._bands.amplitudes(self._statistics().treble_gains(self._bands.power(spectrum))[None])
        spectrum *= magnitude(content).norm() / magnitude(spectrum).norm()
        if (share := self._config.strength / FULL_STRENGTH) < 1:
            wanted = torch.lerp(magnitude(content) ** 0.3, magnitude(spectrum) ** 0.3, share) ** (1 / 0.3)
            spectrum = (1 - share) * content + share * spectrum
            spectrum *= wanted / magnitude(spectrum)
        return self._bands.stft.inverse(spectrum, spectrum.shape[1] * self._bands.stft.hop_samples)

    def _style_wave(self, style: Clip) -> torch.Tensor:
        return self._memo.get(("wave", style, self._rate), None, lambda: self._bands.wave(_excerpts(style)))

    def _performance(self, style: Clip) -> Performance:
        return self._memo.get(
            ("style's performance", style), None, lambda: analyse_performance(_excerpts(style))
        )

    def _build_extractor(self) -> Shallow:
        frames = round(min(self._config.stretch.seconds, self._content.seconds) / HOP_SECONDS / STRIDE)
        with seeded(self._config.seed):
            return Shallow(self._config.sized_extractor, self._bands.count, frames).to(self._device)


def _excerpts(style: Clip) -> Clip:
    """A long style is cut into equal parts, and the loudest few seconds of each are joined."""
    length = round(_EXCERPT_SECONDS * style.sample_rate)
    if len(style.samples) <= _EXCERPTS * length:
        return style
    pieces = style.samples[: len(style.samples) // length * length].reshape(-1, length)
    chosen = [part[np.einsum("ps,ps->p", part, part).argmax()] for part in np.array_split(pieces, _EXCERPTS)]
    fade = np.minimum(np.arange(length), np.arange(length)[::-1]) / (0.01 * style.sample_rate)
    return replace(style, samples=(np.stack(chosen) * fade.clip(max=1).astype(np.float32)).ravel())


def _faded_in(wave: torch.Tensor, sound: torch.Tensor, first: int, filled: int) -> torch.Tensor:
    """Writes a sound into the wave from sample `first`, fading from what is there until sample `filled`."""
    part = wave[first : first + len(sound)]
    shared = min(filled - first, len(part))
    ramp = torch.linspace(0, torch.pi / 2, shared).sin().square()
    part[:shared].lerp_(sound[:shared], ramp)
    part[shared:] = sound[shared : len(part)]
    return wave
