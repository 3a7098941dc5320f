"""Giving a mono result the channels of its content.

Processing each channel alone would give each its own phases. So one result is made, and in each band and
moment it gets the covariance that the content's channels have there: their balance, delay and width.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio.downmix import OPPOSED_CORRELATION
from timbreworks.audio.filters import triangles
from timbreworks.audio.stft import Stft
from timbreworks.audio.stream import SpanReader, Stream

Channels = Literal["mono", "keep"]

_WINDOW_SECONDS = 0.046
_BANDS = 48
_POOLED_FRAMES = 4  # the image is measured once in so many frames, over twice as many
_BLOCK_FRAMES, _MARGIN_FRAMES = 256, 16
_OVERALL_WEIGHT = 0.3
_FLIP_BINS = 6  # how often, about, the diffuse part changes sign along frequency


def with_image(result: Stream, channels: Sequence[Stream]) -> Stream:
    """Blocks of (frames, channels), whose mean power is the result's."""
    channels = [channel.at_rate(result.sample_rate, result.frames) for channel in channels]
    n_fft = 1 << round(math.log2(_WINDOW_SECONDS * result.sample_rate))
    stft = Stft(n_fft, n_fft // 4)
    step, margin = _BLOCK_FRAMES * stft.hop_samples, _MARGIN_FRAMES * stft.hop_samples
    polarity, overall = _overall_image(channels)
    spread = _Spreader(stft.bins, polarity, overall)

    def blocks() -> Iterator[np.ndarray]:
        readers = [SpanReader(stream.blocks()) for stream in (result, *channels)]
        for first in range(0, result.frames, step):
            count = min(step, result.frames - first)
            waves = np.stack([reader.read(first - margin, first + count + margin) for reader in readers])
            spectra = stft(torch.from_numpy(waves))
            spread_out = stft.inverse(spread(spectra[0], spectra[1:]), waves.shape[1])
            yield spread_out[:, margin : margin + count].T.contiguous().numpy()

    return replace(result, blocks=blocks)


def _overall_image(channels: Sequence[Stream]) -> tuple[torch.Tensor, torch.Tensor]:
    """The sign with which each channel joins a mono mix, and the channels' covariance at unit trace."""
    covariance = torch.zeros(len(channels), len(channels), dtype=torch.float64)
    for blocks in zip(*(channel.blocks() for channel in channels), strict=True):
        block = torch.from_numpy(np.stack(blocks)).double()
        covariance += block @ block.T
    powers = covariance.diagonal()
    lead = int(powers.argmax())
    polarity = torch.where(covariance[lead] < OPPOSED_CORRELATION * (powers * powers[lead]).sqrt(), -1.0, 1.0)
    return polarity, covariance / powers.sum()


class _Spreader:
    def __init__(self, bins: int, polarity: torch.Tensor, overall: torch.Tensor) -> None:
        self._polarity, self._overall = polarity.to(torch.complex128), overall
        places = torch.log1p(torch.arange(bins) / 12)
        places *= (_BANDS - 1) / places[-1]
        self._to_bins = triangles(places, _BANDS).to(torch.complex64)
        # A quarter turn whose sign wanders with frequency is uncorrelated with the result, yet leaves the
        # level of each channel, and of their sum, flat.
        random = torch.Generator().manual_seed(0)
        turns = (2 * torch.rand(len(polarity), bins, generator=random) / _FLIP_BINS).cumsum(1)
        signs = (2 * torch.sin(torch.pi * turns)).clamp(-1, 1)
        self._diffusers = 1j * signs / signs.square().mean().sqrt()

    def __call__(self, result: torch.Tensor, channels: torch.Tensor) -> torch.Tensor:
        """Complex (bins, frames) and (channels, bins, frames) to the latter's shape."""
        covariance = self._covariance(result, channels)
        towards_mix = covariance @ self._polarity
        direct = towards_mix / ((towards_mix @ self._polarity).real[..., None].relu() + 1e-6).sqrt()
        rest = (covariance - direct[..., :, None] * direct[..., None, :].conj()).real
        values, vectors = torch.linalg.eigh(rest)
        root = ((vectors * (values - 1e-5).relu().sqrt()[..., None, :]) @ vectors.mT).to(torch.complex64)
        # (channels, bins, steps). In stereo the rest has one dimension, and one diffuser serves it evenly.
        filters = torch.einsum("fb,bsc->cfs", self._to_bins, direct.to(torch.complex64))
        if len(channels) == 2:
            root = (
                root
                @ (torch.tensor([[1, 0], [-1, 0]]) * self._polarity[:, None]).to(torch.complex64)
                / 2**0.5
            )
        filters += torch.einsum("fb,bsck->ckfs", self._to_bins, root).mul(self._diffusers[..., None]).sum(1)
        parts = (
            F.interpolate(part, scale_factor=_POOLED_FRAMES, mode="linear")
            for part in (filters.real, filters.imag)
        )
        return torch.complex(*parts)[..., : result.shape[1]] * result

    def _covariance(self, result: torch.Tensor, channels: torch.Tensor) -> torch.Tensor:
        """(bands, steps, channels, channels), with a trace of the number of channels."""

        def pooled(spectra: torch.Tensor) -> torch.Tensor:
            spectra = spectra / (spectra.abs().max() + 1e-30)
            steps = F.pad(spectra, (0, -spectra.shape[2] % _POOLED_FRAMES)).unflatten(2, (-1, _POOLED_FRAMES))
            products = torch.einsum("cfst,dfst->fscd", steps, steps.conj())
            bands = torch.tensordot(self._to_bins.T, products, dims=1).to(torch.complex128)
            padded = torch.cat([bands[:, :1], bands, bands[:, -1:]], dim=1)
            smooth = bands + (padded[:, :-2] + padded[:, 2:]) / 2
            return smooth / (_trace(smooth.sum(0)) + 1e-30)

        own, shares = pooled(channels), pooled(result[None]).real
        # Where the result has sound that the content lacks, it takes the image of the whole moment.
        covariance = own + _OVERALL_WEIGHT * shares * own.sum(0).real + 1e-9 * self._overall
        return covariance * (len(channels) / _trace(covariance))


def _trace(matrices: torch.Tensor) -> torch.Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)[..., None, None]
