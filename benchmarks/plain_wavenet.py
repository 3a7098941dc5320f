"""The translator as it is usually written: the baselines for generation and for a training step."""

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio import mu_law
from timbreworks.models.wavenet import TranslatorModelConfig


class PlainLayer(nn.Module):
    def __init__(self, width: int, latents: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.causal = nn.Conv1d(width, 2 * width, 2, dilation=dilation)
        self.conditioning = nn.Conv1d(latents, 2 * width, 1)
        self.residual, self.skip = nn.Conv1d(width, width, 1), nn.Conv1d(width, width, 1)

    def rest(self, mixed: torch.Tensor, latents: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        signal, gate = (mixed + self.conditioning(latents)).chunk(2, dim=1)
        gated = signal.tanh() * gate.sigmoid()
        return self.residual(gated), self.skip(gated)


class PlainDecoder(nn.Module):
    """Channels first, with one Conv1d for each projection, and latents at the sample rate."""

    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        width, latents = config.decoder.channels, config.latents
        self.first = nn.Conv1d(1, width, 1)
        self.layers = nn.ModuleList(PlainLayer(width, latents, d) for d in config.decoder.dilations)
        self.head, self.conditioning = nn.Conv1d(width, width, 1), nn.Conv1d(latents, width, 1)
        self.last = nn.Conv1d(width, mu_law.CODES, 1)

    def forward(self, codes: torch.Tensor, latents: torch.Tensor) -> torch.Tensor:
        latents = F.interpolate(latents, codes.shape[1])
        hidden = skips = self.first(F.pad(mu_law.to_values(codes), (1, -1))[:, None])
        for layer in self.layers:
            residual, skip = layer.rest(layer.causal(F.pad(hidden, (layer.dilation, 0))), latents)
            hidden, skips = hidden + residual, skips + skip
        return self._logits(skips, latents)

    @torch.no_grad()
    def generate(self, latent: torch.Tensor, samples: int) -> None:
        """The cached loop: each layer keeps a queue of its inputs, so no product is done twice."""
        queues = [torch.zeros(layer.dilation, 1, self.first.out_channels, 1) for layer in self.layers]
        previous = torch.zeros(1, 1, 1)
        for time in range(samples):
            hidden = skips = self.first(previous)
            for layer, queue in zip(self.layers, queues, strict=True):
                taps = torch.cat([queue[time % len(queue)], hidden], dim=2)
                queue[time % len(queue)] = hidden
                residual, skip = layer.rest(F.conv1d(taps, layer.causal.weight, layer.causal.bias), latent)
                hidden, skips = hidden + residual, skips + skip
            previous = mu_law.to_values(self._logits(skips, latent)[..., 0].softmax(1).multinomial(1))[
                ..., None
            ]

    def _logits(self, skips: torch.Tensor, latents: torch.Tensor) -> torch.Tensor:
        return self.last((self.head(skips.relu()) + self.conditioning(latents)).relu())


class PlainEncoder(nn.Module):
    def __init__(self, config: TranslatorModelConfig) -> None:
        super().__init__()
        width, self._frame = config.encoder.channels, config.frame_samples
        self.first, self.last = nn.Conv1d(1, width, 3, padding=1), nn.Conv1d(width, config.latents, 1)
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.ReLU(), nn.Conv1d(width, width, 3, 1, d, d), nn.ReLU(), nn.Conv1d(width, width, 1)
            )
            for d in config.encoder.dilations
        )

    def forward(self, wave: torch.Tensor) -> torch.Tensor:
        hidden = self.first(mu_law.to_values(mu_law.to_codes(wave))[:, None])
        for layer in self.layers:
            hidden = hidden + layer(hidden)
        return F.avg_pool1d(self.last(hidden), self._frame)
