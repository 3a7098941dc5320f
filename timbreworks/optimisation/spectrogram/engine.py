"""A representation, an extractor, a start and a phase method, put together for one job."""

from collections.abc import Callable, Sequence
from typing import cast

import torch

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS
from timbreworks.audio.phase import griffin_lim
from timbreworks.audio.read import check_duration
from timbreworks.errors import InputError
from timbreworks.hardware import check_memory, choose_device, seeded
from timbreworks.memo import Memo
from timbreworks.optimisation import stretches
from timbreworks.optimisation.config import TextureConfig, TransferConfig
from timbreworks.optimisation.extractors import extractor_class
from timbreworks.optimisation.extractors.base import Extractor
from timbreworks.optimisation.optimise import Optimised, Watch
from timbreworks.optimisation.spectrogram.loss import Content, FeatureModel, Style
from timbreworks.optimisation.spectrogram.matching import FrameMatcher
from timbreworks.optimisation.spectrogram.representation import Representation
from timbreworks.optimisation.spectrogram.starts import content_phase, random_phase, shuffled, spsi_phase
from timbreworks.optimisation.spectrogram.synthesis import Stretch, optimise_stretches

_NOISE_RMS = 0.3 * WORKING_RMS
_START_PHASE_ITERATIONS = 16
_PREVIEW_PHASE_ITERATIONS = 8
_STRETCH_COPIES = 6


