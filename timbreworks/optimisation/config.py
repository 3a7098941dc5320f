"""The settings of `transfer` and `texture`. docs/settings.md says what each one does."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from timbreworks.audio.spectrogram import SpectrogramConfig
from timbreworks.errors import InputError
from timbreworks.models.classifiers import Orientation
from timbreworks.settings import Schema, setting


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
    weights: str | None = setting(None, path=True)
    hub: str | None = None
    random: bool = False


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

    def check(self) -> None:
        if self.phase.start == "content":
            raise InputError("phase.start=content, but a texture has no content. Use spsi or random.")


@dataclass
class TransferConfig(TextureConfig):
    """A transfer is a texture that is also held to a content."""

    loss: TransferLossConfig = field(default_factory=TransferLossConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    phase: PhaseConfig = field(default_factory=PhaseConfig)
    strength: float = setting(0.6, at_least=0, at_most=1)
    start: Literal["matched", "content", "noise"] = "matched"  # type: ignore[assignment]

    @property
    def content_weight(self) -> float:
        """Holding on to a matched start costs far less style than holding on to the content itself."""
        if self.loss.content_weight is not None:
            return self.loss.content_weight
        odds = (1 - self.strength) / max(self.strength, 0.001)
        # With no hold at all, a style of long sounds is smeared across the content's pauses.
        return max(8 * odds**2, 0.5) if self.start == "matched" else 0.02 * odds**2

    def check(self) -> None:
        """With a content, every phase start is allowed."""


_PRESETS = Path(__file__).parent / "presets"
TRANSFER = Schema(TransferConfig, _PRESETS / "transfer")
TEXTURE = Schema(TextureConfig, _PRESETS / "texture")
