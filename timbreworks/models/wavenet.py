"""The networks of Mor and others (2018), section 3: one WaveNet encoder, and a decoder for each domain."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from timbreworks.audio import mu_law
from timbreworks.errors import InputError
from timbreworks.hardware import check_training_memory
from timbreworks.models import fused_layers
from timbreworks.models.dilated_conv import DilatedConv, convolve
from timbreworks.models.sample_codes import AuthorsMuLaw, Codec, MuLaw
from timbreworks.settings import setting

# Tensors of a layer's width that it keeps for the backward pass, and the channels that the loss keeps.
_ENCODER_ACTIVATIONS, _DECODER_ACTIVATIONS, _LOSS_CHANNELS = 2, 4, 2048
_BLOCK_SAMPLES = 1 << 16
_LINEAR_GAIN = 5.0  # at the working level, amplitudes then spread about as widely as mu-law values do


@dataclass
class StackConfig:
    blocks: int = setting(1, at_least=1, at_most=16)
    layers: int = setting(8, at_least=1, at_most=14)
    channels: int = setting(32, at_least=1, at_most=4096)

    @property
    def dilations(self) -> list[int]:
        return [2**layer for layer in range(self.layers)] * self.blocks


@dataclass
class TranslatorModelConfig:
    sample_rate: int = setting(16000, at_least=4000, at_most=48000)
    frame_samples: int = setting(128, at_least=16, at_most=8192)
    latents: int = setting(4, at_least=1, at_most=4096)
    encoder: StackConfig = field(default_factory=lambda: StackConfig(layers=4, channels=24))
    decoder: StackConfig = field(default_factory=lambda: StackConfig(layers=5, channels=48))
    frame_units: int = setting(128, at_least=0, at_most=4096)
    linear_input: bool = True
    denoise: bool = True
    design: Literal["parallel", "autoregressive"] = setting("parallel", before="autoregressive")
    authors_code: bool = False  # the network of the published weights, where it departs from the paper

    def check(self) -> None:
        if self.authors_code and (self.is_parallel or self.linear_input):
            raise InputError(
                "model.authors_code is a form of the paper's network. Use it with --preset paper, or leave "
                "it out."
            )

    def check_memory(self, domains: int) -> None:
        weights = 4 * len(self.encoder.dilations) * self.encoder.channels**2
        weights += 6 * len(self.decoder.dilations) * self.decoder.channels**2 * domains
        check_training_memory(weights, "These networks", "Lower their channels, or data.domains.")

    @property
    def is_parallel(self) -> bool:
        return self.design == "parallel"

    @property
    def codec(self) -> Codec:
        return AuthorsMuLaw if self.authors_code else MuLaw

    @property
    def receptive_field(self) -> int:
        """Of an autoregressive decoder, in earlier samples."""
        return 1 + self.authors_code + sum(self.decoder.dilations)

    @property
    def encoder_reach(self) -> int:
        """The encoder's receptive field on each side of a frame, in samples."""
        return 1 + sum(self.encoder.dilations)

    def layers_to_recompute(self, channel_bytes: int, budget_bytes: float) -> tuple[int, int]:
        """The fewest layers of the encoder and the decoder whose recomputation makes the activations fit.

        `channel_bytes` is the size of one channel of the whole batch. The decoder's layers save the most.
        """
        stacks = ((self.decoder, _DECODER_ACTIVATIONS), (self.encoder, _ENCODER_ACTIVATIONS))
        excess: float = (
            sum(len(stack.dilations) * stack.channels * kept for stack, kept in stacks) + _LOSS_CHANNELS
        )
        excess, counts = excess - min(budget_bytes / channel_bytes, excess), []
        for stack, kept in stacks:
            saved = stack.channels * (kept - 1)  # a recomputed layer keeps only its input
            counts.append(min(len(stack.dilations), max(0, math.ceil(excess / saved))))
            excess -= counts[-1] * saved
        return counts[1], counts[0]

    def whole_frames(self, seconds: float) -> int:
        """The samples in the nearest number of whole frames."""
        return max(1, round(seconds * self.sample_rate / self.frame_samples)) * self.frame_samples


