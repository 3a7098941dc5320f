"""The timbre autoencoder of Gabrielli and others (2018), section 2: dense layers around an LSTM."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self, cast

import torch
from torch import nn

from timbreworks.audio.stft import StftConfig
from timbreworks.hardware import check_training_memory
from timbreworks.models.fixed_conv import FixedThreeTaps
from timbreworks.models.frame_codings import CODINGS
from timbreworks.settings import setting

State = tuple[torch.Tensor, torch.Tensor] | None


@dataclass
class TimbreModelConfig(StftConfig):
    sample_rate: int = setting(44100, at_least=4000, at_most=192_000)
    n_fft: int = setting(4096, at_least=64, at_most=16384)
    hop_samples: int = setting(512, at_least=8)
    coding: Literal["harmonic", "partials", "polar"] = "harmonic"
    context_frames: int = setting(0, at_least=0, at_most=16)
    widths: list[int] = setting([128, 128], at_least=1, at_most=65536)
    lstm_units: int = setting(128, at_least=0, at_most=65536)
    activation: Literal["gelu", "tanh"] = "gelu"
    batch_norm: bool = False
    dropout: float = setting(0.0, at_least=0, below=1)
    init_std: float | None = setting(None, above=0)

    @property
    def edge_frames(self) -> int:
        """Frames at each end of a segment whose windows reach past it."""
        return -(-self.n_fft // (2 * self.hop_samples))

    def samples_for(self, frames: int) -> int:
        """The segment that gives this many whole frames, each with its context."""
        return (frames - 1 + 2 * (self.context_frames + self.edge_frames)) * self.hop_samples


class LstmAutoencoder(nn.Module):
    """The layers. With `bypass`, the decoder also takes the LSTM's input."""

    def __init__(self, config: TimbreModelConfig, inputs: int, outputs: int, bypass: bool = False) -> None:
        super().__init__()
        self.config, self.stft, self._bypass = config, config.stft, bypass
        inward = [inputs, *config.widths]
        middle = config.lstm_units + inward[-1] * (bypass or not config.lstm_units)
        outward = [middle, *reversed(config.widths)]
        weights = sum(a * b for a, b in pairwise([*inward, *outward, outputs]))
        weights += 4 * config.lstm_units * (inward[-1] + config.lstm_units)
        check_training_memory(weights, "This network", "Lower model.widths or model.lstm_units.")

        self.encoder = nn.Sequential(nn.Dropout(config.dropout), *self._layers(inward))
        self.lstm = nn.LSTM(inward[-1], config.lstm_units, batch_first=True) if config.lstm_units else None
        self.decoder = nn.Sequential(
            *(self._norm(middle) if config.lstm_units else []),
            *self._layers(outward),
            nn.Linear(outward[-1], outputs),
        )
        for name, parameter in self.named_parameters():
            if config.init_std and parameter.ndim == 2:
                nn.init.normal_(parameter, std=config.init_std)
            elif config.init_std and "bias" in name:
                nn.init.zeros_(parameter)

    def frozen(self) -> Self:
        """For use only."""
        return self.eval().requires_grad_(False)

    def decoded(self, code: torch.Tensor, state: State) -> tuple[torch.Tensor, State]:
        """The encoder's output (batch, frames, width) through the LSTM and the decoder."""
        if self.lstm:
            remembered, state = self.lstm(code, state)
            code = torch.cat([code, remembered.to(code.dtype)], dim=2) if self._bypass else remembered
        return self.decoder(code), state

    def frame_losses(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """The loss (batch, whole frames) of making `targets` from `inputs`, both (batch, samples)."""
        raise NotImplementedError

    def _layers(self, widths: list[int]) -> list[nn.Module]:
        activation = nn.Tanh if self.config.activation == "tanh" else nn.GELU
        return [
            layer
            for before, after in pairwise(widths)
            for layer in (nn.Linear(before, after), activation(), *self._norm(after))
        ]

    def _norm(self, width: int) -> list[nn.Module]:
        return [_FrameNorm(width)] if self.config.batch_norm else []


class TimbreAutoencoder(LstmAutoencoder):
    """From spectra to spectra, in the coding `polar` or `partials`."""

    def __init__(self, config: TimbreModelConfig) -> None:
        coding = CODINGS[config.coding](config)
        super().__init__(config, coding.inputs * (1 + 2 * config.context_frames), coding.outputs)
        self.coding = coding
        self._fixed_first: FixedThreeTaps | None = None

    def frozen(self) -> Self:
        """It halves the work of the first layer, which at the paper's size is half of all."""
        if self.config.context_frames == 1 and self.config.widths:
            self._fixed_first = FixedThreeTaps(cast(nn.Linear, self.encoder[1]))
        return super().frozen()

    def forward(self, spectrum: torch.Tensor, state: State = None) -> tuple[torch.Tensor, State]:
        """Complex (batch, bins, frames), with context at both ends, to a prediction for each inner frame."""
        context, in_float32 = self.config.context_frames, torch.autocast(spectrum.device.type, enabled=False)
        with in_float32:
            encoded = self.coding.encode(spectrum.mT)
        inner = spectrum.shape[2] - 2 * context
        if self._fixed_first is None:
            neighbours = [encoded.features[:, first : first + inner] for first in range(2 * context + 1)]
            code = self.encoder(torch.cat(neighbours, dim=2))  # equation 2
        else:
            code = self.encoder[2:](self._fixed_first(encoded.features))
        outputs, state = self.decoded(code, state)
        with in_float32:
            return self.coding.prediction(
                outputs.float(), encoded.guides[:, context : context + inner]
            ), state

    def frame_losses(self, inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        first, context = self.config.edge_frames, self.config.context_frames
        last = self.stft.frames(inputs.shape[1]) - first
        outputs, _ = self(self.stft(inputs, first, last))
        with torch.autocast(inputs.device.type, enabled=False):
            return self.coding.loss(outputs, self.stft(targets, first + context, last - context).mT)


class _FrameNorm(nn.Module):
    """Batch norm of (batch, frames, features), with the paper's constants."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(width, eps=1e-6, momentum=0.1)  # Keras calls this a momentum of 0.9

    def forward(self, frames: torch.Tensor) -> torch.Tensor:
        return self.norm(frames.flatten(0, 1)).view(frames.shape)
