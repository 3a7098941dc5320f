"""train classifier, train timbre and train translator."""

from pathlib import Path
from typing import Annotated, Any

import typer

from timbreworks_cli.arguments import (
    Config,
    Data,
    Json,
    Preset,
    PrintConfig,
    RunDir,
    expect,
    required,
    split_words,
    words,
)
from timbreworks_cli.output import Outcome, command, table
from timbreworks_cli.reports import class_lines

Words = Annotated[list[str] | None, words()]


def classifier(
    given: Words = None,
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
        resolved = resolved_settings("classifier", given, preset, config)
        if print_config or not all_folds:
            return _train(outcome, "classifier", resolved, data, run_dir, print_config)
        from cluster.training.cross_validation import cross_validate

        report = cross_validate(resolved, required(data, "--data"), required(run_dir, "--run-dir"))
        outcome.show(
            report,
            table(["fold", "accuracy", "items"], [list(row.values()) for row in report["folds"]]),
            f"\nMean accuracy {report['accuracy']:.1%}, standard deviation {report['deviation']:.1%}",
            *class_lines(report),
        )


def timbre(
    given: Words = None,
    data: Data = None,
    run_dir: RunDir = None,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Learn one instrument's timbre from a file, a folder or an NSynth family, or continue its run.

    Example: timbreworks train timbre --data saxophone.wav --run-dir runs/sax --preset small
    """
    with command(as_json) as outcome:
        _train(
            outcome, "timbre", resolved_settings("timbre", given, preset, config), data, run_dir, print_config
        )


def translator(
    given: Words = None,
    data: Data = None,
    run_dir: RunDir = None,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Train a WaveNet translator on a sub-folder for each domain, or continue its run.

    Example: timbreworks train translator --data music --run-dir runs/umt --preset small
    """
    with command(as_json) as outcome:
        resolved = resolved_settings("translator", given, preset, config)
        _train(outcome, "translator", resolved, data, run_dir, print_config)


def resolved_settings(
    kind: str, given: list[str] | None, preset: str | None, config: list[Path] | None
) -> Any:
    from lightning_modules.tasks import task_named

    extra, settings = split_words(given)
    expect(extra, "", 0, 0)
    return task_named(kind).schema.resolve(preset, config, settings)


def _train(
    outcome: Outcome, kind: str, config: Any, data: str | None, run_dir: Path | None, print_config: bool
) -> None:
    from cluster.training.job import train_with
    from timbreworks.runs.folder import RunFolder

    if print_config:
        return outcome.show_config(config)
    report = train_with(kind, config, required(data, "--data"), RunFolder(required(run_dir, "--run-dir")))
    shown = ("loss", "val_loss", "val_accuracy", "val_pitch")
    figures = [f"{name} {report[name]:.3f}" for name in shown if report.get(name) is not None]
    outcome.show(report, ", ".join([f"{run_dir} is finished", *figures]))
