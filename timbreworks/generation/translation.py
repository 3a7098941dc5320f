"""The steps of a translation, for either design of network."""

from contextlib import nullcontext

import numpy as np

from timbreworks.generation import synthesis
from timbreworks.generation.sampling import SamplingConfig, encode, generate, stretches_for
from timbreworks.models.parallel_wavenet import EXCITATION_CHANNELS, ParallelNetwork
from timbreworks.models.wavenet import TranslatorModelConfig, TranslatorNetwork
from timbreworks.progress import Progress

Network = TranslatorNetwork | ParallelNetwork


def build_network(config: TranslatorModelConfig, domains: int) -> Network:
    return (ParallelNetwork if config.is_parallel else TranslatorNetwork)(config, domains)


def encoded(model: Network, samples: np.ndarray, config: SamplingConfig | None = None) -> np.ndarray:
    """(frames, channels), or (voices, frames, channels) for the parallel design. Exact with no `config`."""
    if isinstance(model, ParallelNetwork):
        return synthesis.encode_voices(model, samples)
    return encode(model, samples, config) if config else model.latents_of(samples)


def decoded(
    model: Network, latents: np.ndarray, domain: int, config: SamplingConfig, title: str | None = None
) -> np.ndarray:
    """Whole frames of samples. With a `title`, it shows its progress."""
    rate, frames = model.config.sample_rate, latents.shape[-2]
    if isinstance(model, ParallelNetwork):
        steps = frames // synthesis.BLOCK_FRAMES + 1
    else:
        steps = stretches_for(model.decoder(domain), frames, rate, config).length
    with Progress(title, steps) if title else nullcontext() as progress:
        advance = progress.advance if progress else lambda: None
        if isinstance(model, ParallelNetwork):
            return synthesis.synthesise(
                model.decoder(domain), latents, config.seed, config.temperature, advance
            )
        return generate(model.decoder(domain), latents, rate, config, advance)


def blended(first: np.ndarray, second: np.ndarray, overlap: int) -> np.ndarray:
    """Latents one after the other, with the paper's linear weights where they overlap.

    Voices keep their pitches, which would otherwise glide, and the weights go to their levels.
    """
    start = first.shape[-2] - overlap
    weights = np.linspace(0, 1, overlap, endpoint=False, dtype=np.float32)
    if first.ndim == 2:
        mixed = (1 - weights[:, None]) * first[start:] + weights[:, None] * second[:overlap]
        return np.concatenate([first[:start], mixed, second[overlap:]])
    first = np.pad(first, ((0, 0), (0, second.shape[1] - overlap), (0, 0)))
    second = np.pad(second, ((0, 0), (start, 0), (0, 0)))
    first[:, start : start + overlap, 0] *= 1 - weights
    second[:, start : start + overlap, 0] *= weights
    return np.concatenate([first, second])


def frame_embeddings(latents: np.ndarray) -> np.ndarray:
    """(frames, any). Each voice's level and latents stand at its pitch, since voices have no order."""
    if latents.ndim == 2:
        return latents
    level, pitch, learnt = latents[..., :1], latents[..., 1], latents[..., EXCITATION_CHANNELS:]
    roll = np.zeros((latents.shape[1], 128, 1 + learnt.shape[2]), np.float32)
    places = np.arange(latents.shape[1]), pitch.round().astype(int)
    np.add.at(roll, places, np.concatenate([level, level * learnt], axis=2))
    return roll.reshape(len(roll), -1)
