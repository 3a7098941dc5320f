"""The short-time Fourier transform, whole or a block of frames at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F

from timbreworks.errors import InputError
from timbreworks.settings import setting

BLOCK_FRAMES = 1024


@dataclass(frozen=True)
class Stft:
    """Hann windows, with frame t centred on sample t * hop and silence beyond both ends."""

    n_fft: int
    hop_samples: int
    window_samples: int | None = None

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1

    def frames(self, samples: int) -> int:
        return 1 + samples // self.hop_samples

    def window(self, like: torch.Tensor) -> torch.Tensor:
        return torch.hann_window(self.window_samples or self.n_fft, device=like.device)

    def __call__(self, wave: torch.Tensor, first: int = 0, last: int | None = None) -> torch.Tensor:
        """(..., samples) to complex (..., bins, frames), for all frames or those in [first, last)."""
        last = self.frames(wave.shape[-1]) if last is None else last
        begin = first * self.hop_samples - self.n_fft // 2
        end = (last - 1) * self.hop_samples + self.n_fft // 2
        part = wave[..., max(begin, 0) : end]
        before = max(-begin, 0)
        part = F.pad(part, (before, end - begin - before - part.shape[-1]))
        window = self.window(wave)
        return torch.stft(
            part, self.n_fft, self.hop_samples, len(window), window, center=False, return_complex=True
        )

    def inverse(self, spectrum: torch.Tensor, length: int) -> torch.Tensor:
        window = self.window(spectrum)
        return torch.istft(spectrum, self.n_fft, self.hop_samples, len(window), window, length=length)

    def magnitude_blocks(self, wave: torch.Tensor) -> Iterator[torch.Tensor]:
        """Magnitudes (bins, frames) in turn, so that a long clip's complex spectrum is never held."""
        frames = self.frames(len(wave))
        for first in range(0, frames, BLOCK_FRAMES):
            yield magnitude(self(wave, first, min(first + BLOCK_FRAMES, frames)))


@dataclass
class StftConfig:
    sample_rate: int = setting(22050, at_least=4000, at_most=192_000)
    n_fft: int = setting(1024, at_least=64, at_most=16384)
    window_samples: int | None = setting(None, at_least=16)
    hop_samples: int = setting(256, at_least=8)

    @property
    def stft(self) -> Stft:
        return Stft(self.n_fft, self.hop_samples, self.window_samples)

    def check(self) -> None:
        window = self.window_samples or self.n_fft
        if self.n_fft % 2 or window > self.n_fft:
            raise InputError(f"n_fft is {self.n_fft}, but must be even and at least window_samples.")
        if self.hop_samples > window // 2:
            raise InputError(
                f"hop_samples is {self.hop_samples}, but must be at most half the window: {window // 2}."
            )


def magnitude(spectrum: torch.Tensor) -> torch.Tensor:
    """Several times as fast as `abs` on a CPU. The floor keeps the gradient finite in silence."""
    return (spectrum.real.square() + spectrum.imag.square() + 1e-20).sqrt()
