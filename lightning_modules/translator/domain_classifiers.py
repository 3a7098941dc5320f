"""Classifiers that say which domain a clip sounds like. They know nothing of the translator's networks."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from timbreworks.audio import mu_law
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import WORKING_RMS, at_rate_and_rms, at_rms
from timbreworks.errors import InputError
from timbreworks.metrics.linear_classifier import LinearClassifier, band_statistics
from timbreworks.metrics.spectral import LEVEL_RATE, bands_below, log_mel
from timbreworks.trained.classifier import Classifier

PredictDomain = Callable[[Clip], str]
_HISS_DB = (-50.0, -15.0)


def trained_classifier(run: Path, domains: Sequence[str]) -> PredictDomain:
    classifier = Classifier.load(run)
    if missing := [domain for domain in domains if domain not in classifier.classes]:
        raise InputError(
            f"--classifier: {run} has no class '{missing[0]}'. Train one on the translator's domains."
        )
    return lambda clip: next(iter(classifier.classify(clip)))


def linear_classifier(examples: Sequence[tuple[Clip, str]], hiss: bool) -> PredictDomain:
    """With `hiss`, it learns to ignore the noise of an autoregressive decoder."""
    random, rate = np.random.default_rng(0), examples[0][0].sample_rate
    features = [features_of(over_hiss(clip, random) if hiss else clip, rate) for clip, _ in examples]
    classifier = LinearClassifier(features, [name for _, name in examples])
    return lambda clip: classifier(features_of(clip, rate))


def over_hiss(clip: Clip, random: np.random.Generator) -> Clip:
    """For a classifier to learn from. Otherwise it would call any noisy result the noisiest domain."""
    hiss = random.standard_normal(len(clip.samples), np.float32) * 10 ** (random.uniform(*_HISS_DB) / 20)
    return quantised(Clip(at_rms(clip.samples, 1.0) + hiss, clip.sample_rate))


def quantised(clip: Clip) -> Clip:
    codes = mu_law.to_codes(torch.from_numpy(at_rms(clip.samples, WORKING_RMS)))
    return Clip(mu_law.to_wave(codes).numpy(), clip.sample_rate)


def features_of(clip: Clip, sample_rate: int | None = None) -> np.ndarray:
    """Of the bands that a rate, by default the clip's, can hold. The others have only clicks."""
    bands = bands_below(0.45 * (sample_rate or clip.sample_rate))
    levels = log_mel(torch.from_numpy(at_rate_and_rms(clip, LEVEL_RATE, 1.0)))
    return band_statistics(levels[:bands])
