"""TorchScript in the convention of nn~, the object that runs models in Max and Pure Data."""

import io
import json
import warnings
from typing import Any

import torch
from torch import nn

from timbreworks.exporting.blocks import BlockStep
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PlayConfig


class Instrument(nn.Module):
    """(batch, 1, samples) to the same. It keeps a state for each row, until the number of rows changes."""

    def __init__(
        self, step: Any, state_size: int, sample_rate: int, block_samples: int, latency_samples: int
    ) -> None:
        super().__init__()
        self.step, self.state_size = step, state_size
        self.sample_rate, self.block_samples, self.latency_samples = (
            sample_rate,
            block_samples,
            latency_samples,
        )
        # Input channels, input ratio, output channels and output ratio.
        self.register_buffer("forward_params", torch.tensor([1, 1, 1, 1]))
        self.states, self.waiting, self.ready = (
            torch.zeros(0, state_size),
            torch.zeros(0, 0),
            torch.zeros(0, 0),
        )
        self.is_buffered = False

    @torch.jit.export
    def reset(self, rows: int = 1) -> None:
        self.states, self.is_buffered = torch.zeros(rows, self.state_size), False
        self.waiting, self.ready = torch.zeros(rows, 0), torch.zeros(rows, 0)

    def forward(self, audio: torch.Tensor) -> torch.Tensor:
        rows, samples, block = audio.shape[0], audio.shape[2], self.block_samples
        if rows != self.states.shape[0]:
            self.reset(rows)
        parts = [self.ready]
        if samples % block != 0 and not self.is_buffered:  # a block's delay lets any size be answered at once
            parts.append(torch.zeros(rows, block))
            self.is_buffered = True
        waiting = torch.cat([self.waiting, audio[:, 0].detach().float()], 1)
        states = list(self.states.split(1))
        whole = waiting.shape[1] // block * block
        for first in range(0, whole, block):
            made: list[torch.Tensor] = []
            for row in range(rows):
                part, state = self.step(waiting[row : row + 1, first : first + block], states[row])
                states[row] = state
                made.append(part)
            parts.append(torch.cat(made))
        ready = torch.cat(parts, 1)
        self.states, self.waiting, self.ready = torch.cat(states), waiting[:, whole:], ready[:, samples:]
        return ready[:, None, :samples]


def timbre_torchscript(
    model: HarmonicAutoencoder, config: PlayConfig, about: dict[str, Any]
) -> tuple[bytes, dict[str, Any]]:
    step, file = BlockStep(model, config), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # that shapes become constants, which is meant
        traced = torch.jit.trace(step, step.examples(), check_trace=False)
        scripted = torch.jit.script(Instrument(traced, step.state_size, **step.facts()))
        torch.jit.save(scripted, file, {"timbreworks.json": json.dumps(about | step.facts())})
        loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    difference = step.checked(lambda block: loaded(torch.from_numpy(block)[None])[0].numpy())
    return file.getvalue(), step.facts() | {"largest_difference": difference}
