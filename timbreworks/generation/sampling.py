"""From a waveform to latents and back, by the quickest path that the settings allow."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import torch

from timbreworks.generation.stretches import Stretches
from timbreworks.generation.tensor_streams import TensorStreams
from timbreworks.models.wavenet import Decoder, TranslatorNetwork
from timbreworks.progress import log
from timbreworks.settings import setting

# One stream does this many products in about two seconds. Below that, seams would buy nothing.
_EXACT_PRODUCTS = 1e10
_MAX_CPU_STREAMS = 4


@dataclass
class SamplingConfig:
    seed: int = setting(0, at_least=0, below=2**63)
    temperature: float = setting(1.0, at_least=0, at_most=10)
    denoise: bool | None = None
    method: Literal["auto", "exact", "batched"] = "auto"
    streams: int = setting(64, at_least=1, at_most=4096)
    stretch_seconds: float = setting(0.6, above=0, at_most=3600)
    overlap_seconds: float = setting(0.1, above=0, at_most=10)
    weights: Literal["int16", "float32"] = "int16"


class Streams(Protocol):
    def frame(
        self, latents: np.ndarray, uniforms: np.ndarray, temperature: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """From deepened latents (streams, any) and a draw in [0, 1) for each sample.

        Returns the codes and the expected amplitudes, both (samples, streams).
        """


def encode(model: TranslatorNetwork, samples: np.ndarray, config: SamplingConfig) -> np.ndarray:
    """Samples to (frames, latents), with the weights that the decoder will use for them."""
    decoder = model.decoder(0)
    is_exact = _is_exact(decoder, len(samples) // decoder.frame_samples, config)
    if is_exact or config.weights == "float32" or decoder.first.weight.is_cuda:
        return model.latents_of(samples)
    from timbreworks.generation.compiled_encoder import CompiledEncoder  # numba is slow to load

    return model.latents_of(samples, CompiledEncoder(model.encoder))


def stretches_for(decoder: Decoder, frames: int, sample_rate: int, config: SamplingConfig) -> Stretches:
    if _is_exact(decoder, frames, config):
        return Stretches(1, frames, 0)
    frame_rate = sample_rate / decoder.frame_samples
    overlap = max(1, round(config.overlap_seconds * frame_rate))
    return Stretches.of(frames, config.streams, round(config.stretch_seconds * frame_rate), overlap)


def generate(
    decoder: Decoder,
    latents: np.ndarray,
    sample_rate: int,
    config: SamplingConfig,
    on_frame: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """(frames, latents) to samples. A stream's draws depend on the seed and its number, and on no thread."""
    plan = stretches_for(decoder, len(latents), sample_rate, config)
    rows = np.minimum(plan.starts[:, None] + np.arange(plan.length), len(latents) - 1)
    weights = "float32" if _is_exact(decoder, len(latents), config) else config.weights
    waves = generate_each(decoder, latents[rows], config, weights, on_frame)
    return plan.joined(waves, sample_rate)[: len(latents) * decoder.frame_samples]


def generate_each(
    decoder: Decoder,
    latents: np.ndarray,
    config: SamplingConfig,
    weights: str,
    on_frame: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """(streams, frames, latents) to (streams, samples)."""
    count, frames, size = *latents.shape[:2], decoder.frame_samples
    groups, latents = _groups(decoder, count, weights), decoder.deepened(latents)
    randoms = [np.random.default_rng([config.seed, stream]) for stream in range(count)]
    denoise = decoder.denoise if config.denoise is None else config.denoise
    waves = np.empty((count, frames, size), np.float32)

    def advance(streams: Streams, members: np.ndarray, frame: int) -> None:
        uniforms = np.stack([randoms[member].random(size, np.float32) for member in members], axis=1)
        codes, means = streams.frame(latents[members, frame], uniforms, config.temperature)
        waves[members, frame] = (means if denoise else decoder.amplitudes.numpy()[codes]).T

    with ThreadPoolExecutor(len(groups)) as pool:
        for frame in range(frames):
            for task in [pool.submit(advance, *group, frame) for group in groups]:
                task.result()
            on_frame()
    return waves.reshape(count, -1)


def _is_exact(decoder: Decoder, frames: int, config: SamplingConfig) -> bool:
    products = sum(weight.numel() for weight in decoder.layers.parameters()) * frames * decoder.frame_samples
    return config.method == "exact" or (config.method == "auto" and products < _EXACT_PRODUCTS)


def _groups(decoder: Decoder, count: int, weights: str) -> list[tuple[Streams, np.ndarray]]:
    """Each thread's streams. A GPU is slower than a core at a few of them."""
    if decoder.first.weight.is_cuda and count > _MAX_CPU_STREAMS:
        return [(TensorStreams(decoder, count), np.arange(count))]
    if decoder.first.weight.is_cuda:
        log.info(
            "Generating on the CPU, which is faster than a GPU at %d streams or fewer.", _MAX_CPU_STREAMS
        )
    from timbreworks.generation.compiled import CompiledDecoder, CompiledStreams  # numba is slow to load

    compiled = CompiledDecoder(decoder, weights)
    threads = min(torch.get_num_threads(), count)
    return [
        (CompiledStreams(compiled, len(members)), members)
        for members in np.array_split(range(count), threads)
    ]