class Encoder(nn.Module):
    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        width, self._frame_samples = config.encoder.channels, config.frame_samples
        self.rectifies = not config.authors_code  # a layer's input
        self._dilations = config.encoder.dilations
        self.first = nn.Linear(3, width)
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.ReLU() if self.rectifies else nn.Identity(),
                DilatedConv(width, 3, dilation, causal=False),
                nn.ReLU(),
                nn.Linear(width, width),
            )
            for dilation in config.encoder.dilations
        )
        self.deepen = _frame_layers(width, config.frame_units)
        self.last = nn.Linear(config.frame_units or width, config.latents)

    def forward(self, values: torch.Tensor, recompute: int = 0) -> torch.Tensor:
        """Mu-law values (batch, samples), in whole frames, to (batch, frames, latents)."""
        hidden = self.embedded(values)
        if fused_layers.suits(hidden):
            scratch = fused_layers.scratch_for(hidden, 1, 1, 1)
            for number, (dilation, plain) in enumerate(zip(self._dilations, self.layers, strict=True)):
                fused = functools.partial(fused_layers.EncoderLayer.apply, scratch, dilation, self.rectifies)
                hidden = _run(fused, number < recompute, hidden, *plain.parameters())
            return self.pooled(hidden)
        layers: Iterable[Any] = self._batched_layers(hidden) if _is_launch_bound(hidden) else self.layers
        for number, layer in enumerate(layers):
            hidden = hidden + _run(layer, number < recompute, hidden)
        return self.pooled(hidden)

    def _batched_layers(self, like: torch.Tensor) -> Iterable[Callable[..., torch.Tensor]]:
        def layer(conv: Any, conv_bias: Any, linear: Any, bias: Any, dilation: int, hidden: Any) -> Any:
            hidden = hidden.relu() if self.rectifies else hidden
            return F.linear(convolve(hidden, conv, conv_bias, dilation, dilation).relu(), linear, bias)

        convs, linears = ([cast(nn.Sequential, each)[at] for each in self.layers] for at in (1, 3))
        weights = [_stacked(of, name, like) for of in (convs, linears) for name in ("weight", "bias")]
        return [functools.partial(layer, *own) for own in zip(*weights, self._dilations, strict=True)]

    def embedded(self, values: torch.Tensor) -> torch.Tensor:
        return self.first(F.pad(values, (1, 1)).unfold(1, 3, 1))

    def pooled(self, hidden: torch.Tensor) -> torch.Tensor:
        # The paper pools after the last layer. That one is linear, so pooling first is the same, for less.
        return self.last(self.deepen(hidden.unflatten(1, (-1, self._frame_samples)).mean(2)))


