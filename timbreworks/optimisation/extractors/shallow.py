"""Ulyanov and Lebedev's single wide layer of random filters, with frequency bins as channels."""

from collections.abc import Sequence

import torch

from timbreworks.hardware import check_memory
from timbreworks.models.fixed_conv import FixedConv1d
from timbreworks.optimisation.config import ExtractorConfig
from timbreworks.optimisation.extractors.base import Extractor, refuse_weights


def random_filters(count: int, rows: int, kernel: int) -> torch.Tensor:
    """(count, rows, kernel) from torch's seeded generator, laid out as `FixedConv1d` reads them."""
    return torch.empty(kernel, rows, count).normal_(std=(2 / (rows * kernel)) ** 0.5).permute(2, 1, 0)


class Shallow(Extractor):
    layers = ("relu1",)

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        refuse_weights(config)
        values = config.filters * (rows * (config.kernel + FixedConv1d.block_for(config.kernel)) + 8 * frames)
        check_memory(4 * values, "These filters", "Lower extractor.filters or extractor.kernel.")
        self.min_frames = config.kernel
        self.conv = FixedConv1d(random_filters(config.filters, rows, config.kernel))

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        return {"relu1": self.conv(sound).relu()}
