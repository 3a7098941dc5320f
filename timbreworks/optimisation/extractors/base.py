"""What the engine asks of an extractor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import nn

from timbreworks.errors import InputError
from timbreworks.optimisation.config import ExtractorConfig, RepresentationConfig
from timbreworks.optimisation.targets import GramTarget, StyleTarget


class Extractor(nn.Module):
    """The base class of feature extractors: networks whose activations define a transfer's style loss.

    Subclass it, write ``forward``, and select it with ``extractor.name=your_module:YourClass``. It is built
    under the job's seed, then frozen and moved to the device.

    Attributes:
        layers: The names of its outputs.
        content_layers: The default for ``loss.content_layers``. If empty, the last layer.
        style_layers: The default for ``loss.style_layers``. If empty, every layer.
        waveform_rate: Set it to be given samples at this rate, in place of a spectrogram.
        min_frames: The shortest spectrogram that it takes.
        fixed_frames: Set it where the weights fit one length only.
    """

    layers: Sequence[str] = ("output",)
    content_layers: Sequence[str] = ()
    style_layers: Sequence[str] = ()
    waveform_rate: ClassVar[int | None] = None
    min_seconds: float = 0.0
    min_frames: int = 1
    fixed_frames: int | None = None

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        """``config`` holds the ``extractor`` settings. ``rows`` and ``frames`` are the spectrogram's size."""
        super().__init__()
        self.hears_waveform = self.waveform_rate is not None

    @classmethod
    def representation(cls, config: ExtractorConfig, wanted: RepresentationConfig) -> RepresentationConfig:
        """The user's representation, changed where the extractor takes no other."""
        if cls.waveform_rate:
            return replace(wanted, domain="waveform", sample_rate=cls.waveform_rate)
        return wanted

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        """Compute the features.

        Args:
            sound: A spectrogram (rows, frames), or with ``waveform_rate`` the samples.
            layers: The names of the outputs that are needed.

        Returns:
            A tensor (positions, channels) for each of those names.
        """
        raise NotImplementedError

    def style_target(self, layer: str) -> StyleTarget:
        return GramTarget()


def tap(body: nn.Sequential, batch_of_one: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
    """Run a body of named layers as far as the last one wanted."""
    features, signal = {}, batch_of_one
    for name, layer in body.named_children():
        signal = layer(signal)
        if name in layers:
            features[name] = signal[0].flatten(1).T
        if len(features) == len(set(layers)):
            break
    return features


def layer_names(body: nn.Sequential) -> list[str]:
    return [name for name, _ in body.named_children()]


def refuse_weights(config: ExtractorConfig) -> None:
    if config.weights or config.hub:
        raise InputError(
            f"extractor.name={config.name} takes no extractor.weights or extractor.hub. Name the "
            "network that they belong to: compact, three_stack, six_layer, vgg19, soundnet or transformers."
        )


def missing_hub_extra(wanted: str) -> InputError:
    return InputError(
        f"{wanted} needs the hub extra. Run pip install '.[hub]' in a clone, or else "
        "pip install 'transformers>=5,<6'."
    )
