"""The settings of `transfer` and `texture`. docs/settings.md says what each one does."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from timbreworks.audio.channels import Channels
from timbreworks.audio.clip import Clip
from timbreworks.audio.spectrogram import SpectrogramConfig
from timbreworks.errors import InputError
from timbreworks.models.classifiers import Orientation
from timbreworks.settings import Schema, flatten, setting

FULL_STRENGTH = 0.6  # all of the style's timbre, with all of the content's notes
# Settings that band gains have no use for. With start=auto, changing one selects the matched start.
SPECTROGRAM_SETTINGS = (
    "representation.",
    "extractor.name",
    "extractor.weights",
    "extractor.hub",
    "phase.start",
    "loss.scale",
    "loss.style_layers",
    "loss.content_layers",
    "loss.bound_weight",
    "loss.time_envelope_weight",
    "loss.frequency_envelope_weight",
)
_GAIN_FILTERS = 256


@dataclass
class RepresentationConfig(SpectrogramConfig):
    domain: Literal["spectrogram", "waveform"] = "spectrogram"
    gain: float = setting(10.0, at_least=1e-3, at_most=1e6)


@dataclass
class ExtractorConfig:
    name: str = "shallow"
    filters: int = setting(4096, at_least=1, at_most=65536)
    kernel: int = setting(11, at_least=1, at_most=1024)
    orientation: Orientation = "frequency"
    weights: str | None = setting(None, path="model")
    hub: str | None = None
    random: bool = False


@dataclass
class TransferExtractorConfig(ExtractorConfig):
    filters: int | None = setting(None, at_least=1, at_most=65536)  # type: ignore[assignment]


@dataclass
class LossConfig:
    scale: Literal["relative", "mean"] = "relative"
    style_weight: float = setting(1.0, at_least=0)
    style_layers: list[str] | None = None
    blend: list[float] | None = setting(None, at_least=0, at_most=1e12)
    bound_weight: float = setting(0.0, at_least=0)
    time_envelope_weight: float = setting(0.0, at_least=0)
    frequency_envelope_weight: float = setting(0.0, at_least=0)

    def check(self) -> None:
        if self.blend is not None and not any(self.blend):
            raise InputError("loss.blend gives no style any weight. Make one of them above 0.")

    def blended(self, styles: Sequence[Clip]) -> tuple[list[Clip], list[float]]:
        """The styles that have any weight, and their shares."""
        weights = self.blend or [1.0] * len(styles)
        if len(weights) != len(styles):
            raise InputError(
                f"loss.blend has {len(weights)} weights for {len(styles)} styles. Give one for each."
            )
        used = [(style, weight) for style, weight in zip(styles, weights, strict=True) if weight]
        return [style for style, _ in used], [weight / sum(weights) for _, weight in used]


@dataclass
class TransferLossConfig(LossConfig):
    content_weight: float | None = setting(None, at_least=0)
    content_layers: list[str] | None = None


@dataclass
class OptimConfig:
    name: Literal["lbfgs", "adam"] = "lbfgs"
    steps: int = setting(30, at_least=0, at_most=1_000_000)
    lr: float | None = setting(None, above=0, at_most=1e30)
    line_search: bool = True
    history: int = setting(10, at_least=1, at_most=1000)
    tolerance: float = setting(0.02, at_least=0, below=1)
    patience: int = setting(3, at_least=1)


@dataclass
class PhaseConfig:
    start: Literal["content", "spsi", "random"] = "content"
    iterations: int = setting(32, at_least=0, at_most=100_000)


@dataclass
class StretchConfig:
    seconds: float = setting(6.0, at_least=0.5, at_most=20_000)
    overlap_seconds: float = setting(0.5, above=0)

    def check(self) -> None:
        if self.overlap_seconds > self.seconds / 2:
            raise InputError("stretch.overlap_seconds must be at most half of stretch.seconds.")


@dataclass
class NotesConfig:
    keep_formants: float = setting(0.5, at_least=0, at_most=1)
    follow_loudness: float = setting(0.3, at_least=0, at_most=1)
    vibrato: float = setting(0.6, at_least=0, at_most=1)
    release_seconds: float = setting(0.025, at_least=0.005, at_most=2)
    rhythm_weight: float = setting(0.3, at_least=0)


@dataclass
class MosaicConfig:
    continuity: float = setting(70.0, at_least=0, at_most=1e6)
    envelope: float = setting(0.3, at_least=0, at_most=1)
    speech_envelope: float = setting(0.95, at_least=0, at_most=1)
    rhythm_weight: float = setting(8.0, at_least=0)
    speech_weight: float = setting(3.0, at_least=0)


@dataclass
class GainsConfig:
    bands: int = setting(40, at_least=2, at_most=128)
    step_seconds: float = setting(0.064, at_least=0.016, at_most=60)
    gram_weight: float = setting(10.0, at_least=0)
    moments_weight: float = setting(1.0, at_least=0)
    smooth_weight: float = setting(0.5, at_least=0)
    noise_weight: float = setting(20.0, at_least=0)
    fundamental_weight: float = setting(2.0, at_least=0)


@dataclass
class TextureConfig:
    seed: int = setting(0, at_least=0, below=2**63)
    device: Literal["auto", "cpu", "cuda"] = "auto"
    threads: int | None = setting(None, at_least=1, at_most=1024)
    max_seconds: float = setting(1800.0, above=0)
    output_rate: int | None = setting(None, at_least=4000, at_most=384_000)
    start: Literal["shuffled", "noise"] = "shuffled"
    representation: RepresentationConfig = field(default_factory=RepresentationConfig)
    extractor: ExtractorConfig = field(default_factory=ExtractorConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    optim: OptimConfig = field(default_factory=lambda: OptimConfig(steps=20))
    phase: PhaseConfig = field(default_factory=lambda: PhaseConfig(start="random"))
    stretch: StretchConfig = field(default_factory=StretchConfig)

    @property
    def sized_extractor(self) -> ExtractorConfig:
        return self.extractor

    def check(self) -> None:
        if self.phase.start == "content":
            raise InputError("phase.start=content, but a texture has no content. Use spsi or random.")


@dataclass
class TransferConfig(TextureConfig):
    """A transfer is a texture that is also held to a content."""

    extractor: TransferExtractorConfig = field(default_factory=TransferExtractorConfig)
    loss: TransferLossConfig = field(default_factory=TransferLossConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    phase: PhaseConfig = field(default_factory=PhaseConfig)
    strength: float = setting(FULL_STRENGTH, at_least=0, at_most=1)
    start: Literal["auto", "notes", "mosaic", "matched", "content", "noise"] = "auto"  # type: ignore[assignment]
    channels: Channels = "mono"
    notes: NotesConfig = field(default_factory=NotesConfig)
    mosaic: MosaicConfig = field(default_factory=MosaicConfig)
    gains: GainsConfig = field(default_factory=GainsConfig)

    @property
    def optimises_gains(self) -> bool:
        return self.start in ("auto", "notes", "mosaic") and not self.changed_spectrogram_settings

    @property
    def changed_spectrogram_settings(self) -> list[str]:
        defaults, values = flatten(TransferConfig()), flatten(self)
        return [
            key for key in values if key.startswith(SPECTROGRAM_SETTINGS) and values[key] != defaults[key]
        ]

    @property
    def sized_extractor(self) -> ExtractorConfig:
        usual = _GAIN_FILTERS if self.optimises_gains else ExtractorConfig.filters
        return replace(self.extractor, filters=self.extractor.filters or usual)

    @property
    def content_weight(self) -> float:
        """Of a spectrogram. Holding on to a matched start costs far less style than to the content itself."""
        if self.loss.content_weight is not None:
            return self.loss.content_weight
        odds = (1 - self.strength) / max(self.strength, 0.001)
        # With no hold at all, a style of long sounds is smeared across the content's pauses.
        return max(8 * odds**2, 0.5) if self.start in ("auto", "matched") else 0.02 * odds**2

    def check(self) -> None:
        if self.start in ("notes", "mosaic") and (changed := self.changed_spectrogram_settings):
            raise InputError(
                f"start={self.start} optimises band gains, which do not use {changed[0]}. Leave that out, "
                "or use start=matched."
            )


_PRESETS = Path(__file__).parent / "presets"
TRANSFER = Schema(TransferConfig, _PRESETS / "transfer")
TEXTURE = Schema(TextureConfig, _PRESETS / "texture")