class DecoderLayer(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.signal = DilatedConv(width, 2, dilation, causal=True, bias=False)
        self.gate = DilatedConv(width, 2, dilation, causal=True, bias=False)
        self.residual = nn.Linear(width, width)
        self.skip = nn.Linear(width, width)

    def forward(self, hidden: torch.Tensor, conditioning: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        signal, gate = self.signal.beside(hidden, self.gate)
        for_signal, for_gate = conditioning.chunk(2, dim=2)
        gated = _conditioned(signal, for_signal).tanh() * _conditioned(gate, for_gate).sigmoid()
        return hidden + self.residual(gated), self.skip(gated)


class Decoder(nn.Module):
    inputs: torch.Tensor  # its input value for each code

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        self.width, self.dilations = config.decoder.channels, config.decoder.dilations
        self.frame_samples, self.denoise = config.frame_samples, config.denoise
        values, self.amplitudes = config.codec.to_values(torch.arange(mu_law.CODES)), config.codec.amplitudes
        inputs = _LINEAR_GAIN * mu_law.AMPLITUDES if config.linear_input else values
        self.register_buffer("inputs", inputs, persistent=False)
        self.first = nn.Linear(1 + config.authors_code, self.width)  # over past samples, the latest last
        self.first_skip = nn.Linear(self.width, self.width) if config.authors_code else nn.Identity()
        self.layers = nn.ModuleList(DecoderLayer(self.width, dilation) for dilation in self.dilations)
        self.deepen = _frame_layers(config.latents, config.frame_units)
        # Every layer's own 1x1 projection, and the head's, side by side. They run once a frame.
        self.conditioning = nn.Linear(
            config.frame_units or config.latents, (2 * len(self.dilations) + 1) * self.width
        )
        self.head = nn.Linear(self.width, self.width, bias=False)
        self.last = nn.Linear(self.width, mu_law.CODES)

    def each_layer(self) -> list[DecoderLayer]:
        return cast(list[DecoderLayer], list(self.layers))

    @torch.no_grad()
    def deepened(self, latents: np.ndarray) -> np.ndarray:
        """Latents (..., latents) as the conditioning takes them."""
        return self.deepen(torch.from_numpy(latents).to(self.first.weight.device)).cpu().numpy()

    def forward(self, codes: torch.Tensor, latents: torch.Tensor, recompute: int = 0) -> torch.Tensor:
        """For each of `codes` (batch, samples), logits that predict it from latents and earlier codes."""
        taps = self.first.in_features
        previous = F.pad(self.inputs[codes], (taps, -1)).unfold(1, taps, 1)
        *for_layers, for_head = self.conditioning(self.deepen(latents)).split(2 * self.width, dim=2)
        hidden = self.first(previous)
        skips = self.first_skip(hidden)
        all_layers = self._fused_skips if fused_layers.suits(hidden) else self._skips
        skips = all_layers(hidden, skips, for_layers, recompute)
        return self.last(_conditioned(self.head(skips.relu()), for_head).relu())

    def _skips(
        self, hidden: torch.Tensor, skips: torch.Tensor, conditionings: list[torch.Tensor], recompute: int
    ) -> torch.Tensor:
        layers: Iterable[Any] = self.layers
        if _is_launch_bound(hidden):
            layers = self._batched_layers(hidden)
            biases = _stacked([layer.skip for layer in self.each_layer()], "bias", hidden)
            skips = skips + biases.sum(0).to(hidden)
        for number, (layer, conditioning) in enumerate(zip(layers, conditionings, strict=True)):
            hidden, skip = _run(layer, number < recompute, hidden, conditioning)
            skips = skips + skip
        return skips

    def _fused_skips(
        self, hidden: torch.Tensor, skips: torch.Tensor, conditionings: list[torch.Tensor], recompute: int
    ) -> torch.Tensor:
        scratch = fused_layers.scratch_for(hidden, 1, 1, 2)
        doubling = F.pad(hidden.new_ones(self.width), (self.width, 0), value=2)
        zeros = hidden.new_zeros(()).expand_as(hidden)
        for number, (layer, conditioning) in enumerate(zip(self.each_layer(), conditionings, strict=True)):
            fused = functools.partial(fused_layers.DecoderLayer.apply, scratch, self.dilations[number])
            conv = torch.cat([2 * layer.signal.weight, layer.gate.weight])
            weights = conv, *layer.residual.parameters(), *layer.skip.parameters()
            if number < recompute:  # a checkpoint keeps its inputs, and the skips need not be among them
                hidden, skip = _run(fused, True, hidden, zeros, doubling * conditioning, *weights)
                skips = skips + skip
            else:
                hidden, skips = fused(hidden, skips, doubling * conditioning, *weights)
        return skips

    def _batched_layers(self, like: torch.Tensor) -> Iterable[Callable[..., Any]]:
        """With one convolution for signal and gate, and without the skips' biases or the last residual."""
        silence, layers = like.new_zeros(len(like), max(self.dilations), self.width), self.each_layer()

        def layer(
            conv: Any, skip: Any, residual: Any, bias: Any, dilation: int, hidden: Any, added: Any
        ) -> Any:
            padded = torch.cat([silence[:, :dilation], hidden], dim=1)
            signal, gate = _conditioned(convolve(padded, conv, None, dilation, 0), added).chunk(2, dim=2)
            gated = signal.tanh() * gate.sigmoid()
            return hidden if bias is None else hidden + F.linear(gated, residual, bias), F.linear(gated, skip)

        convs = _stacked([conv for each in layers for conv in (each.signal, each.gate)], "weight", like)
        weights: list[Any] = [convs.view(len(layers), -1, self.width, 2)]
        weights.append(_stacked([each.skip for each in layers], "weight", like))
        for name in ("weight", "bias"):
            residuals = [each.residual for each in layers[:-1]]
            weights.append([*(_stacked(residuals, name, like) if residuals else ()), None])
        return [functools.partial(layer, *own) for own in zip(*weights, self.dilations, strict=True)]


class TranslatorNetwork(nn.Module):
    def __init__(self, config: TranslatorModelConfig, domains: int) -> None:
        super().__init__()
        self.config, self.codec = config, config.codec
        config.check_memory(domains)
        self.encoder = Encoder(config)
        self.decoders = nn.ModuleList(Decoder(config) for _ in range(domains))

    def decoder(self, domain: int) -> Decoder:
        return cast(Decoder, self.decoders[domain])

    @torch.no_grad()
    def latents_of(
        self, samples: np.ndarray, encode: Callable[[torch.Tensor], torch.Tensor] | None = None
    ) -> np.ndarray:
        """(frames, latents) for audio of any length. It goes in blocks, which changes nothing."""
        frame, codes = self.config.frame_samples, self._codes(samples)
        step, margin = (-(-count // frame) * frame for count in (_BLOCK_SAMPLES, self.config.encoder_reach))
        parts, encode = [], encode or self.encoder
        for first in range(0, codes.shape[1], step):
            before = min(margin, first)
            latents = encode(self.codec.to_values(codes[:, first - before : first + step + margin]))
            parts.append(latents[0, before // frame :][: step // frame])
        return torch.cat(parts).float().cpu().numpy()

    def forward(self, codes: torch.Tensor, domain: int) -> torch.Tensor:
        """Teacher-forced logits (batch, samples, 256) for mu-law codes (batch, samples) in whole frames."""
        return self.decoder(domain)(codes, self.encoder(self.codec.to_values(codes)))

    @torch.no_grad()
    def nll_of(self, samples: np.ndarray, domain: int) -> float:
        """The negative log-likelihood of a few seconds of audio, in nats a sample."""
        codes = self._codes(samples)
        return float(negative_log_likelihood(self(codes, domain), codes)[:, : len(samples)].mean())

    surprise_at = nll_of  # its name in release 0.1

    def _codes(self, samples: np.ndarray) -> torch.Tensor:
        """(1, samples), with silence to fill the last frame."""
        wave = F.pad(torch.from_numpy(samples), (0, -len(samples) % self.config.frame_samples))
        return self.codec.to_codes(wave.to(self.encoder.last.weight.device))[None]


class DomainClassifier(nn.Sequential):
    """The confusion network of section 3.3: (batch, frames, latents) to (batch, domains)."""

    def __init__(self, latents: int, channels: int, domains: int) -> None:
        super().__init__(
            nn.Conv1d(latents, channels, 1),
            nn.ELU(),
            nn.Conv1d(channels, channels, 1),
            nn.ELU(),
            nn.Conv1d(channels, domains, 1),
        )

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(input.mT).float().mean(2)


def negative_log_likelihood(logits: torch.Tensor, codes: torch.Tensor) -> torch.Tensor:
    """Of each code, in nats."""
    return F.cross_entropy(logits.flatten(0, -2).float(), codes.flatten(), reduction="none").view(codes.shape)


def _frame_layers(inputs: int, units: int) -> nn.Module:
    """Not in the paper. They run once a frame, so they give a narrow network depth for next to nothing."""
    if not units:
        return nn.Identity()
    return nn.Sequential(
        nn.Linear(inputs, units),
        nn.LayerNorm(units),
        nn.GELU(),
        nn.Linear(units, units),
        nn.LayerNorm(units),
        nn.GELU(),
    )


def _is_launch_bound(hidden: torch.Tensor) -> bool:
    """A GPU waits on kernel launches, of which autocast's copy of each weight would be a third."""
    return not hidden.is_cpu or torch.is_autocast_enabled("cpu")


def _stacked(layers: Iterable[nn.Module], name: str, like: torch.Tensor) -> torch.Tensor:
    """One parameter of all the layers, cast at once to the activations' type."""
    return torch.stack([getattr(layer, name) for layer in layers]).to(like.dtype)


def _run(layer: Callable[..., Any], recompute: bool, *inputs: torch.Tensor) -> Any:
    """With `recompute`, the backward pass runs the layer again and only its inputs are kept."""
    return (
        checkpoint(layer, *inputs, use_reentrant=False, preserve_rng_state=False)
        if recompute
        else layer(*inputs)
    )


def _conditioned(hidden: torch.Tensor, conditioning: torch.Tensor) -> torch.Tensor:
    """Adds (batch, frames, channels) to every sample of its frame: nearest-neighbour upsampling."""
    return (hidden.unflatten(1, (conditioning.shape[1], -1)) + conditioning[:, :, None]).flatten(1, 2)
