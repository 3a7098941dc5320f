"""What generation's approximations cost a trained translator: int16 weights, parallel chunks and blocks."""

from collections.abc import Iterator, Sequence
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.notes import joined
from timbreworks.audio import mu_law
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.generation import synthesis
from timbreworks.generation.compiled import CompiledDecoder, CompiledStreams
from timbreworks.generation.sampling import SamplingConfig, encode, generate, stretches_for
from timbreworks.models.wavenet import negative_log_likelihood
from timbreworks.trained.translator import Translator


def likelihood_rows(translator: Translator, clips: Sequence[Clip]) -> Iterator[list[object]]:
    """Of real audio in the first domain, through the compiled kernels. The clips are equally long."""
    model, decoder = translator.model, translator.model.decoder(0)
    waves = np.stack([at_rate_and_rms(clip, model.config.sample_rate, WORKING_RMS) for clip in clips])
    codes = mu_law.to_codes(torch.from_numpy(waves.T))
    for weights in ("float32", "int16"):
        config = SamplingConfig(method="batched", weights=weights)
        latents = np.stack([encode(model, wave, config) for wave in waves], axis=1)
        streams = CompiledStreams(CompiledDecoder(decoder, weights), len(clips))
        frames = zip(decoder.deepened(latents), codes.split(decoder.frame_samples), strict=True)
        logits = np.concatenate([streams.logits(latent, given.numpy()) for latent, given in frames])
        yield [weights, f"{negative_log_likelihood(torch.from_numpy(logits), codes).mean():.5f}"]


def block_rows(translator: Translator, clips: Sequence[Clip]) -> Iterator[list[object]]:
    """Of the parallel design, into the second domain. Many short blocks put joins all over the notes."""
    config, short = translator.model.config, 73
    for name, block in (("As one block", 10**6), (f"In blocks of {short} frames", short)):
        with patch.object(synthesis, "BLOCK_FRAMES", block):
            made = translator.translate(joined(clips), translator.domains[1]).at_rate(config.sample_rate)
        spectra = magnitude(Stft(4 * config.frame_samples, config.frame_samples)(torch.from_numpy(made)))
        changes = spectra.diff(dim=1).norm(dim=0)
        is_join = (torch.arange(len(changes)) + 2) % short < 3
        yield [name, float(changes[is_join].mean() / changes[~is_join].mean())]


@torch.no_grad()
def seam_rows(translator: Translator, clips: Sequence[Clip]) -> Iterator[list[object]]:
    """Into the second domain. One stream has no joins, so its figures at those places are the baseline."""
    model, decoder, rate = translator.model, translator.model.decoder(1), translator.model.config.sample_rate
    size = decoder.frame_samples
    for method in ("exact", "batched"):
        rows, at_joins = [], []
        for clip in clips:
            latents = model.latents_of(at_rate_and_rms(clip, rate, WORKING_RMS))
            wave = torch.from_numpy(
                generate(decoder, latents, rate, SamplingConfig(method=method, denoise=False))
            )
            codes = mu_law.to_codes(wave)[None]
            nats = negative_log_likelihood(decoder(codes, torch.from_numpy(latents)[None]), codes)
            spectra = magnitude(Stft(2 * size, size)(wave))
            frames = (
                nats.view(-1, size).mean(1),
                spectra.diff(dim=1).norm(dim=0),
                wave.view(-1, size).square().mean(1),
            )
            rows.append(torch.stack(frames, dim=1).numpy())
            plan = stretches_for(decoder, len(latents), rate, SamplingConfig(method="batched"))
            fades = plan.starts[1:, None] + np.arange(plan.overlap // 2, plan.overlap)
            at_joins.append(np.isin(np.arange(len(latents)), fades))
        figures, is_join = np.concatenate(rows), np.concatenate(at_joins)
        joins, rest = figures[is_join].mean(0).tolist(), figures[~is_join].mean(0).tolist()
        yield [
            f"`method={method}`",
            joins[0],
            rest[0],
            joins[1] / rest[1],
            10 * float(np.log10(joins[2] / rest[2])),
        ]
