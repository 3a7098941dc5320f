"""Optimising a clip stretch by stretch against one style, with the joins inside the loss."""

from collections.abc import Callable

import torch
import torch.nn.functional as F

from timbreworks.optimisation.config import TextureConfig
from timbreworks.optimisation.optimise import Objective, minimise
from timbreworks.optimisation.spectrogram.loss import Content, FeatureModel, Loss, Style
from timbreworks.optimisation.stretches import Span
from timbreworks.progress import Progress

# From the frames [first, last) to their starting state, and the content that they are held to.
Stretch = Callable[[int, int], tuple[torch.Tensor, Content | None]]


def optimise_stretches(
    config: TextureConfig,
    model: FeatureModel,
    style: Style,
    spans: list[Span],
    frames: int,
    stretch: Stretch,
    after_step: Callable[[float, Callable[[], torch.Tensor]], None],
) -> tuple[torch.Tensor, list[list[float]], bool]:
    """Magnitudes (bins, frames) or a waveform (1, samples); each stretch's losses; whether any diverged.

    `after_step` is given the share of the steps that are done, and a way to get the output so far.
    """
    representation = model.representation
    per_frame, end = representation.columns_per_frame, spans[-1][1]
    envelope = F.pad(style.time_envelope(frames), (0, end - frames))
    output = envelope.new_empty(
        1 if representation.is_waveform else representation.stft.bins, end * per_frame
    )
    # Magnitudes cannot be negative. Where the soft bound is in use, that is its job.
    rectify = not representation.is_waveform and not config.loss.bound_weight
    losses: list[list[float]] = []
    diverged, state, done = False, output[:, :0], 0

    def store(state: torch.Tensor) -> torch.Tensor:
        output[:, first * per_frame : last * per_frame] = (
            state if representation.is_waveform else representation.optimised.to_magnitude(state)
        )
        return output[:, : min(last, frames) * per_frame]

    def stepped(steps: int, best: torch.Tensor) -> None:
        after_step((len(losses) + steps / config.optim.steps) / len(spans), lambda: store(join.state(best)))

    with Progress("Optimising", config.optim.steps * len(spans)) as progress:
        for first, last in spans:
            start, content = stretch(first, last)
            loss = Loss(config.loss, model, style, envelope[first:last], content)
            join = _Join(state[:, state.shape[1] - (done - first) * per_frame :], loss, rectify)
            minimum = minimise(join.loss, start, config.optim, progress, stepped)
            state, done = join.state(minimum.state), last
            store(state)
            losses.append(minimum.losses)
            diverged |= minimum.diverged
    return output[:, : frames * per_frame], losses, diverged


class _Join:
    """Fades a stretch in from the end of the one before, so that the loss covers the join and smooths it."""

    def __init__(self, before: torch.Tensor, loss: Objective, rectify: bool) -> None:
        self._before, self._loss, self._rectify = before, loss, rectify
        self._ramp = torch.linspace(0, torch.pi / 2, before.shape[1], device=before.device).sin().square()

    def state(self, variable: torch.Tensor) -> torch.Tensor:
        state, shared = variable.clamp(min=0) if self._rectify else variable, self._before.shape[1]
        if not shared:
            return state
        return torch.cat([torch.lerp(self._before, state[:, :shared], self._ramp), state[:, shared:]], dim=1)

    def loss(self, variable: torch.Tensor) -> torch.Tensor:
        return self._loss(self.state(variable))
