"""Equal temperament. It needs no torch, so neither does synthetic audio."""

from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import torch

Pitch = TypeVar("Pitch", float, "torch.Tensor")


def hertz_of(pitch: Pitch) -> Pitch:
    """From a MIDI pitch, or a tensor of them."""
    return 440 * 2 ** ((pitch - 69) / 12)
