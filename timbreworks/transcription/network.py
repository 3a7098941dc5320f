"""A small convolutional transcriber. `recipes/transcriber.py` trains the weights that ship beside it."""

import functools

import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.tuning import hertz_of

SAMPLE_RATE, HOP_SAMPLES = 16000, 256
FRAME_SECONDS = HOP_SAMPLES / SAMPLE_RATE
LOWEST_PITCH, PITCHES = 24, 80  # MIDI, from C1 to G7
CONTEXT_FRAMES = 15  # the receptive field, each way

# The long window tells notes apart, and the short one places their onsets.
_STFTS = Stft(4096, HOP_SAMPLES, 2048), Stft(1024, HOP_SAMPLES, 640)
_BINS_PER_SEMITONE, _BINS = 3, 288  # from C1 to the Nyquist frequency
# For each window: the multiples of a pitch that the network sees, and how many bins to each side of them.
_HARMONICS = ((1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4, 5, 6, 7, 8), 2), ((1 / 2, 1, 2, 3, 4, 5, 6, 9), 1)
_CHANNELS = 24
# Kernel sizes and dilations as (time, pitch). Those along pitch compare a note with its overtones' notes.
_LAYERS = (
    ((3, 1), (1, 1)),
    ((1, 5), (1, 12)),
    ((3, 3), (2, 1)),
    ((1, 3), (1, 19)),
    ((3, 1), (4, 1)),
    ((3, 1), (8, 1)),
)


def log_spectra(wave: torch.Tensor, first: int = 0, last: int | None = None) -> torch.Tensor:
    """(frames, 2 * bins) on a logarithmic frequency axis, from a 16 kHz wave at about unit RMS."""
    spectra = [magnitude(stft(wave, first, last)).T @ _log_frequency_filters(stft) for stft in _STFTS]
    return torch.log1p(100 * torch.cat(spectra, dim=1)) / 2


class Transcriber(nn.Module):
    """Every pitch is judged by the same weights, from the levels at its harmonics and subharmonics."""

    harmonic_bins: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("harmonic_bins", _harmonic_bins(), persistent=False)
        self.stem = nn.Linear(self.harmonic_bins.shape[1], _CHANNELS)
        self.register_embedding = nn.Parameter(torch.zeros(1, _CHANNELS, 1, PITCHES // 10))
        self.layers = nn.ModuleList(
            nn.Conv2d(_CHANNELS, _CHANNELS, size, dilation=step, padding=_same_padding(size, step))
            for size, step in _LAYERS
        )
        self.across_pitches = nn.Conv2d(_CHANNELS, _CHANNELS, 1)
        self.head = nn.Conv2d(_CHANNELS, 2, 1)

    def forward(self, spectra: torch.Tensor) -> torch.Tensor:
        """(batch, frames, 2 * bins) to logits (batch, 2, frames, pitches): a note sounds; a note begins."""
        stacked = F.pad(spectra, (0, 1))[..., self.harmonic_bins]
        hidden = self.stem(stacked - stacked.mean(-1, keepdim=True) / 2).permute(0, 3, 1, 2)
        hidden = hidden + F.interpolate(self.register_embedding, (1, PITCHES), mode="bilinear")
        for number, layer in enumerate(self.layers):
            hidden = hidden + layer(hidden.relu())
            if number == 1:
                hidden = hidden + self.across_pitches(hidden.relu().mean(3, keepdim=True))
        return self.head(hidden.relu())


def _same_padding(size: tuple[int, int], step: tuple[int, int]) -> tuple[int, int]:
    return size[0] // 2 * step[0], size[1] // 2 * step[1]


@functools.cache
def _log_frequency_filters(stft: Stft) -> torch.Tensor:
    """(linear bins, logarithmic bins), scaled so that a sinusoid has one height at any frequency."""
    pitches = LOWEST_PITCH + torch.arange(_BINS) / _BINS_PER_SEMITONE
    centres = hertz_of(pitches) * stft.n_fft / SAMPLE_RATE
    widths = (centres * (2 ** (1 / (12 * _BINS_PER_SEMITONE)) - 1)).clamp(min=1)
    filters = (1 - (torch.arange(stft.bins)[:, None] - centres).abs() / widths).clamp(min=0)
    window = stft.window_samples or stft.n_fft
    return filters / widths.clamp(max=2 * stft.n_fft / window) * (4 / window)


def _harmonic_bins() -> torch.Tensor:
    """(pitches, inputs): where each input lies in `log_spectra`. Those off the axis point past its end."""
    fundamentals, columns = _BINS_PER_SEMITONE * torch.arange(PITCHES), []
    for number, (harmonics, reach) in enumerate(_HARMONICS):
        offsets = (12 * _BINS_PER_SEMITONE * torch.tensor(harmonics).log2()).round().long()
        bins = fundamentals[:, None] + (offsets[:, None] + torch.arange(-reach, reach + 1)).flatten()
        columns.append((bins + number * _BINS).where((bins >= 0) & (bins < _BINS), 2 * _BINS))
    return torch.cat(columns, dim=1)
