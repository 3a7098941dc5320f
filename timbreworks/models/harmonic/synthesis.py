"""The synthesiser: harmonics from a wavetable, and noise and the input itself through filters.

A block fades from the previous frame's sound to its own frame's, so nothing steps at its edges.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from timbreworks.models.harmonic.bands import band_places, band_triangles, interpolated
from timbreworks.models.harmonic.recurrences import State, delayed, framed, running_mean, running_phase

HARMONICS, FILTER_BANDS = 192, 32
_TABLE = 1024
_GLIDE_SEMITONES = 1.5  # a wider leap is cross-faded, or it would be heard as a chirp
_LOUDEST = 0.9  # of a wavetable
_NOISE_FRAMES = 512  # the noise repeats after so many
_SHIMMER_SECONDS = 0.12
_SHIMMER = 1.6  # of the learnt spread, which the loss's long window has smoothed
_DIFFUSE = 0.9  # the spread of a harmonic's log power from which its phase is as random as in a room
_EQUALISER_SECONDS, _EQUALISER_DB = 0.2, (-24.0, 18.0)
_TREBLE_HZ, _TREBLE_DB = 3000.0, 10.0  # how far the treble may pass the instrument's, or it would say "s"


@dataclass(frozen=True)
class Controls:
    """What the network says of each frame. The harmonics' and the noise's shares of its power make 1."""

    harmonics: torch.Tensor  # (batch, frames, harmonics): shares
    spread: torch.Tensor  # the same shape: the standard deviation of their logarithms, from moment to moment
    noise: torch.Tensor  # (batch, frames, bands): log power, against white noise that has all of it
    numbered: torch.Tensor  # (batch, frames, 12): what the first harmonics add to their envelope


class Noise(nn.Module):
    """White, and always the same, so that a model's output can be repeated."""

    frames: torch.Tensor

    def __init__(self, hop_samples: int, n_fft: int) -> None:
        super().__init__()
        loop = (uniform_noise(_NOISE_FRAMES * hop_samples, seed=2) - 0.5) * math.sqrt(12)
        places = hop_samples * torch.arange(_NOISE_FRAMES)[:, None] + torch.arange(max(n_fft, 2 * HARMONICS))
        frames = loop[places % len(loop)]
        spectra = torch.view_as_real(torch.fft.rfft(frames[:, :n_fft])).flatten(1)
        self.register_buffer("frames", torch.cat([frames[:, : 2 * HARMONICS], spectra], 1), persistent=False)
        self.state_sizes = {"noise": 1}

    def forward(self, like: torch.Tensor, state: State) -> tuple[torch.Tensor, torch.Tensor]:
        """For each of (batch, frames): two draws a harmonic, and the spectrum of overlapping frames."""
        place = running_phase(torch.full_like(like, 1 / _NOISE_FRAMES), state, "noise")
        rows = F.embedding((place * _NOISE_FRAMES).long(), self.frames)
        return rows[..., : 2 * HARMONICS], rows[..., 2 * HARMONICS :]


