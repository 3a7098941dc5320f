"""A translator's held-out loss, and what becomes of held-out clips in each other domain."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from datamodules.loading.chunks import chunked_splits, evenly_spread, in_chunks, read_normalised
from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from lightning_modules.evaluation import Request, prepared, training_data
from lightning_modules.translator.domain_classifiers import (
    PredictDomain,
    linear_classifier,
    quantised,
    trained_classifier,
)
from lightning_modules.translator.embeddings import (
    draw_embeddings,
    embedding_matrices,
    embedding_similarity,
    note_embeddings,
)
from lightning_modules.translator.line_up import LineUp
from lightning_modules.translator.spectral_loss import SpectralLoss
from timbreworks.audio.clip import Clip, fit_length
from timbreworks.errors import InputError
from timbreworks.generation.sampling import SamplingConfig
from timbreworks.generation.translation import Network, decoded, encoded
from timbreworks.metrics.pitch_correlation import pitch_correlations
from timbreworks.models.parallel_wavenet import ParallelNetwork
from timbreworks.plots import draw_comparison, draw_confusion
from timbreworks.progress import Progress, log
from timbreworks.trained.translator import Translator

_SECONDS = 5.0  # as in the paper
_CLIPS_A_DOMAIN = 12
_CLASSIFIER_SECONDS, _CLASSIFIER_CLIPS = 1.0, 400
_MOST_NOTES = 1024
_FAINT = 1e-2  # a chunk with no higher peak is a pause
_SHORTEST_SECONDS = 0.15
_UNNAMED = ""


def domain_splits(config: Any, dataset: Dataset, domains: list[str]) -> dict[str, Splits]:
    """Each domain's items, labelled with its name. Audio with no classes is all of the one domain."""

    def splits_of(domain: str) -> Splits:
        splits = chunked_splits(
            dataset, config.data, lambda item: item.label == domain or not dataset.classes
        )
        if dataset.classes:
            return splits
        return Splits(*([replace(item, label=domain) for item in items] for items in vars(splits).values()))

    return {domain: splits_of(domain) for domain in domains}


def evaluate_translator(request: Request, config: Any) -> dict[str, Any]:
    """On other data, a class that is named for a domain counts as that one, and the rest as unseen ones."""
    translator, picture = Translator.load(request.run.path), request.picture("evaluation.png")
    model, domains = translator.model, translator.domains
    rate = model.config.sample_rate
    predict_domain = (
        trained_classifier(request.classifier, domains)
        if request.classifier
        else _own_classifier(request, config, translator)
    )
    with request.dataset(config) as (dataset, is_own):
        split, items = _held_out(request, config, dataset, domains) if is_own else ("all", dataset.items)
        clips = _clips(dataset, items, rate, _SECONDS, _CLIPS_A_DOMAIN)
    if not clips:
        raise InputError("The held-out audio is all but silent. Name other recordings with --data.")
    if {source for _, source in clips} == set(domains) and len(domains) == 1:
        raise InputError(f"The run has no other domain than {domains[0]}. Name other music with --data.")
    embeddings = note_embeddings(model, _notes(request.notes, rate) if request.notes else clips)

    rows: list[dict[str, Any]] = []
    shown: dict[str, list[tuple[str, Clip]]] = {}
    line_up, seeds, losses = LineUp(clips, domains), itertools.count(), []
    with Progress("Evaluating", len(clips) * len(domains)) as progress:
        for clip, source in clips:
            latents, versions = encoded(model, clip.samples), {}
            for number, target in enumerate(domains):
                made = decoded(model, latents, number, SamplingConfig(0 if target == source else next(seeds)))
                result = versions[target] = Clip(made[: len(clip.samples)], rate, "")
                progress.advance()
                if target == source:
                    losses.append({"of": source, "loss": _loss_of(model, clip, latents, number)})
                    continue
                ncc, dtw = pitch_correlations(clip, result)
                is_target = predict_domain and predict_domain(result) == target
                rows.append(
                    {"from": source, "to": target, "ncc": ncc, "dtw": dtw, "heard_as_target": is_target}
                )
                shown.setdefault(source, [(source or "Input", clip), (f"As {target}", result)])
            line_up.judge(clip, source, versions)
    matrices, figures = embedding_matrices(embeddings), []
    if picture:
        draw_comparison(picture, [panel for pair in list(shown.values())[:3] for panel in pair])
    if picture and line_up.counts is not None:
        figures.append(picture.with_stem(f"{picture.stem}-line-up"))
        draw_confusion(
            figures[-1], domains, line_up.counts, "The source that a machine takes for the original"
        )
    if picture and matrices:
        figures.append(picture.with_stem(f"{picture.stem}-embeddings"))
        draw_embeddings(figures[-1], matrices)

    known = [(clip, source) for clip, source in clips if source in domains]
    recognised = (
        [
            {"right": predict_domain(clip if model.config.is_parallel else quantised(clip)) == source}
            for clip, source in known
        ]
        if predict_domain
        else []
    )
    measures = ("ncc", "dtw", "heard_as_target")
    return {
        **{name: _mean(rows, name) for name in measures},
        "classifier_accuracy": _mean(recognised, "right"),
        "loss": _mean(losses, "loss"),
        "loss_name": "spectral loss" if model.config.is_parallel else "nats a sample",
        "domain_loss": {
            name: _mean([row for row in losses if row["of"] == name], "loss") for name in domains
        },
        "embedding_similarity": embedding_similarity(embeddings),
        "embedding_matrices": matrices,
        "line_up": None
        if line_up.counts is None
        else {"domains": domains, "counts": line_up.counts.tolist()},
        "directions": [
            {"from": source, "to": target}
            | {
                name: _mean([r for r in rows if (r["from"], r["to"]) == (source, target)], name)
                for name in measures
            }
            for source, target in dict.fromkeys((row["from"], row["to"]) for row in rows)
        ],
        "items": len(clips),
        "split": split,
        "picture": picture and str(picture),
        "figures": list(map(str, figures)),
    }


