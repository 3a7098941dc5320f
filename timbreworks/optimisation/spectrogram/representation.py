"""What is optimised, and the extractor's input that follows from it."""

from dataclasses import replace

import torch
from torch import nn

from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.spectrogram import Spectrogram
from timbreworks.audio.stft import magnitude
from timbreworks.optimisation.config import RepresentationConfig


class Representation(nn.Module):
    """A state is (rows, columns): a spectrogram's frames, or one row of samples."""

    def __init__(self, config: RepresentationConfig) -> None:
        super().__init__()
        self.config, self.stft = config, config.stft
        self.is_waveform = config.domain == "waveform"
        self.columns_per_frame = config.hop_samples if self.is_waveform else 1
        self.features_input = Spectrogram(config)
        # Mel bands cannot be undone, so the extractor takes them while linear bins are optimised.
        self.optimised = (
            Spectrogram(replace(config, frequency="linear"))
            if config.frequency == "mel"
            else self.features_input
        )

    def wave(self, clip: Clip) -> torch.Tensor:
        return torch.from_numpy(at_rate_and_rms(clip, self.config.sample_rate, WORKING_RMS))

    def encode(self, wave: torch.Tensor, first: int, last: int) -> torch.Tensor:
        """The state of frames [first, last)."""
        if not self.is_waveform:
            return self.optimised.from_magnitude(magnitude(self.stft(wave, first, last)))
        part = wave[first * self.columns_per_frame : last * self.columns_per_frame]
        return nn.functional.pad(part, (0, (last - first) * self.columns_per_frame - len(part)))[None]

    def spectrogram(self, state: torch.Tensor) -> torch.Tensor:
        """(rows, frames) as an extractor takes it."""
        if self.is_waveform:
            return self.features_input(state[0])[:, :-1]
        if self.optimised is self.features_input:
            return state
        return self.features_input.from_magnitude(self.optimised.to_magnitude(state))
