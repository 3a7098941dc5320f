"""Streams generated in plain PyTorch. This is the path for a GPU, and it has nothing to compile."""

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio import mu_law
from timbreworks.models.wavenet import Decoder


def draw(
    logits: torch.Tensor, uniforms: torch.Tensor, temperature: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """The first code at which the cumulative probability passes each uniform, and the chance of each code."""
    if not temperature:
        return logits.argmax(-1), F.one_hot(logits.argmax(-1), mu_law.CODES).float()
    chances = (logits / temperature).softmax(-1)
    running = chances.cumsum(-1)
    return (running <= uniforms[..., None] * running[..., -1:]).sum(-1).clamp(max=mu_law.CODES - 1), chances


class TensorStreams:
    """The counterpart of `CompiledStreams`, on the decoder's own device."""

    @torch.no_grad()
    def __init__(self, decoder: Decoder, count: int) -> None:
        self._decoder, self._time = decoder, 0
        self._previous = decoder.first.weight.new_zeros(count, 1)
        self._queues = [
            self._previous.new_zeros(length, count, decoder.width) for length in decoder.dilations
        ]
        # Signal and gate share one product for each tap, and so do residual and skip.
        self._layers = [
            (
                *torch.cat([layer.signal.weight, layer.gate.weight]).permute(2, 1, 0).contiguous(),
                torch.cat([layer.residual.weight, layer.skip.weight]).T.contiguous(),
                torch.cat([layer.residual.bias, layer.skip.bias]),
            )
            for layer in decoder.each_layer()
        ]

    @torch.no_grad()
    def frame(
        self, latents: np.ndarray, uniforms: np.ndarray, temperature: float
    ) -> tuple[np.ndarray, np.ndarray]:
        conditioning, drawn, device = self._conditioning(latents), [], self._previous.device
        for uniform in torch.from_numpy(uniforms).to(device):
            drawn.append(draw(self._next_logits(conditioning), uniform, temperature))
            self._previous = self._decoder.inputs[drawn[-1][0], None]
        codes, chances = map(torch.stack, zip(*drawn, strict=True))
        return codes.short().cpu().numpy(), (chances @ mu_law.AMPLITUDES.to(device)).cpu().numpy()

    @torch.no_grad()
    def logits(self, latents: np.ndarray, codes: np.ndarray) -> np.ndarray:
        conditioning, logits = self._conditioning(latents), []
        for given in torch.from_numpy(codes).to(self._previous.device):
            logits.append(self._next_logits(conditioning))
            self._previous = self._decoder.inputs[given.long(), None]
        return torch.stack(logits).cpu().numpy()

    def _conditioning(self, latents: np.ndarray) -> tuple[torch.Tensor, ...]:
        projected = self._decoder.conditioning(torch.from_numpy(latents).to(self._previous.device))
        return projected.split(2 * self._decoder.width, dim=1)

    def _next_logits(self, conditioning: tuple[torch.Tensor, ...]) -> torch.Tensor:
        decoder = self._decoder
        sums = decoder.first(self._previous).repeat(1, 2)
        hidden, skips = sums.chunk(2, dim=1)  # views, which follow the sums as those grow in place
        for (past, present, output, bias), queue, added in zip(
            self._layers, self._queues, conditioning, strict=False
        ):
            slot = queue[self._time % len(queue)]
            signal, gate = torch.addmm(added, slot, past).addmm_(hidden, present).chunk(2, dim=1)
            slot.copy_(hidden)
            sums.addmm_(signal.tanh() * gate.sigmoid(), output).add_(bias)
        self._time += 1
        return decoder.last((decoder.head(skips.relu()) + conditioning[-1]).relu())
