"""Any image or speech encoder of the `transformers` library. Its hidden states are the layers."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
import torch.nn.functional as F

from timbreworks.audio.stft import Stft, magnitude
from timbreworks.errors import InputError, describe
from timbreworks.optimisation.config import ExtractorConfig, RepresentationConfig
from timbreworks.optimisation.extractors.base import Extractor, missing_hub_extra
from timbreworks.optimisation.extractors.pictures import as_picture

_SPEECH_RATE = 16000


class HubEncoder(Extractor):
    min_seconds = 0.5
    min_frames = 32

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        with _library(config) as (transformers, source):
            description = transformers.AutoConfig.from_pretrained(source)
            model = (
                transformers.AutoModel.from_config(description)
                if config.random
                else transformers.AutoModel.from_pretrained(source)
            )
            self.hears_waveform = _is_speech(description)
            self._whisper_filters = _whisper_filters(transformers, description)
            self.model = (model.get_encoder() if description.is_encoder_decoder else model).float().eval()
            # Vision transformers take other sizes than their own only when told to.
            stretchable = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
            self._options = {"interpolate_pos_encoding": True} if stretchable else {}
            with torch.no_grad():
                probe = (
                    torch.randn(_SPEECH_RATE) if self.hears_waveform else torch.rand(rows, self.min_frames)
                )
                self.layers = [f"hidden{n}" for n in range(len(self._hidden_states(probe)))]
        self.style_layers = self.layers[:3]
        self.content_layers = self.style_layers[-1:]

    @classmethod
    def representation(cls, config: ExtractorConfig, wanted: RepresentationConfig) -> RepresentationConfig:
        with _library(config) as (transformers, source):
            description = transformers.AutoConfig.from_pretrained(source)
        if not _is_speech(description):
            return wanted
        return replace(
            wanted, domain="waveform", sample_rate=getattr(description, "sampling_rate", _SPEECH_RATE)
        )

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        states = dict(zip(self.layers, self._hidden_states(sound), strict=True))
        # Convolutional encoders give (1, channels, height, width), the others (1, positions, channels).
        return {n: states[n][0].flatten(1).T if states[n].ndim == 4 else states[n][0] for n in layers}

    def _hidden_states(self, sound: torch.Tensor) -> Sequence[torch.Tensor]:
        if self._whisper_filters is not None:
            return self._whisper_states(sound, self._whisper_filters.to(sound))
        inputs = F.layer_norm(sound, sound.shape)[None] if self.hears_waveform else as_picture(sound)
        return self.model(inputs, output_hidden_states=True, **self._options).hidden_states

    def _whisper_states(self, wave: torch.Tensor, filters: torch.Tensor) -> Sequence[torch.Tensor]:
        """Whisper's own front end has no gradient, and its encoder takes one length only."""
        stft = Stft(400, 160)
        frames = 2 * self.model.config.max_source_positions
        levels = (filters @ magnitude(stft(wave, 0, frames)).square()).clamp(min=1e-10).log10()
        inputs = (torch.maximum(levels, levels.max() - 8) + 4) / 4
        states = self.model(inputs[None], output_hidden_states=True).hidden_states
        return [state[:, : stft.frames(len(wave)) // 2] for state in states]


def _is_speech(description: Any) -> bool:
    return description.model_type == "whisper" or hasattr(description, "conv_stride")


def _whisper_filters(transformers: ModuleType, description: Any) -> torch.Tensor | None:
    if description.model_type != "whisper":
        return None
    return torch.tensor(transformers.WhisperFeatureExtractor(description.num_mel_bins).mel_filters.T)


@contextmanager
def _library(config: ExtractorConfig) -> Iterator[tuple[ModuleType, str]]:
    """The library and the model's name or folder. A failure inside becomes one message."""
    source = config.weights or config.hub
    if not source:
        raise InputError("Name the encoder: extractor.hub=microsoft/resnet-50, or extractor.weights=FOLDER.")
    if config.weights and not Path(config.weights).is_dir():
        raise InputError(f"{config.weights} is not a folder. Set extractor.weights to a saved model's.")
    try:
        import transformers
    except ImportError:
        raise missing_hub_extra("extractor.name=transformers") from None
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        yield transformers, source
    except Exception as error:  # each architecture fails in its own way
        raise InputError(
            f"{source} does not load and run as an encoder of pictures or waveforms "
            f"({describe(error).splitlines()[0]}). Check the name, or choose another model."
        ) from None
