"""Recurrences over frames, computed for a block of them at once. Each keeps its last value in the state.

A single frame takes a shorter way, since that is all that an exported graph holds.
"""

import math

import torch
import torch.nn.functional as F

State = dict[str, torch.Tensor]  # each is (batch, size), and zero at the start


def framed(samples: torch.Tensor, size: int, hop: int) -> torch.Tensor:
    """(batch, samples) to (batch, frames, size). In an exported graph, `unfold` would gather each sample."""
    return samples[:, None] if samples.shape[1] == size else samples.unfold(1, size, hop)


def delayed(values: torch.Tensor, state: State, name: str) -> torch.Tensor:
    """Each frame's predecessor, for (batch, frames) or (batch, frames, size)."""
    before = state[name] if values.dim() == 2 else state[name][:, None]
    state[name] = values[:, -1:] if values.dim() == 2 else values[:, -1]
    return before if values.shape[1] == 1 else torch.cat([before, values[:, :-1]], 1)


def running_mean(values: torch.Tensor, state: State, name: str, keep: float) -> torch.Tensor:
    """y[t] = keep * y[t - 1] + (1 - keep) * values[t], for (batch, frames, size)."""
    if values.shape[1] == 1:
        means = keep * state[name][:, None] + (1 - keep) * values
    else:
        frames = torch.arange(values.shape[1], device=values.device, dtype=values.dtype)
        decays = (
            (frames * math.log(keep)).clamp(min=-40).exp()
        )  # any smaller would be slow, and change nothing
        weights = toeplitz(F.pad(decays.flip(0), (0, len(frames) - 1)), len(frames))
        means = keep * decays[:, None] * state[name][:, None] + (1 - keep) * (weights @ values)
    state[name] = means[:, -1]
    return means


def running_peak(values: torch.Tensor, state: State, name: str, fall: float) -> torch.Tensor:
    """y[t] = max(y[t - 1] - fall, values[t]), for (batch, frames)."""
    if values.shape[1] == 1:
        peaks = values.maximum(state[name] - fall)
    else:
        fallen = fall * torch.arange(1, values.shape[1] + 1, device=values.device)
        peaks = (values + fallen).cummax(1).values.maximum(state[name]) - fallen
    state[name] = peaks[:, -1:]
    return peaks


def running_phase(turns: torch.Tensor, state: State, name: str) -> torch.Tensor:
    """Where in [0, 1) each frame starts, given how far each advances, for (batch, frames).

    It counts in steps that float32 holds exactly, so that the size of the blocks cannot change it.
    """
    steps = (turns.double() * 2**20).round() / 2**20
    ends = state[name].double() + steps.cumsum(1)
    return delayed((ends - ends.floor()).float(), state, name)


def toeplitz(values: torch.Tensor, columns: int) -> torch.Tensor:
    """The last row is the first `columns` values, and each row above starts one value later."""
    return values.unfold(0, columns, 1).flip(0)
