"""The auditory texture model as an extractor (Grinstein and others, section 3.2)."""

from collections.abc import Sequence

import torch

from timbreworks.models import auditory
from timbreworks.optimisation.config import ExtractorConfig
from timbreworks.optimisation.extractors.base import Extractor, refuse_weights
from timbreworks.optimisation.targets import GramTarget, MeanTarget, StyleTarget


class McDermott(Extractor):
    """Each class of statistics is a layer, so each counts alike and any can be left out."""

    layers = (*auditory.STATISTICS, "envelopes")
    content_layers = ("envelopes",)
    style_layers = auditory.STATISTICS
    waveform_rate = auditory.SAMPLE_RATE
    min_seconds = 0.5

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        refuse_weights(config)
        self.model = auditory.AuditoryModel()

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        found = self.model(sound)
        return {name: found[name].T if name == "envelopes" else found[name][None] for name in layers}

    def style_target(self, layer: str) -> StyleTarget:
        return GramTarget() if layer == "envelopes" else MeanTarget()