class Oscillator(nn.Module):
    phases: torch.Tensor
    fade: torch.Tensor
    sums: torch.Tensor

    def __init__(self, sample_rate: int, hop_samples: int) -> None:
        super().__init__()
        self._rate, self._hop = sample_rate, hop_samples
        self._keep = math.exp(-hop_samples / sample_rate / _SHIMMER_SECONDS)
        phases = 2 * math.pi * (uniform_noise(HARMONICS, seed=1) - 0.5)
        fade = torch.arange(1, hop_samples + 1) / hop_samples
        self.register_buffer("phases", phases, persistent=False)
        self.register_buffer("fade", fade, persistent=False)
        sums = torch.stack([(1 - fade).cumsum(0), fade.cumsum(0)]) / sample_rate
        self.register_buffer("sums", sums, persistent=False)
        self.state_sizes = {"table": _TABLE + 1, "phase": 1, "shimmer": 2 * HARMONICS}

    def harmonics(
        self, controls: Controls, level: torch.Tensor, depth: torch.Tensor, noise: torch.Tensor, state: State
    ) -> torch.Tensor:
        """(batch, frames, harmonics, 2), drawn around the predicted shares. Their mean alone is an organ."""
        drawn = running_mean(noise, state, "shimmer", self._keep)
        sizes, angles = (drawn * math.sqrt((1 + self._keep) / (1 - self._keep))).split(HARMONICS, -1)
        power = controls.harmonics * (_SHIMMER * depth * controls.spread * sizes).exp()
        power = power * (
            controls.harmonics.sum(-1, keepdim=True) / power.sum(-1, keepdim=True).clamp(min=1e-30)
        )
        sizes = level * power.sqrt()
        angles = (controls.spread / _DIFFUSE).clamp(max=1) * (self.phases + depth / 2 * angles)
        return torch.stack([sizes * angles.cos(), sizes * angles.sin()], -1)

    def forward(
        self, harmonics: torch.Tensor, hertz: torch.Tensor, before: torch.Tensor, state: State
    ) -> torch.Tensor:
        """With each frame's pitch and its predecessor's, to (batch, frames, hop)."""
        spectrum = F.pad(harmonics * (_TABLE / math.sqrt(2)), (0, 0, 1, _TABLE // 2 - HARMONICS))
        tables = torch.fft.irfft(torch.view_as_complex(spectrum))
        tables = tables * (_LOUDEST / tables.abs().amax(-1, keepdim=True).clamp(min=_LOUDEST))
        tables = torch.cat([tables, tables[..., :1]], -1)
        tables = torch.stack([delayed(tables, state, "table"), tables])

        glides = hertz.maximum(before) < hertz.minimum(before) * 2 ** (_GLIDE_SEMITONES / 12)
        first, last = before.where(glides, hertz), hertz.where(glides, before)
        turns = (first.double() * (self._hop - 1) + hertz.double() * (self._hop + 1)) / (2 * self._rate)
        start = running_phase(turns, state, "phase")[..., None]
        ends = torch.stack([torch.stack([before, last], -1), torch.stack([first, hertz], -1)])
        phase = start + ends @ self.sums  # (old and new, batch, frames, hop)
        old, new = interpolated(tables, (phase - phase.floor()) * _TABLE).unbind()
        return old + self.fade * (new - old)


class Filters(nn.Module):
    """Noise and the input, each through a linear-phase filter that looks half of `latency` ahead."""

    responses: torch.Tensor
    triangles: torch.Tensor
    blur: torch.Tensor
    widths: torch.Tensor
    headroom: torch.Tensor
    fade: torch.Tensor

    def __init__(self, sample_rate: int, hop_samples: int, latency: int) -> None:
        super().__init__()
        self._hop, self._reach = hop_samples, latency // 2
        self._keep = math.exp(-hop_samples / sample_rate / _EQUALISER_SECONDS)
        self.size = 1 << math.ceil(math.log2(hop_samples + 2 * self._reach))
        self.span = self.size + latency - self._reach  # samples from a frame's first to the newest
        triangles = band_triangles(FILTER_BANDS, self.size, sample_rate)
        window = F.pad(torch.hann_window(2 * self._reach), (0, self.size - 2 * self._reach)).roll(
            -self._reach
        )
        responses = torch.fft.rfft(torch.fft.irfft(triangles) * window).real
        responses[0] = 0  # no offset, and no rumble
        responses -= responses[:, :1] * torch.fft.rfft(window / window.sum()).real
        is_treble = torch.arange(FILTER_BANDS) > band_places(
            torch.tensor(_TREBLE_HZ), FILTER_BANDS, sample_rate
        )
        neighbours = torch.arange(FILTER_BANDS)[:, None] - torch.arange(FILTER_BANDS)
        for name, values in {
            "responses": responses.repeat_interleave(2, 1),
            "triangles": triangles.T[1:-1].repeat_interleave(2, 0),
            "blur": F.normalize((3 - neighbours.abs()).clamp(min=0).float(), p=1, dim=0),
            "headroom": torch.where(is_treble, 10 ** (_TREBLE_DB / 10), 1e12),
            "widths": triangles.sum(1) / triangles.sum(),  # each band's share of white noise
            "fade": torch.arange(1, hop_samples + 1) / hop_samples,
        }.items():
            self.register_buffer(name, values, persistent=False)
        self.state_sizes = {"gains": 2 * FILTER_BANDS, "spectrum": FILTER_BANDS}

    def forward(
        self,
        wave: torch.Tensor,
        noise: torch.Tensor,
        noise_gains: torch.Tensor,
        input_gain: torch.Tensor,
        wanted: torch.Tensor,
        state: State,
    ) -> torch.Tensor:
        """The input is equalised towards the `wanted` shares of its power (bands,). `noise` is spectra."""
        frames = framed(wave[:, : self.size - self.span], self.size, self._hop)
        spectrum = torch.view_as_real(torch.fft.rfft(frames)).flatten(-2)
        gains = torch.cat([self._equaliser(spectrum, wanted, state) * input_gain[..., None], noise_gains], -1)
        own, added = torch.stack([delayed(gains, state, "gains"), gains]).split(FILTER_BANDS, -1)
        own, added = own @ self.responses * spectrum, added @ self.responses * noise
        filtered = torch.fft.irfft(torch.view_as_complex((own + added).unflatten(-1, (-1, 2))))
        old, new = filtered[..., -self._reach - self._hop : -self._reach].unbind()
        return old + self.fade * (new - old)

    def _equaliser(self, spectrum: torch.Tensor, wanted: torch.Tensor, state: State) -> torch.Tensor:
        windowed = 2 * spectrum[..., 2:-2] - spectrum[..., :-4] - spectrum[..., 4:]  # as by a Hann window
        power = ((windowed * windowed) @ self.triangles).clamp(min=1e-24)
        usual = running_mean(power, state, "spectrum", self._keep)
        ratios = (wanted @ self.blur) * usual.sum(-1, keepdim=True) / (usual @ self.blur)
        least, most = (10 ** (decibels / 10) for decibels in _EQUALISER_DB)
        ratios = ratios.clamp(least, most)
        total = power.sum(-1, keepdim=True)
        ratios = (ratios * total / (ratios * power).sum(-1, keepdim=True)).clamp(max=most)
        return ratios.minimum(self.headroom * (wanted @ self.blur) * total / (power @ self.blur)).sqrt()


def uniform_noise(count: int, seed: int) -> torch.Tensor:
    """In [0, 1). NumPy promises that a bit generator's raw output never changes, so stored models keep it."""
    return torch.from_numpy((np.random.PCG64(seed).random_raw(count) >> 40).astype(np.float32) / 2**24)
