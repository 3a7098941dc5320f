"""Sound classifiers. Each takes spectrograms (batch, rows, frames) and gives logits (batch, classes).

Their `body` has named layers, from which transfer takes its features.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Literal

import torch
from torch import nn

from timbreworks.hardware import check_memory
from timbreworks.settings import setting

Architecture = Literal["compact", "three_stack", "six_layer"]
# Which spectrogram axis becomes the channels; `2d` treats it as a one-channel picture.
Orientation = Literal["frequency", "time", "2d"]


@dataclass
class NetworkConfig:
    name: Architecture = "compact"
    channels: int = setting(24, at_least=1, at_most=16384)
    kernel: int = setting(11, at_least=1, at_most=1024)
    orientation: Orientation = "frequency"
    dropout: float = setting(0.2, at_least=0, below=1)


class Network(nn.Module):
    body: nn.Sequential
    head: nn.Sequential
    shrink: int  # how many frames pooling folds into one
    fixed_frames: int | None = None  # set where the weights fit one length only

    def __init__(self, config: NetworkConfig, rows: int, frames: int, classes: int) -> None:
        super().__init__()

    def arrange(self, spectrograms: torch.Tensor) -> torch.Tensor:
        """The body's input. oneDNN and cuDNN both convolve fastest with the channels last in memory."""
        return spectrograms[:, None].contiguous(memory_format=torch.channels_last)

    def summarise(self, features: torch.Tensor) -> torch.Tensor:
        return features.flatten(1)

    def forward(self, spectrograms: torch.Tensor) -> torch.Tensor:
        return self.head(self.summarise(self.body(self.arrange(spectrograms))))


class ThreeStack(Network):
    """Huzaifah and Wyse, figure 3: three of convolution, batch norm, ReLU and max pooling."""

    shrink = 8

    def __init__(self, config: NetworkConfig, rows: int, frames: int, classes: int) -> None:
        super().__init__(config, rows, frames, classes)
        self.orientation = config.orientation
        inputs, self._extent = {
            "frequency": (rows, [frames // 8]),
            "time": (frames, [rows // 8]),
            "2d": (1, [rows // 8, frames // 8]),
        }[config.orientation]
        self.fixed_frames = frames if config.orientation == "time" else None
        conv, norm, pool = (
            (nn.Conv2d, nn.BatchNorm2d, nn.MaxPool2d)
            if config.orientation == "2d"
            else (nn.Conv1d, nn.BatchNorm1d, nn.MaxPool1d)
        )
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        for n in (1, 2, 3):
            layers[f"conv{n}"] = conv(inputs, config.channels, config.kernel, padding=config.kernel // 2)
            layers[f"norm{n}"] = norm(config.channels)
            layers[f"relu{n}"] = nn.ReLU()
            layers[f"pool{n}"] = pool(2)
            inputs = config.channels
        self.body = nn.Sequential(layers)
        features = config.channels * math.prod(self._extent)
        self.head = nn.Sequential(nn.Dropout(config.dropout), nn.Linear(features, classes))

    def arrange(self, spectrograms: torch.Tensor) -> torch.Tensor:
        if self.orientation == "2d":
            return super().arrange(spectrograms)
        return spectrograms.mT if self.orientation == "time" else spectrograms

    def summarise(self, features: torch.Tensor) -> torch.Tensor:
        # An even kernel adds a position at each stack.
        return features[(slice(None), slice(None), *map(slice, self._extent))].flatten(1)


class SixLayer(Network):
    """Verma and Smith: AlexNet with 3 by 3 kernels and 2 by 2 pooling. 96 channels give AlexNet's widths."""

    shrink = 64
    _WIDTHS = (96, 256, 384, 384, 256, 256)

    def __init__(self, config: NetworkConfig, rows: int, frames: int, classes: int) -> None:
        super().__init__(config, rows, frames, classes)
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        inputs = 1
        for n, width in enumerate(self._WIDTHS, start=1):
            outputs = max(1, width * config.channels // self._WIDTHS[0])
            conv = nn.Conv2d(inputs, outputs, 3, padding=1)
            # With no batch norm, torch's default initialisation lets the signal die out over six layers.
            nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
            layers |= {f"conv{n}": conv, f"relu{n}": nn.ReLU(), f"pool{n}": nn.MaxPool2d(2, ceil_mode=True)}
            inputs = outputs
        self.body = nn.Sequential(layers)
        features = inputs * -(-rows // self.shrink) * -(-frames // self.shrink)
        self.head = nn.Sequential(nn.Dropout(config.dropout), nn.Linear(features, classes))


class Compact(Network):
    """Our own: four small convolutions that learn from a few hundred clips within minutes on a CPU."""

    shrink = 8

    def __init__(self, config: NetworkConfig, rows: int, frames: int, classes: int) -> None:
        super().__init__(config, rows, frames, classes)
        self.row_norm = nn.BatchNorm1d(rows)
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        inputs = 2
        for n, factor in enumerate((1, 2, 4, 6), start=1):
            outputs = config.channels * factor
            layers[f"conv{n}"] = nn.Conv2d(inputs, outputs, 3, 2 if n == 1 else 1, padding=1, bias=False)
            layers[f"norm{n}"] = nn.BatchNorm2d(outputs)
            layers[f"relu{n}"] = nn.ReLU()
            if n in (2, 3):
                layers[f"pool{n}"] = nn.MaxPool2d(2, ceil_mode=True)
            inputs = outputs
        self.body = nn.Sequential(layers)
        self.head = nn.Sequential(nn.Dropout(config.dropout), nn.Linear(2 * inputs, classes))

    def arrange(self, spectrograms: torch.Tensor) -> torch.Tensor:
        # A second channel tells the filters which frequency they are at, as pooling forgets it.
        levels = self.row_norm(spectrograms)
        height = torch.linspace(-1.7, 1.7, levels.shape[1], device=levels.device, dtype=levels.dtype)
        return torch.stack([levels, height[:, None].expand_as(levels)], dim=3).permute(0, 3, 1, 2)

    def summarise(self, features: torch.Tensor) -> torch.Tensor:
        over_time = features.mean(2)
        return torch.cat([over_time.mean(2), over_time.amax(2)], dim=1)


NETWORKS: dict[str, type[Network]] = {"compact": Compact, "three_stack": ThreeStack, "six_layer": SixLayer}


def build_network(config: NetworkConfig, rows: int, frames: int, classes: int, remedy: str) -> Network:
    """Refuses, with the remedy, a network whose weights alone would not fit in memory."""
    with torch.device("meta"):
        weights = sum(
            weight.numel() for weight in NETWORKS[config.name](config, rows, frames, classes).parameters()
        )
    check_memory(8 * weights, f"This {config.name} network", remedy)
    return NETWORKS[config.name](config, rows, frames, classes)
