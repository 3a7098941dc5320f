"""A translator's held-out likelihood, and what becomes of held-out clips in each other domain."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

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
from lightning_modules.translator.embeddings import embedding_similarity
from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.generation.sampling import SamplingConfig, generate
from timbreworks.metrics.pitch_correlation import pitch_correlations
from timbreworks.plots import draw_comparison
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
    similarity = embedding_similarity(model, _notes(request.notes, rate) if request.notes else clips)

    rows: list[dict[str, Any]] = []
    shown: dict[str, list[tuple[str, Clip]]] = {}
    jobs = [(clip, source, target) for clip, source in clips for target in domains if target != source]
    with Progress("Evaluating", len(jobs)) as progress:
        for seed, (clip, source, target) in enumerate(jobs):
            decoder = model.decoder(domains.index(target))
            made = generate(decoder, model.latents_of(clip.samples), rate, SamplingConfig(seed))
            result = Clip(made[: len(clip.samples)], rate, "")
            ncc, dtw = pitch_correlations(clip, result)
            heard = predict_domain and predict_domain(result) == target
            rows.append({"from": source, "to": target, "ncc": ncc, "dtw": dtw, "heard_as_target": heard})
            shown.setdefault(source, [(source or "Input", clip), (f"As {target}", result)])
            progress.advance()
    if picture:
        draw_comparison(picture, [panel for pair in list(shown.values())[:3] for panel in pair])

    known = [(clip, source) for clip, source in clips if source in domains]
    losses = [
        {"of": source, "loss": model.nll_of(clip.samples, domains.index(source))} for clip, source in known
    ]
    recognised = (
        [{"right": predict_domain(quantised(clip)) == source} for clip, source in known]
        if predict_domain
        else []
    )
    measures = ("ncc", "dtw", "heard_as_target")
    return {
        **{name: _mean(rows, name) for name in measures},
        "classifier_accuracy": _mean(recognised, "right"),
        "loss": _mean(losses, "loss"),
        "domain_loss": {
            name: _mean([row for row in losses if row["of"] == name], "loss") for name in domains
        },
        "embedding_similarity": similarity,
        "directions": [
            {"from": source, "to": target}
            | {
                name: _mean([r for r in rows if (r["from"], r["to"]) == (source, target)], name)
                for name in measures
            }
            for source, target in dict.fromkeys(job[1:] for job in jobs)
        ],
        "items": len(clips),
        "split": split,
        "picture": picture and str(picture),
    }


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
    return linear_classifier(examples) if examples else None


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
