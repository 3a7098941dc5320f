"""The loss terms: style, content, the soft bound and the two envelopes."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from timbreworks.errors import InputError, unknown_name
from timbreworks.optimisation import stretches
from timbreworks.optimisation.config import LossConfig
from timbreworks.optimisation.extractors.base import Extractor
from timbreworks.optimisation.spectrogram.representation import Representation

# A content that already has the style is no distance from it, which would be no unit to measure by.
_SMALLEST_STYLE_UNIT = 1e-4
_TINY = 1e-12


class FeatureModel:
    """An extractor behind a representation, with the layers in use."""

    def __init__(
        self,
        representation: Representation,
        extractor: Extractor,
        style_layers: Sequence[str] | None,
        content_layers: Sequence[str] | None,
    ) -> None:
        self.representation, self.extractor = representation, extractor
        known = extractor.layers
        self.style_layers = _chosen("loss.style_layers", style_layers, extractor.style_layers or known, known)
        self.content_layers = _chosen(
            "loss.content_layers", content_layers, extractor.content_layers or known[-1:], known
        )

    def __call__(self, state: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        sound = state[0] if self.extractor.hears_waveform else self.representation.spectrogram(state)
        return self.extractor(sound, list(dict.fromkeys(layers)))


class Style:
    """Everything that the loss needs of the styles, gathered a stretch at a time."""

    @torch.no_grad()
    def __init__(
        self, model: FeatureModel, waves: Sequence[torch.Tensor], shares: Sequence[float], longest: int
    ) -> None:
        representation, fixed = model.representation, model.extractor.fixed_frames
        self.targets = {layer: model.extractor.style_target(layer) for layer in model.style_layers}
        self._loudness_curves = []
        spectra = []
        for wave, share in zip(waves, shares, strict=True):
            frames = representation.stft.frames(len(wave))
            if fixed and frames < fixed:
                wave, frames = wave.repeat(fixed // max(frames - 1, 1) + 1), fixed
            pieces = stretches.spans(frames, fixed or stretches.stretch_length(frames, longest, 0), 0)
            curve = wave.new_empty(frames)
            for first, last in pieces:
                state = representation.encode(wave, first, last)
                features = model(state, model.style_layers)
                for layer, target in self.targets.items():
                    target.add(features[layer], share / len(pieces))
                spectrogram = representation.spectrogram(state)
                curve[first:last] = spectrogram.mean(0)
                spectra.append(spectrogram.mean(1) * (share / len(pieces)))
            self._loudness_curves.append(share * curve)
        self.frequency_envelope = torch.stack(spectra).sum(0)
        for target in self.targets.values():
            target.finish()

    def time_envelope(self, frames: int) -> torch.Tensor:
        """The styles' level over time, each stretched to the result's length."""
        curves = [F.adaptive_avg_pool1d(curve[None], frames)[0] for curve in self._loudness_curves]
        return torch.stack(curves).sum(0)


@dataclass(frozen=True, eq=False)
class Content:
    """One stretch of the content, and the state whose features the content term holds on to."""

    state: torch.Tensor
    anchor: torch.Tensor
    weight: float


class Loss:
    """Huzaifah and Wyse's equation 6 and Verma and Smith's objective, for one stretch.

    On the `relative` scale each style layer is measured by its value at the content, and the other terms
    by their target's energy. On the `mean` scale they are plain mean squared errors.
    """

    @torch.no_grad()
    def __init__(
        self,
        config: LossConfig,
        model: FeatureModel,
        style: Style,
        time_envelope: torch.Tensor,
        content: Content | None,
    ) -> None:
        self._config, self._model, self._style = config, model, style
        self._content_weight, self._time_envelope = content.weight if content else 0.0, time_envelope
        self._relative = config.scale == "relative"
        content_layers = model.content_layers if self._content_weight else []
        self._layers = [*model.style_layers, *content_layers]
        features = anchors = model(content.state, self._layers) if content else {}
        if content and content_layers and content.anchor is not content.state:
            anchors = model(content.anchor, content_layers)
        self._content = {layer: (anchors[layer], self._unit(anchors[layer])) for layer in content_layers}
        self._style_units: dict[str, float] = {}
        for layer, target in style.targets.items():
            if self._relative:
                at_content = float(target.distance(features[layer])) if features else target.energy
                unit = max(at_content, _SMALLEST_STYLE_UNIT * target.energy, _TINY)
                self._style_units[layer] = unit * len(style.targets)
            else:
                self._style_units[layer] = target.size

    def __call__(self, state: torch.Tensor) -> torch.Tensor:
        config = self._config
        features = self._model(state, self._layers)
        terms = [
            config.style_weight / self._style_units[layer] * target.distance(features[layer])
            for layer, target in self._style.targets.items()
        ]
        layers = len(self._content) if self._relative else 1
        for layer, (wanted, unit) in self._content.items():
            error = F.mse_loss(features[layer], wanted, reduction="sum")
            terms.append(self._content_weight / (unit * layers) * error)
        if config.bound_weight:
            lowest = -1 if self._model.representation.is_waveform else 0
            terms.append(config.bound_weight * torch.linalg.vector_norm(state - state.clamp(lowest, 1)))
        if config.time_envelope_weight or config.frequency_envelope_weight:
            spectrogram = self._model.representation.spectrogram(state)
            for weight, found, wanted in (
                (config.time_envelope_weight, spectrogram.mean(0), self._time_envelope),
                (config.frequency_envelope_weight, spectrogram.mean(1), self._style.frequency_envelope),
            ):
                terms.append(weight / self._unit(wanted) * (found - wanted).square().sum())
        return torch.stack([term.double() for term in terms]).sum()

    def _unit(self, wanted: torch.Tensor) -> float:
        return max(float(wanted.square().sum()), _TINY) if self._relative else wanted.numel()


def _chosen(
    key: str, wanted: Sequence[str] | None, default: Sequence[str], known: Sequence[str]
) -> list[str]:
    if wanted is not None and not wanted:
        raise InputError(f"{key} is empty. Name a layer, or set that term's weight to 0.")
    for layer in wanted or ():
        if layer not in known:
            raise unknown_name(key, layer, known)
    return list(dict.fromkeys(wanted or default))