class SpectrogramEngine:
    """Building it checks the settings against the clips. `transfer` and `texture` do the long work."""

    def __init__(
        self,
        config: TextureConfig,
        styles: Sequence[Clip],
        seconds: float,
        content: Clip | None = None,
        memo: Memo | None = None,
    ) -> None:
        """Engines that share a `memo` build the extractor, and analyse the same clips, only once."""
        self._config, self._device, self._memo = config, choose_device(config.device), memo or Memo()
        self._styles, self._shares = config.loss.blended(styles)
        self._content, kind = content, extractor_class(config.extractor.name)
        self._representation = Representation(
            kind.representation(config.sized_extractor, config.representation)
        )
        self._rate, self._stft = self._representation.config.sample_rate, self._representation.stft
        self._check_memory(seconds)
        self._samples = max(1, round(seconds * self._rate))
        self._frames = self._stft.frames(self._samples)
        self._longest = max(2, self._frames_in(config.stretch.seconds))
        length = stretches.stretch_length(self._frames, self._longest, self._overlap(self._longest))

        extractor = self._extractor(kind, length)
        self._random = torch.Generator().manual_seed(config.seed + 1)
        length = extractor.fixed_frames or length
        self._spans = stretches.spans(self._frames, length, self._overlap(length))

        needed_samples = max(extractor.min_frames * self._stft.hop_samples, self._stft.n_fft)
        needed = max(extractor.min_seconds, needed_samples / self._rate)
        for clip in [*([content] if content else []), *self._styles]:
            check_duration(clip, needed)
        # A clip just longer than a stretch is cut in two.
        for name, value, least in (
            ("seconds", seconds, needed),
            ("stretch.seconds", config.stretch.seconds, 2 * needed),
        ):
            if value < least:
                raise InputError(f"{name} is {value:g}, and this extractor needs {least:.3g}. Raise it.")
        self._model = FeatureModel(
            self._representation.to(self._device),
            extractor,
            config.loss.style_layers,
            getattr(config.loss, "content_layers", None),
        )

    def transfer(self, watch: Watch | None = None) -> Optimised:
        content, config = cast(Clip, self._content), cast(TransferConfig, self._config)
        wave, level = self._wave(content), None
        if len(self._spans) > 1:
            level = stretches.slow_level(wave, self._stft.hop_samples, min(self._longest, self._frames))
            wave = stretches.levelled(wave, level)
        wave, styles = wave.to(self._device), self._style_waves()
        matcher = None
        if config.start in ("auto", "matched"):
            matcher = self._memo.get(
                ("matcher", content, *self._styles),
                (self._stft, self._rate, self._shares, self._spans, self._longest, self._device),
                lambda: FrameMatcher(self._stft, self._rate, wave, styles, self._shares),
            )

        def stretch(first: int, last: int) -> tuple[torch.Tensor, Content]:
            state = self._representation.encode(wave, first, last)
            if matcher is None:
                start = state if config.start == "content" else self._noise(last - first)
                return start, Content(state, state, config.content_weight)
            start = self._state_of(matcher.magnitudes(first, last, config.strength), wave, first)
            # The start has the content's timing and pitch without its timbre, so it is the better anchor.
            return start, Content(state, start, config.content_weight)

        return self._synthesise(styles, stretch, watch, wave, level)

    def texture(self, watch: Watch | None = None) -> Optimised:
        sources = self._style_waves()

        def stretch(first: int, last: int) -> tuple[torch.Tensor, None]:
            if self._config.start == "noise":
                return self._noise(last - first), None
            samples = (last - first) * self._stft.hop_samples
            wave = shuffled(sources, self._shares, samples, self._rate, self._random)
            return self._representation.encode(wave, 0, last - first), None

        return self._synthesise(sources, stretch, watch)

    def _check_memory(self, seconds: float) -> None:
        """A floor: the whole result, and the spectrograms and gradients of one stretch."""
        spectrogram = 4 * self._stft.bins * self._rate / self._stft.hop_samples  # bytes a second
        whole = 4 * self._rate + (0 if self._representation.is_waveform else spectrogram)
        check_memory(
            whole * seconds + _STRETCH_COPIES * spectrogram * min(seconds, self._config.stretch.seconds),
            f"{seconds:g} s of audio",
            "Shorten it, lower stretch.seconds, or raise representation.hop_samples.",
        )

    def _extractor(self, kind: type[Extractor], frames: int) -> Extractor:
        config, rows = self._config, self._representation.features_input.rows

        def build() -> tuple[Extractor, int]:
            with seeded(config.seed):
                extractor = kind(config.sized_extractor, rows, frames)
            return extractor.to(self._device).eval().requires_grad_(False), frames

        self._extractor_key: tuple[object, ...] = (config.sized_extractor, config.seed, rows, self._device)
        extractor, built_for = self._memo.get("extractor", self._extractor_key, build)
        if extractor.fixed_frames and built_for != frames:
            return self._memo.get(("extractor", *self._styles), (*self._extractor_key, frames), build)[0]
        return extractor

    def _synthesise(
        self,
        styles: Sequence[torch.Tensor],
        stretch: Stretch,
        watch: Watch | None,
        content: torch.Tensor | None = None,
        level: torch.Tensor | None = None,
    ) -> Optimised:
        model, iterations = self._model, self._config.phase.iterations
        features_key = (*self._extractor_key, model.extractor.fixed_frames, self._representation.config)
        style = self._memo.get(
            ("style", *self._styles),
            (features_key, model.style_layers, self._shares, self._longest),
            lambda: Style(model, styles, self._shares, self._longest),
        )

        def rendered(output: torch.Tensor, random: torch.Generator, iterations: int) -> Clip:
            wave = self._wave_of(output, content, random, iterations).to("cpu", copy=True)
            if level is not None:
                wave[: len(level)] *= level[: len(wave)]
            return Clip(wave.numpy(), self._rate)

        def after_step(share: float, output: Callable[[], torch.Tensor]) -> None:
            if watch:  # with a generator of its own, so that a preview does not change the result
                quickly = min(iterations, _PREVIEW_PHASE_ITERATIONS)
                watch(share, lambda: rendered(output(), self._random.clone_state(), quickly))

        output, losses, diverged = optimise_stretches(
            self._config, model, style, self._spans, self._frames, stretch, after_step
        )
        return Optimised(rendered(output, self._random, iterations), losses, diverged)

    def _wave_of(
        self, output: torch.Tensor, content: torch.Tensor | None, random: torch.Generator, iterations: int
    ) -> torch.Tensor:
        if self._representation.is_waveform:
            return output[0, : self._samples]
        if self._config.phase.start == "spsi":
            start = spsi_phase(self._stft, output)
        elif self._config.phase.start == "content" and content is not None:
            start = content_phase(self._stft, content, random)
        else:
            start = random_phase(self._stft, random, self._device)
        samples = min(self._samples, output.shape[1] * self._stft.hop_samples - 1)
        return griffin_lim(output, self._stft, samples, start, iterations)

    def _state_of(self, magnitudes: torch.Tensor, content: torch.Tensor, first: int) -> torch.Tensor:
        if not self._representation.is_waveform:
            return self._representation.optimised.from_magnitude(magnitudes)
        phase = content_phase(self._stft, content, self._random)
        samples = magnitudes.shape[1] * self._stft.hop_samples
        wave = griffin_lim(
            magnitudes, self._stft, samples, lambda a, b: phase(first + a, first + b), _START_PHASE_ITERATIONS
        )
        return wave[None]

    def _noise(self, frames: int) -> torch.Tensor:
        noise = torch.randn(frames * self._stft.hop_samples, generator=self._random)
        return self._representation.encode(_NOISE_RMS * noise.to(self._device), 0, frames)

    def _style_waves(self) -> list[torch.Tensor]:
        return [self._wave(style).to(self._device) for style in self._styles]

    def _wave(self, clip: Clip) -> torch.Tensor:
        return self._memo.get(("wave", clip), self._rate, lambda: self._representation.wave(clip))

    def _frames_in(self, seconds: float) -> int:
        return round(seconds * self._rate / self._stft.hop_samples)

    def _overlap(self, length: int) -> int:
        return min(max(self._frames_in(self._config.stretch.overlap_seconds), 1), length // 2)
