"""SoundNet-8 (Aytar, Vondrick and Torralba, 2016), on waveforms at 22,050 Hz in ±256."""

from collections import OrderedDict

import torch
from torch import nn

SAMPLE_RATE = 22050
SAMPLES_FOR_LAYER_8 = 10 * SAMPLE_RATE
# Filters, kernel and pooling of layers 1 to 7.
_LAYERS = ((16, 64, 8), (32, 32, 8), (64, 16, 1), (128, 8, 1), (256, 4, 4), (512, 4, 1), (1024, 4, 1))


class Heads(nn.Module):
    """Layer 8: the object and scene outputs, side by side."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.objects = nn.Conv1d(inputs, 1000, 8, stride=2)
        self.scenes = nn.Conv1d(inputs, 401, 8, stride=2)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.objects(features), self.scenes(features)], dim=1)


def soundnet8() -> nn.Sequential:
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    inputs = 1
    for n, (outputs, kernel, pooling) in enumerate(_LAYERS, start=1):
        layers[f"conv{n}"] = nn.Conv1d(inputs, outputs, kernel, stride=2, padding=kernel // 2)
        layers[f"norm{n}"] = nn.BatchNorm1d(outputs)
        layers[f"relu{n}"] = nn.ReLU()
        if pooling > 1:
            layers[f"pool{n}"] = nn.MaxPool1d(pooling)
        inputs = outputs
    layers["conv8"] = Heads(inputs)
    return nn.Sequential(layers)
