"""Playing audio through the timbre autoencoder, a block of frames at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio.channels import Channels
from timbreworks.audio.clip import resampled_length
from timbreworks.audio.cross_synthesis import crossed
from timbreworks.audio.phase import refined
from timbreworks.audio.stft import BLOCK_FRAMES, Stft, magnitude
from timbreworks.audio.stream import SpanReader, Stream, forked
from timbreworks.models.harmonic.model import HarmonicAutoencoder, PlayConfig
from timbreworks.models.timbre import TimbreAutoencoder
from timbreworks.settings import setting
from timbreworks.trained.streaming import FRAMES_AT_ONCE, TimbreStream

_LOUDNESS_STEPS = 4  # to a hop
_LOUDNESS_REACH = 4  # in those steps, each way


@dataclass
class ResynthConfig(PlayConfig):
    a: float = setting(0.0, at_least=0, at_most=1)
    b: float | None = setting(None, at_least=0, at_most=1)
    a_m: float = setting(0.0, at_least=0, at_most=1)
    iterations: int = setting(12, at_least=0, at_most=200)
    output_rate: int | None = setting(None, at_least=4000, at_most=384_000)
    channels: Channels = "mono"

    @property
    def mixes_input(self) -> bool:
        return bool(self.a or self.a_m or self.b not in (None, 1))


def resynthesised(
    model: HarmonicAutoencoder | TimbreAutoencoder,
    audio: Stream,
    config: ResynthConfig,
    block_frames: int = BLOCK_FRAMES,
) -> Stream:
    """`audio` is at the model's rate and the working level, and so is the result.

    The LSTM carries its state from block to block. All else reaches a bounded way, so blocks overlap by
    that much and their size changes nothing.
    """
    if isinstance(model, HarmonicAutoencoder):
        stream = TimbreStream(model, audio.sample_rate, audio.sample_rate, config)
        return mixed_with_input(played(stream, audio), audio, model.stft, config)
    stft, hop = model.stft, model.stft.hop_samples
    frames, edge = stft.frames(audio.frames) + 1, model.config.edge_frames
    iterations = 0 if model.config.coding == "polar" else config.iterations
    margin = 2 * edge * (1 + iterations) + 2

    def blocks() -> Iterator[np.ndarray]:
        behind, ahead = map(SpanReader, forked(audio.blocks()))  # so that a file is decoded once
        outputs = SpanReader(_outputs(model, ahead, frames, block_frames))
        for first in range(0, frames, block_frames):
            low, high = max(first - margin, 0), min(first + block_frames + margin, frames)
            wave = _tensor(behind.read((low - edge) * hop, (high - 1 + edge) * hop), model)
            made = _synthesis(model, wave, _tensor(outputs.read(low, high), model), config, iterations)
            count = max(0, min(block_frames * hop, audio.frames - first * hop))
            yield made[(first - low) * hop :][:count].cpu().numpy()

    return replace(audio, blocks=blocks)


def played(stream: TimbreStream, audio: Stream) -> Stream:
    step = FRAMES_AT_ONCE * stream.block_samples

    def blocks() -> Iterator[np.ndarray]:
        # A decoder's own blocks may be short, and each call of the model has a fixed cost.
        reader = SpanReader(audio.blocks())
        spans = (
            reader.read(first, min(first + step, audio.frames)) for first in range(0, audio.frames, step)
        )
        yield from filter(len, map(stream, spans))
        yield stream.flush()

    frames = resampled_length(audio.frames, audio.sample_rate, stream.output_rate)
    return replace(audio, blocks=blocks, frames=frames, sample_rate=stream.output_rate)


def mixed_with_input(made: Stream, original: Stream, stft: Stft, config: ResynthConfig) -> Stream:
    """The paper's equations 4 and 5, for a model that gives samples."""
    step, margin = BLOCK_FRAMES * stft.hop_samples, -(-stft.n_fft // stft.hop_samples) * stft.hop_samples

    def blocks() -> Iterator[np.ndarray]:
        readers = [SpanReader(stream.blocks()) for stream in (original.at_rate(made.sample_rate), made)]
        for first in range(0, made.frames, step):
            count = min(step, made.frames - first)
            waves = np.stack([reader.read(first - margin, first + count + margin) for reader in readers])
            own, other = stft(torch.from_numpy(waves))
            mixed = crossed(own, other, config.a, 1.0 if config.b is None else config.b, config.a_m)
            yield stft.inverse(mixed, waves.shape[1])[margin : margin + count].numpy()

    return replace(made, blocks=blocks) if config.mixes_input else made


def _outputs(
    model: TimbreAutoencoder, original: SpanReader, frames: int, block_frames: int
) -> Iterator[np.ndarray]:
    state = None
    hop, edge, context = model.stft.hop_samples, model.config.edge_frames, model.config.context_frames
    for first in range(0, frames, block_frames):
        count = min(block_frames, frames - first) + 2 * context
        start = (first - context - edge) * hop
        wave = _tensor(original.read(start, start + (count - 1 + 2 * edge) * hop), model)
        with torch.no_grad():
            outputs, state = model(model.stft(wave, edge, edge + count)[None], state)
        yield outputs[0].cpu().numpy()


def _synthesis(
    model: TimbreAutoencoder,
    wave: torch.Tensor,
    outputs: torch.Tensor,
    config: ResynthConfig,
    iterations: int,
) -> torch.Tensor:
    """`wave` reaches past the first and the last frame's centre by the edge frames; the result does not."""
    stft, edge = model.stft, model.config.edge_frames
    samples = (len(outputs) - 1) * stft.hop_samples
    own = stft(wave, edge, edge + len(outputs))
    size, angles = model.coding.decode(outputs)
    # The paper's network may sound when its input is silent. Each frame takes the input's energy instead.
    size = F.normalize(size + 1e-6, dim=1).T * magnitude(own).norm(dim=0)
    other = refined(size, own if angles is None else angles.T, stft, samples, iterations)
    b = (1.0 if angles is None else 0.5) if config.b is None else config.b
    made = stft.inverse(crossed(own, other, config.a, b, config.a_m), samples)
    return _as_loud_as(made, wave[edge * stft.hop_samples :][:samples], stft.hop_samples)


def _as_loud_as(made: torch.Tensor, original: torch.Tensor, hop: int) -> torch.Tensor:
    """Frames whose phases disagree partly cancel, and long ones smear an onset. This undoes both."""
    step = hop // _LOUDNESS_STEPS if hop % _LOUDNESS_STEPS == 0 else hop
    reach = _LOUDNESS_REACH * hop // (_LOUDNESS_STEPS * step)
    window = torch.hann_window(2 * reach + 3, periodic=False, device=made.device)[None, None, 1:-1]
    energies = torch.stack([original, made]).view(2, 1, -1, step).square().mean(-1)
    wanted, present = F.conv1d(energies, window, padding=reach)
    gain = (wanted / (present + 1e-4 * wanted + 1e-30)).sqrt()
    return made * F.interpolate(gain[None], scale_factor=step, mode="linear")[0, 0]


def _tensor(values: np.ndarray, model: TimbreAutoencoder) -> torch.Tensor:
    return torch.from_numpy(values).to(next(model.parameters()).device)
