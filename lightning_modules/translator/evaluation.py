"""A translator's held-out likelihood, and what becomes of held-out clips in each other domain."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from datamodules.loading.pieces import Leveller, cut_up, evenly_spread
from datamodules.storage.dataset import Dataset, Item
from lightning_modules.evaluation import Request, own_data, prepared
from lightning_modules.translator.embeddings import embedding_similarity
from lightning_modules.translator.listeners import Listener, linear_listener, quantised, trained_listener
from lightning_modules.translator.task import TRANSLATOR, domain_parts
from timbreworks.audio.clip import Clip
from timbreworks.errors import InputError
from timbreworks.generation.sampling import SamplingConfig, generate
from timbreworks.metrics.pitch_correlation import pitch_correlations
from timbreworks.plots import draw_comparison
from timbreworks.progress import Progress, log
from timbreworks.trained.translator import Translator

_SECONDS = 5.0  # as in the paper
_CLIPS_A_DOMAIN = 12
_LISTENER_SECONDS, _LISTENER_CLIPS = 1.0, 400
_MOST_NOTES = 1024
_FAINT = 1e-2  # a piece with no higher peak is a pause
_SHORTEST_SECONDS = 0.15
_UNNAMED = ""


def evaluate(request: Request) -> dict[str, Any]:
    """On other data, a class that is named for a domain counts as that one, and the rest as unseen ones."""
    translator, picture = Translator.load(request.run.path), request.picture("evaluation.png")
    model, domains = translator.model, translator.domains
    rate = model.config.sample_rate
    listener = (
        trained_listener(request.classifier, domains)
        if request.classifier
        else _own_listener(request, translator)
    )
    with request.dataset() as (dataset, is_own):
        split, items = _held_out(request, dataset, domains) if is_own else ("all", dataset.items)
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
            heard = listener and listener(result) == target
            rows.append({"from": source, "to": target, "ncc": ncc, "dtw": dtw, "heard_as_target": heard})
            shown.setdefault(source, [(source or "Input", clip), (f"As {target}", result)])
            progress.advance()
    if picture:
        draw_comparison(picture, [panel for pair in list(shown.values())[:3] for panel in pair])

    known = [(clip, source) for clip, source in clips if source in domains]
    losses = [
        {"of": source, "loss": model.surprise_at(clip.samples, domains.index(source))}
        for clip, source in known
    ]
    recognised = (
        [{"right": listener(quantised(clip)) == source} for clip, source in known] if listener else []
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


def _held_out(request: Request, dataset: Dataset, domains: list[str]) -> tuple[str, list[Item]]:
    config = TRANSLATOR.resolve(config_file=request.run.config_file)
    present = [domain for domain in domains if domain in dataset.classes] or domains[-1:]
    found = [
        request.held_out(parts, domain) for domain, parts in domain_parts(config, dataset, present).items()
    ]
    return " and ".join(sorted({split for split, _ in found})), [item for _, items in found for item in items]


def _own_listener(request: Request, translator: Translator) -> Listener | None:
    config, examples = TRANSLATOR.resolve(config_file=request.run.config_file), []
    with suppress(InputError):  # the run's own data may be gone
        dataset = Dataset(own_data(request.run))
        if set(translator.domains) <= set(dataset.classes):
            items = [
                item
                for parts in domain_parts(config, dataset, translator.domains).values()
                for item in parts.train
            ]
            examples = _clips(dataset, items, config.model.sample_rate, _LISTENER_SECONDS, _LISTENER_CLIPS)
    if not examples:
        log.warning(
            "The run's data lacks a domain or is gone, so no classifier listens. Name one with --classifier."
        )
    return linear_listener(examples) if examples else None


def _clips(
    dataset: Dataset, items: Sequence[Item], rate: int, seconds: float, most: int
) -> list[tuple[Clip, str]]:
    """Up to `most` pieces of each class, as the model hears them, each with its class."""
    levelled, clips = Leveller(dataset), []
    for label in dict.fromkeys(item.label for item in items):
        for piece in evenly_spread(cut_up((item for item in items if item.label == label), seconds), most):
            samples = levelled(piece, dataset.at_rate(piece, rate))
            if piece.seconds > _SHORTEST_SECONDS and np.abs(samples).max() > _FAINT:
                clips.append((Clip(samples, rate, piece.source), label or _UNNAMED))
    return clips


def _notes(location: str, rate: int) -> Iterator[tuple[Clip, str]]:
    """NSynth names each instrument. Elsewhere a class is one."""
    with prepared(location) as dataset:
        levelled, is_nsynth = Leveller(dataset), dataset.description["layout"] == "nsynth"
        for piece in evenly_spread(cut_up(dataset.items), _MOST_NOTES):
            clip = Clip(levelled(piece, dataset.at_rate(piece, rate)), rate)
            yield clip, piece.recording if is_nsynth else piece.label or _UNNAMED


def _mean(rows: Sequence[dict[str, Any]], name: str) -> float | None:
    values = [row[name] for row in rows if row[name] is not None]
    return round(float(np.mean(values)), 4) if values else None
