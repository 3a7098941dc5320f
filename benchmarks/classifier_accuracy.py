"""The `small` classifier on ESC-10's five folds, beside its branches and a baseline."""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.recordings import DATA
from datamodules.storage.dataset import Dataset, Item
from timbreworks.audio.segments import tidied
from timbreworks.audio.spectrogram import Spectrogram
from timbreworks.metrics.linear_classifier import LinearClassifier, band_statistics
from timbreworks.models.sound_classifier import ModelConfig
from timbreworks.trained.classifier import Classifier


def ridge_accuracies(dataset: Dataset) -> dict[int, float]:
    """Ridge regression on each mel band's mean, spread and rate of change."""
    spectrogram, features = Spectrogram(ModelConfig().spectrogram), []
    for item in dataset.items:
        wave = tidied(dataset.at_rate(item, spectrogram.config.sample_rate))
        features.append(band_statistics(spectrogram(torch.from_numpy(wave))))
    rows, labels = np.array(features), np.array([item.label for item in dataset.items])
    accuracies = {}
    for fold in dataset.folds:
        test = np.array([item.fold == fold for item in dataset.items])
        classifier = LinearClassifier(list(rows[~test]), labels[~test].tolist())
        accuracies[fold] = float(np.mean(labels[test] == [classifier(row) for row in rows[test]]))
    return accuracies


def tuning_clips(dataset: Dataset) -> set[str]:
    """The keys of the validation clips on which the recipe was chosen: 16 of each class, by recording."""
    random, keys = np.random.default_rng(0), set()
    by_folder: dict[Path, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for item in dataset.items:
        by_folder[Path(item.source).parent][Path(item.source).name.split("-")[1]].append(item.key)
    for _, recordings in sorted(by_folder.items()):
        halves: list[list[str]] = [[], []]
        for takes in map(recordings.__getitem__, random.permutation(sorted(recordings))):
            next((half for half in halves if len(half) + len(takes) <= 8), []).extend(takes)
        keys.update(*halves)
    return keys


def are_right(run: Path, dataset: Dataset, items: Sequence[Item], texture_share: float | None) -> list[bool]:
    """With a share of 0 or 1, one branch decides alone. Each was trained by its own loss."""
    classifier = Classifier.load(run)
    model = classifier.model
    model.config.texture_share = model.config.texture_share if texture_share is None else texture_share
    found = (
        model.probabilities(dataset.at_rate(item, model.config.spectrogram.sample_rate)) for item in items
    )
    return [classifier.classes[int(p.argmax())] == item.label for p, item in zip(found, items, strict=True)]


def rows(work: Path) -> Iterator[list[object]]:
    data, found, untouched = work / "esc10", [], []
    run_command("data", "prepare", DATA / "esc10", "-o", data)
    dataset = Dataset(str(data))
    tuned_on = tuning_clips(dataset)
    for fold, baseline in ridge_accuracies(dataset).items():
        run, items = work / f"fold-{fold}", [item for item in dataset.items if item.fold == fold]
        words = ("--data", data, "--run-dir", run, "--preset", "small", f"data.test_fold={fold}")
        seconds = run_command("train", "classifier", *words).seconds
        alone = [np.mean(are_right(run, dataset, items, share)) for share in (0, 1)]
        untouched += are_right(run, dataset, [item for item in items if item.key not in tuned_on], None)
        accuracies = [baseline, *alone, run_command("evaluate", run).report["accuracy"]]
        found.append([*(100 * float(accuracy) for accuracy in accuracies), seconds])
        yield [fold, *found[-1][:-1], round(seconds)]
    *means, seconds = np.mean(found, axis=0).tolist()
    yield ["Mean", *means, round(seconds)]
    yield [
        f"The {len(untouched)} clips that never validated",
        "",
        "",
        "",
        100 * float(np.mean(untouched)),
        "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_work_option(parser)
    header = [
        "Test fold",
        "Ridge regression, %",
        "Convolutions, %",
        "Texture, %",
        "`small`, %",
        "Seconds to train",
    ]
    with work_folder(parser.parse_known_args()[0].work) as work:
        print_table(header, rows(work))


if __name__ == "__main__":
    main()
