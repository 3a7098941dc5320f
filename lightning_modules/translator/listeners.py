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
from timbreworks.metrics.scores import LEVEL_RATE, log_mel
from timbreworks.trained.classifier import Classifier

Listener = Callable[[Clip], str]
_HISS_DB = (-50.0, -15.0)


def trained_listener(run: Path, domains: Sequence[str]) -> Listener:
    classifier = Classifier.load(run)
    if missing := [domain for domain in domains if domain not in classifier.classes]:
        raise InputError(
            f"--classifier: {run} has no class '{missing[0]}'. Train one on the translator's domains."
        )
    return lambda clip: next(iter(classifier.classify(clip)))


def linear_listener(examples: Sequence[tuple[Clip, str]]) -> Listener:
    """It learns each example over a random hiss. Otherwise any noisy result would be the brightest domain."""
    random, features = np.random.default_rng(0), []
    for clip, _ in examples:
        hiss = random.standard_normal(len(clip.samples), np.float32) * 10 ** (random.uniform(*_HISS_DB) / 20)
        features.append(_features(Clip(at_rms(clip.samples, 1.0) + hiss, clip.sample_rate)))
    classifier = LinearClassifier(features, [name for _, name in examples])
    return lambda clip: classifier(_features(clip))


def quantised(clip: Clip) -> Clip:
    codes = mu_law.to_codes(torch.from_numpy(at_rms(clip.samples, WORKING_RMS)))
    return Clip(mu_law.to_wave(codes).numpy(), clip.sample_rate)


def _features(clip: Clip) -> np.ndarray:
    return band_statistics(log_mel(torch.from_numpy(at_rate_and_rms(clip, LEVEL_RATE, 1.0))))
