"""A trained classifier's accuracy on clips that it was not trained on."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from datamodules.splits import Splits
from datamodules.storage.dataset import Dataset, Item
from lightning_modules.classifier.confusion import Prediction, confusion_counts, write_confusion
from lightning_modules.evaluation import Request, training_data
from timbreworks.errors import InputError
from timbreworks.files import check_writable_folder
from timbreworks.plots import draw_confusion
from timbreworks.progress import Progress, log
from timbreworks.runs.folder import RunFolder
from timbreworks.trained.classifier import Classifier


def evaluate_classifier(
    request: Request, config: Any, splits_of: Callable[[Dataset], Splits]
) -> dict[str, Any]:
    """On the run's own data this takes its held-out clips. On other data it takes every labelled clip."""
    run = request.run
    classifier, picture = Classifier.load(run.path), request.picture("confusion.png")
    with request.dataset(config) as (dataset, is_own):
        if is_own:
            split, items = request.held_out(splits_of(dataset))
        else:
            split, items = "all", _of_known_classes(dataset, classifier.classes)
            _warn_of_training_clips(run, splits_of, items)
        predictions = _predictions(classifier, dataset, items)
    counts = confusion_counts(len(classifier.classes), predictions)
    report = summarise(classifier.classes, counts) | {"split": split, "picture": picture and str(picture)}
    if picture:
        draw_confusion(picture, classifier.classes, counts, f"{report['accuracy']:.1%} of {len(items)} clips")
    if is_own and split == "test":
        with suppress(InputError):  # a read-only run can be evaluated too
            check_writable_folder(run.media)
            write_confusion(run.media / "test-confusion.json", classifier.classes, predictions)
    return report


def summarise(classes: Sequence[str], counts: np.ndarray) -> dict[str, Any]:
    """`counts` is (true class, predicted class). A figure with nothing to count is None."""

    def ratio(part: int, whole: int) -> float | None:
        return round(float(part / whole), 4) if whole else None

    per_class = {
        name: {
            "items": int(true),
            "precision": ratio(right, predicted),
            "recall": ratio(right, true),
            "f1": ratio(2 * right, true + predicted),
        }
        for name, right, true, predicted in zip(
            classes, counts.diagonal(), counts.sum(1), counts.sum(0), strict=True
        )
    }
    items = int(counts.sum())
    return {
        "accuracy": ratio(counts.trace(), items),
        "items": items,
        "per_class": per_class,
        "confusion": counts.tolist(),
    }


def _predictions(classifier: Classifier, dataset: Dataset, items: Sequence[Item]) -> list[Prediction]:
    rate, classes = classifier.model.config.spectrogram.sample_rate, classifier.classes
    predictions = []
    with Progress("Evaluating", len(items)) as progress:
        for item in dataset.prefetched(dataset.in_reading_order(items)):
            confidence, predicted = classifier.model.probabilities(dataset.at_rate(item, rate)).max(0)
            predictions.append(
                Prediction(item, classes.index(str(item.label)), int(predicted), float(confidence))
            )
            progress.advance()
    return predictions


def _of_known_classes(dataset: Dataset, classes: Sequence[str]) -> list[Item]:
    items = [item for item in dataset.items if item.label in classes]
    if not items:
        raise InputError(
            f"No clip of the data has one of the model's classes: {', '.join(classes)}. Check --data."
        )
    if left_out := len(dataset.items) - len(items):
        log.warning("%d clips have no class that the model knows, and are left out.", left_out)
    return items


def _warn_of_training_clips(
    run: RunFolder, splits_of: Callable[[Dataset], Splits], items: Sequence[Item]
) -> None:
    """Other data may overlap the run's own: the same audio, or the same file prepared another way."""
    with suppress(InputError):  # the run's own data may be gone
        trained = splits_of(Dataset(training_data(run))).train
        sounds, files = {(item.crc32, item.frames) for item in trained}, {_file_of(item) for item in trained}
        if seen := sum((item.crc32, item.frames) in sounds or _file_of(item) in files for item in items):
            log.warning(
                "%d of these %d clips seem to be training clips, which flatters the accuracy.",
                seen,
                len(items),
            )


def _file_of(item: Item) -> tuple[str, float]:
    return item.source, round(item.seconds, 2)
