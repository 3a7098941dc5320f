"""Cross-validation: one classifier run for each published fold, in one command."""

import os
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cluster.training.job import dataset_for, is_finished, train_with
from datamodules.preparation import check_source
from lightning_modules.classifier.evaluation import summarise
from lightning_modules.classifier.task import CLASSIFIER, ClassifierConfig
from lightning_modules.evaluation import Request
from lightning_modules.tasks import evaluate
from timbreworks.errors import InputError
from timbreworks.plots import draw_confusion
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.tables import write_table
from timbreworks.tracking.config import WandbConfig
from timbreworks.tracking.mirroring import mirrored
from timbreworks.trained.classifier import KIND


def cross_validate(config: ClassifierConfig, data: str, folder: Path) -> dict[str, Any]:
    if config.data.test_fold is not None or config.trainer.nodes > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError(
            "--all-folds sets data.test_fold itself, and runs on one node without torchrun. Leave those out."
        )
    check_source(data)
    run = RunFolder(folder)
    config = run.continued("cross-validation", config, CLASSIFIER)
    with run.claimed("cross-validation", config):
        dataset, place = dataset_for(run, data)
        if not dataset.folds:
            raise InputError(
                f"{data} has no folds. Add a fold column in a manifest, or leave --all-folds out."
            )
        fold_runs = {fold: RunFolder(folder / f"fold-{fold}") for fold in dataset.folds}
        are_finished = all(is_finished(fold_run, config) for fold_run in fold_runs.values())
        with (
            mirrored(run, config.wandb, is_finished=are_finished),
            run.running(config, dataset.fingerprint, dataset=place),
        ):
            rows, counts = [], np.zeros((len(dataset.classes),) * 2, dtype=int)
            for fold, fold_run in fold_runs.items():
                log.info("Fold %d", fold)
                # One mirror serves all the folds, so that none waits for the one before.
                train_with(
                    KIND,
                    replace(config, data=replace(config.data, test_fold=fold), wandb=WandbConfig()),
                    dataset.location,
                    fold_run,
                )
                report = evaluate(Request(fold_run, dataset.location))
                rows.append({"fold": fold, "accuracy": report["accuracy"], "items": report["items"]})
                counts += report["confusion"]
                write_table(folder / "folds.csv", list(rows[0]), rows)
            accuracies = [row["accuracy"] for row in rows]
            result = {
                "accuracy": round(statistics.mean(accuracies), 4),
                "deviation": round(statistics.stdev(accuracies), 4),
            }
            picture = run.media / "confusion.png"
            draw_confusion(
                picture, dataset.classes, counts, f"{result['accuracy']:.1%} over {len(rows)} folds"
            )
            run.update(result=result)
    return (
        summarise(dataset.classes, counts)
        | result
        | {"folds": rows, "picture": str(picture), "run_dir": str(folder)}
    )
