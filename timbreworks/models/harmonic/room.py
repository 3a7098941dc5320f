"""A short reverberation, for an instrument that was recorded in a room."""

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.models.harmonic.analysis import ramp
from timbreworks.models.harmonic.recurrences import State, delayed, toeplitz
from timbreworks.models.harmonic.synthesis import uniform_noise

_SECONDS, _DECAY_DB = 0.28, 25.0  # its length, and how far it has fallen by then
_WET = 0.6  # of the direct sound's amplitude, at the most
# A room makes even the lowest partials waver, so their spread tells how reverberant the training audio was.
_SPREADS, _PARTIALS = (0.35, 0.6), 4


class Room(nn.Module):
    """Its echoes are whole hops apart, which is dense enough for tones and makes it one matrix product."""

    echoes: torch.Tensor
    fade: torch.Tensor

    def __init__(self, sample_rate: int, hop_samples: int) -> None:
        super().__init__()
        count = max(1, round(_SECONDS * sample_rate / hop_samples))
        echoes = (uniform_noise(count, seed=3) - 0.5).sign() * torch.logspace(-_DECAY_DB / 20, 0, count)
        self.register_buffer(
            "echoes", F.normalize(echoes, dim=0), persistent=False
        )  # the longest delay first
        self.register_buffer("fade", torch.arange(1, hop_samples + 1) / hop_samples, persistent=False)
        self.state_sizes = {"room": count * hop_samples, "wet": 1, "echo": 1}

    def forward(
        self,
        tone: torch.Tensor,
        level: torch.Tensor,
        spread: torch.Tensor,
        amount: torch.Tensor,
        state: State,
    ) -> torch.Tensor:
        """(batch, frames, hop) to the same. `amount` (batch, frames, 1) scales the learnt one.

        The echoes are never louder than the input's RMS `level`, so they end when it does.
        """
        frames, hop, count = tone.shape[1], tone.shape[2], len(self.echoes)
        wet = amount * _WET * ramp(spread[..., :_PARTIALS].mean(-1, keepdim=True), *_SPREADS)
        wet = self._faded(wet, state, "wet")
        direct = tone / (1 + wet * wet).sqrt()
        sent = torch.cat([state["room"].unflatten(1, (count, hop)), wet * direct], 1)
        state["room"] = sent[:, frames:].flatten(1)
        echoes = toeplitz(F.pad(self.echoes, (frames - 1, frames)), frames + count) @ sent
        gain = level / ((echoes * echoes).mean(-1, keepdim=True).sqrt().maximum(level).clamp(min=1e-20))
        return direct + echoes * self._faded(gain, state, "echo")

    def _faded(self, values: torch.Tensor, state: State, name: str) -> torch.Tensor:
        before = delayed(values, state, name)
        return before + (values - before) * self.fade
