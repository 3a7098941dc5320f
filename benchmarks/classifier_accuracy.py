"""The `small` classifier on ESC-10's five folds, with its last weights, beside a plain baseline."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import DATA
from datamodules.storage.dataset import Dataset
from timbreworks.audio.segments import tidied
from timbreworks.audio.spectrogram import Spectrogram
from timbreworks.metrics.linear_classifier import LinearClassifier, band_statistics
from timbreworks.models.sound_classifier import ModelConfig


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


def rows(scratch: Path) -> Iterator[list[object]]:
    data, found = scratch / "esc10", []
    run_command("data", "prepare", DATA / "esc10", "-o", data)
    for fold, baseline in ridge_accuracies(Dataset(str(data))).items():
        run = scratch / f"fold-{fold}"
        trained = run_command(
            "train",
            "classifier",
            "--data",
            data,
            "--run-dir",
            run,
            "--preset",
            "small",
            f"data.test_fold={fold}",
        )
        found.append([100 * baseline, 100 * run_command("evaluate", run).report["accuracy"], trained.seconds])
        yield [fold, *found[-1][:2], round(trained.seconds)]
    baseline, accuracy, seconds = np.mean(found, axis=0).tolist()
    yield ["Mean", baseline, accuracy, round(seconds)]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["Test fold", "Ridge regression, %", "`small`, %", "Seconds to train"], rows(Path(scratch))
        )


if __name__ == "__main__":
    main()