@torch.no_grad()
def _loss_of(model: Network, clip: Clip, latents: np.ndarray, domain: int) -> float:
    if not isinstance(model, ParallelNetwork):
        return model.nll_of(clip.samples, domain)
    wave, device = (
        fit_length(clip.samples, latents.shape[1] * model.config.frame_samples),
        next(model.parameters()).device,
    )
    controls = model.decoder(domain)(torch.from_numpy(latents)[None].to(device))
    return float(SpectralLoss(model.config).to(device)(controls, torch.from_numpy(wave)[None].to(device)))


def _held_out(request: Request, config: Any, dataset: Dataset, domains: list[str]) -> tuple[str, list[Item]]:
    present = [domain for domain in domains if domain in dataset.classes] or domains[-1:]
    found = [
        request.held_out(splits, domain) for domain, splits in domain_splits(config, dataset, present).items()
    ]
    return " and ".join(sorted({split for split, _ in found})), [item for _, items in found for item in items]


def _own_classifier(request: Request, config: Any, translator: Translator) -> PredictDomain | None:
    examples = []
    with suppress(InputError):  # the run's own data may be gone
        dataset = Dataset(training_data(request.run))
        dataset.limit_cache(config.data.disk_cache_mb)
        if set(translator.domains) <= set(dataset.classes):
            items = [
                item
                for splits in domain_splits(config, dataset, translator.domains).values()
                for item in splits.train
            ]
            examples = _clips(
                dataset, items, config.model.sample_rate, _CLASSIFIER_SECONDS, _CLASSIFIER_CLIPS
            )
    if not examples:
        log.warning(
            "The run's data lacks a domain or is gone, so no classifier is fit. Name one with --classifier."
        )
    return linear_classifier(examples, hiss=not translator.model.config.is_parallel) if examples else None


def _clips(
    dataset: Dataset, items: Sequence[Item], rate: int, seconds: float, most: int
) -> list[tuple[Clip, str]]:
    """Up to `most` chunks of each class, at the model's rate and level, each with its class."""
    clips = []
    for label in dict.fromkeys(item.label for item in items):
        for chunk in evenly_spread(in_chunks((item for item in items if item.label == label), seconds), most):
            samples = read_normalised(dataset, chunk, rate)
            if chunk.seconds > _SHORTEST_SECONDS and np.abs(samples).max() > _FAINT:
                clips.append((Clip(samples, rate, chunk.source), label or _UNNAMED))
    return clips


def _notes(location: str, rate: int) -> Iterator[tuple[Clip, str]]:
    """NSynth names each instrument. Elsewhere a class is one."""
    with prepared(location) as dataset:
        is_nsynth = dataset.description["layout"] == "nsynth"
        for chunk in evenly_spread(in_chunks(dataset.items), _MOST_NOTES):
            clip = Clip(read_normalised(dataset, chunk, rate), rate)
            yield clip, chunk.recording if is_nsynth else chunk.label or _UNNAMED


def _mean(rows: Sequence[dict[str, Any]], name: str) -> float | None:
    values = [row[name] for row in rows if row[name] is not None]
    return round(float(np.mean(values)), 4) if values else None
