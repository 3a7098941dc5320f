"""From a waveform to the parallel translator's latents and back, in blocks that leave no seam."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter1d

from timbreworks.generation.excitation import excitation_of
from timbreworks.models.parallel_wavenet import (
    FLUTTER_SECONDS,
    Controls,
    Excitation,
    ParallelDecoder,
    ParallelNetwork,
    noise_filters,
)

BLOCK_FRAMES = 1024
_INTERVALS_AT_A_TIME = 64  # their samples stay in the cache
_NOISE_HOPS = 4  # in a Hann window, whose squares then sum to 1.5
_LOOP_FRAMES = 2048
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@torch.no_grad()
def encode_voices(model: ParallelNetwork, samples: np.ndarray) -> np.ndarray:
    """(voices, frames, channels)."""
    device, size, parts = next(model.parameters()).device, model.config.frame_samples, []
    voices = torch.from_numpy(excitation_of(samples, model.config))
    for first in range(0, voices.shape[1], BLOCK_FRAMES):
        begin, end = max(0, first - model.encoder.reach), first + BLOCK_FRAMES + model.encoder.reach
        wave = torch.from_numpy(samples[begin * size : end * size])
        latents = model.encoder(wave[None].to(device), voices[None, :, begin:end].to(device))
        parts.append(latents[0, :, first - begin :][:, :BLOCK_FRAMES].cpu())
    return torch.cat(parts, dim=1).numpy()


@torch.no_grad()
def synthesise(
    decoder: ParallelDecoder,
    latents: np.ndarray,
    seed: int,
    temperature: float,
    on_block: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """(voices, frames, channels) to samples. `temperature` scales what is random: noise and flutter."""
    size, frames, device = decoder.frame_samples, latents.shape[1], decoder.orders.device
    random, lead = np.random.default_rng(seed), _NOISE_HOPS * size
    wave = torch.zeros(frames * size + 2 * lead)
    # The controls move linearly from the middle of one frame to the next, so each end has one frame more.
    ends = np.arange(-1, frames + 1).clip(0, frames - 1)
    turns = _turns(decoder, torch.from_numpy(latents[:, ends]).to(device))
    fluctuations = _fluctuations(len(decoder.orders), decoder.sample_rate / size, random)
    voice_offsets = torch.from_numpy(random.integers(len(fluctuations), size=(len(latents), 1)))
    for first in range(0, frames + 1, BLOCK_FRAMES):
        wanted = ends[first : first + BLOCK_FRAMES + 1]
        begin = max(0, wanted[0] - decoder.reach)
        block = torch.from_numpy(latents[:, begin : wanted[-1] + 1 + decoder.reach]).to(device)
        rows = torch.from_numpy(wanted - begin).to(device)
        controls = Controls(*(values[:, rows] for values in decoder(block)))
        excitation = Excitation.of(block[:, rows])
        is_on, bands = excitation.pitch > 0, decoder.own_noise(controls, excitation)
        flutter = fluctuations[(first + torch.arange(len(rows)) + voice_offsets) % len(fluctuations)]
        gains = (temperature * flutter.to(device) * decoder.flutter_depths()).exp()
        controls = controls._replace(amplitudes=controls.amplitudes * gains)
        partials = _partials(controls, turns[:, first:][:, : len(rows)], is_on, size, decoder.sample_rate)
        noise = _noise(bands[:, :-1].sum(0), size, decoder.sample_rate, random)
        middle = lead + first * size - size // 2  # of the block's first frame
        wave[middle:][: len(partials)] += partials.cpu()
        wave[middle - lead // 2 :][: len(noise)] += temperature * noise.cpu()
        on_block()
    return wave[lead:-lead].numpy()


def _turns(decoder: ParallelDecoder, latents: torch.Tensor) -> torch.Tensor:
    """(voices, frames): the fundamental's phase, in turns since the note began."""
    excitation = Excitation.of(latents)
    steps = decoder.fundamental(excitation).double() * (decoder.frame_samples / decoder.sample_rate)
    total = F.pad((steps[:, 1:] + steps[:, :-1]).cumsum(1) / 2, (1, 0))
    is_rest = F.pad(excitation.pitch == 0, (1, -1))
    return total - (total * is_rest).cummax(1).values


def _partials(
    controls: Controls, turns: torch.Tensor, is_on: torch.Tensor, size: int, sample_rate: int
) -> torch.Tensor:
    """The samples from the first frame's middle to the last one's."""
    hertz, ratios, amplitudes, _ = controls
    ramp = torch.arange(size, device=hertz.device) / size
    weights, harmonics = torch.stack([1 - ramp, ramp]), ratios.shape[-1]
    # Partials that all start in phase would buzz like a sawtooth.
    offsets = (_GOLDEN_RATIO * torch.arange(harmonics, device=hertz.device).square()).frac()
    wave = hertz.new_zeros(*is_on[:, 1:].shape, size)
    for places in (is_on[:, 1:] & is_on[:, :-1]).nonzero().split(_INTERVALS_AT_A_TIME):
        voice, frame = places.T
        before, after = (hertz[voice, at, None] * (size / sample_rate) for at in (frame, frame + 1))
        within, ratio = ramp * (before + (after - before) * ramp / 2), ratios[voice, frame]
        start = (turns[voice, frame, None] * ratio + offsets).frac().float()
        waves = torch.addcmul(start[..., None], ratio[..., None], within[:, None]).mul_(2 * math.pi).sin_()
        at_ends = torch.stack([amplitudes[voice, frame], amplitudes[voice, frame + 1]], dim=1) @ waves
        wave[voice, frame] = (at_ends * weights).sum(1)
    return wave.sum(0).flatten()


def _fluctuations(harmonics: int, frame_rate: float, random: np.random.Generator) -> torch.Tensor:
    """(frames, harmonics): slow noise of unit variance, which loops."""
    white = random.standard_normal((_LOOP_FRAMES, harmonics), np.float32)
    slow = gaussian_filter1d(white, FLUTTER_SECONDS / 2 * frame_rate, axis=0, mode="wrap")
    return torch.from_numpy(slow / slow.std())


def _noise(bands: torch.Tensor, size: int, sample_rate: int, random: np.random.Generator) -> torch.Tensor:
    """A windowed burst for each of (frames, bands). The first is centred half a window in."""
    length = _NOISE_HOPS * size
    white = torch.from_numpy(random.standard_normal((len(bands), length), np.float32)).to(bands.device)
    gains = (bands @ noise_filters(length // 2 + 1, sample_rate).to(bands.device) / 1.5).sqrt()
    bursts = torch.fft.irfft(torch.fft.rfft(white) * gains) * torch.hann_window(length, device=bands.device)
    hops = enumerate(bursts.split(size, dim=1))
    return torch.stack([F.pad(hop, (0, 0, n, _NOISE_HOPS - 1 - n)) for n, hop in hops]).sum(0).flatten()
