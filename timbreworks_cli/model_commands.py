"""train, evaluate and classify."""

from pathlib import Path
from typing import Annotated, Any

import typer

from timbreworks_cli.arguments import (
    Config,
    Json,
    Plot,
    Preset,
    PrintConfig,
    RunDir,
    expect,
    required,
    split_words,
    words,
)
from timbreworks_cli.output import command, table

Data = Annotated[
    str | None, typer.Option(metavar="DATASET_OR_FOLDER", help="A dataset, a corpus or an fsspec URL.")
]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A trained run's folder.")]


def train_classifier(
    given: Annotated[list[str] | None, words()] = None,
    data: Data = None,
    run_dir: RunDir = None,
    all_folds: Annotated[
        bool, typer.Option("--all-folds", help="Train and evaluate once for each fold.")
    ] = False,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Train a sound classifier, or continue its run.

    Example: timbreworks train classifier --data esc10 --run-dir runs/clf --preset small trainer.devices=2
    """
    with command(as_json) as outcome:
        from cluster.folds import cross_validate
        from cluster.training import train_with
        from lightning_modules.classifier.task import CLASSIFIER
        from timbreworks.runs.folder import RunFolder

        extra, settings = split_words(given)
        expect(extra, "", 0, 0)
        resolved = CLASSIFIER.resolve(preset, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        data, run_dir = required(data, "--data"), required(run_dir, "--run-dir")
        if all_folds:
            report = cross_validate(resolved, data, run_dir)
            return outcome.show(
                report,
                table(["fold", "accuracy", "items"], [list(row.values()) for row in report["folds"]]),
                f"\nMean accuracy {report['accuracy']:.1%}, standard deviation {report['deviation']:.1%}",
                *_class_lines(report),
            )
        report = train_with("classifier", resolved, data, RunFolder(run_dir))
        figures = [
            f"{name} {report[name]:.3f}" for name in ("loss", "val_accuracy") if report.get(name) is not None
        ]
        outcome.show(report, ", ".join([f"{run_dir} is finished", *figures]))


def evaluate(run: Run, data: Data = None, plot: Plot = None, as_json: Json = False) -> None:
    """Measure a trained model on its held-out clips, or on other data.

    Example: timbreworks evaluate runs/clf
    """
    with command(as_json) as outcome:
        from lightning_modules.classifier.evaluation import evaluate as evaluate_run
        from timbreworks.runs.folder import RunFolder

        report = evaluate_run(RunFolder(run), data, plot)
        headline = f"Accuracy {report['accuracy']:.1%} on {report['items']} clips ({report['split']})"
        outcome.show(report, headline, *_class_lines(report))


def classify(
    run: Run,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    as_json: Json = False,
) -> None:
    """Name the class of each recording.

    Example: timbreworks classify runs/clf bark.wav
    """
    with command(as_json) as outcome:
        import timbreworks

        classifier, results = timbreworks.load(run), []
        for file in files:
            probabilities = classifier.classify(file)
            label, probability = next(iter(probabilities.items()))
            results.append(
                {
                    "file": str(file),
                    "label": label,
                    "probability": probability,
                    "probabilities": probabilities,
                }
            )
        columns = ["file", "label", "probability"]
        outcome.show(
            {"results": results}, table(columns, [[row[name] for name in columns] for row in results])
        )


def _class_lines(report: dict[str, Any]) -> list[str]:
    rows = [[name, *figures.values()] for name, figures in report["per_class"].items()]
    picture = [f"\nConfusion matrix: {report['picture']}"] if report["picture"] else []
    return ["\n" + table(["class", "items", "precision", "recall", "f1"], rows), *picture]
