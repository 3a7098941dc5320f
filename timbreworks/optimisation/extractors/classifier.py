"""A classifier's convolutions, random or from a trained run."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import torch

from timbreworks.errors import InputError
from timbreworks.models.classifiers import Architecture, Network, NetworkConfig, build_network
from timbreworks.models.sound_classifier import ModelConfig
from timbreworks.optimisation.config import ExtractorConfig, RepresentationConfig
from timbreworks.optimisation.extractors.base import Extractor, layer_names, tap
from timbreworks.trained.classifier import Classifier, describe_classifier

_REMEDY = "Lower extractor.filters or stretch.seconds."


class ClassifierBody(Extractor):
    """A trained run brings its own sizes and spectrogram, in place of those in the settings."""

    content_layers = ("relu3",)
    style_layers = ("relu1", "relu2")

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        if config.hub:
            raise InputError(
                f"extractor.name={config.name} has no hub weights. Set extractor.weights to a run."
            )
        self.network: Network
        if config.weights and not config.random:
            self.network = _trained(config).model.network
        elif config.weights:
            model = _trained(config).model
            self.network = build_network(model.config.network, rows, model.config.frames, 1, _REMEDY)
        else:
            sizes = NetworkConfig(
                cast(Architecture, config.name), config.filters, config.kernel, config.orientation
            )
            self.network = build_network(sizes, rows, frames, 1, _REMEDY)
        self.layers = layer_names(self.network.body)
        self.min_frames, self.fixed_frames = self.network.shrink, self.network.fixed_frames

    @classmethod
    def representation(cls, config: ExtractorConfig, wanted: RepresentationConfig) -> RepresentationConfig:
        if not config.weights:
            return wanted
        return replace(wanted, **asdict(_described(config).spectrogram))

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        return tap(self.network.body, self.network.arrange(sound[None]), layers)


def _trained(config: ExtractorConfig) -> Classifier:
    return Classifier.load(Path(str(config.weights)), device="cpu")


def _described(config: ExtractorConfig) -> ModelConfig:
    model, _ = describe_classifier(Path(str(config.weights)))
    if model.network.name != config.name:
        raise InputError(
            f"{config.weights} holds a {model.network.name} network. Set extractor.name={model.network.name}."
        )
    return model
