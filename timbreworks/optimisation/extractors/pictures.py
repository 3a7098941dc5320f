"""A spectrogram as networks trained on ImageNet expect a picture."""

import torch

_MEAN = (0.485, 0.456, 0.406)
_DEVIATION = (0.229, 0.224, 0.225)


def as_picture(spectrogram: torch.Tensor) -> torch.Tensor:
    """(rows, frames), about 0 to 1, as a grey (1, 3, rows, frames)."""
    mean, deviation = spectrogram.new_tensor([_MEAN, _DEVIATION])[:, :, None, None]
    return ((spectrogram - mean) / deviation)[None].contiguous(memory_format=torch.channels_last)
