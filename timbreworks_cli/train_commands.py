"""train: our three models, and any task of the user's."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from timbreworks.plugins import plugin_names
from timbreworks.trained.plugins import GROUP
from timbreworks_cli.arguments import (
    Config,
    Data,
    Json,
    Preset,
    PrintConfig,
    RunDir,
    expect,
    positional,
    required,
    split_arguments,
)
from timbreworks_cli.output import Outcome, command, table
from timbreworks_cli.reports import class_lines

Overrides = Annotated[list[str] | None, positional()]


def classifier(
    given: Overrides = None,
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
    with command(as_json and _is_first_rank()) as outcome:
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


def _command_for(kind: str, summary: str, example: str) -> Callable[..., None]:
    def train(
        given: Overrides = None,
        data: Data = None,
        run_dir: RunDir = None,
        preset: Preset = None,
        config: Config = None,
        print_config: PrintConfig = False,
        as_json: Json = False,
    ) -> None:
        with command(as_json and _is_first_rank()) as outcome:
            _train(outcome, kind, resolved_settings(kind, given, preset, config), data, run_dir, print_config)

    train.__name__, train.__doc__ = kind, f"{summary}\n\nExample: timbreworks train {kind} {example}"
    return train


timbre = _command_for(
    "timbre",
    "Learn one instrument's timbre from a file, a folder or an NSynth family, or continue its run.",
    "--data saxophone.wav --run-dir runs/sax --preset small",
)
translator = _command_for(
    "translator",
    "Train a WaveNet translator on a sub-folder for each domain, or continue its run.",
    "--data music --run-dir runs/umt --preset small",
)


class TrainGroup(TyperGroup):
    """An entry point's name or a `package:Class` is the user's own task, imported when its command runs."""

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name in self.commands or (":" not in cmd_name and cmd_name not in plugin_names(GROUP, {})):
            return self.commands.get(cmd_name)
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        summary = "Train a model of your own, or continue its run."
        app.command(cmd_name)(_command_for(cmd_name, summary, "--data sounds --run-dir runs/mine"))
        return typer.main.get_command(app)


def resolved_settings(
    kind: str, given: list[str] | None, preset: str | None, config: list[Path] | None
) -> Any:
    from lightning_modules.tasks import task_named

    extra, settings = split_arguments(given)
    expect(extra, "", 0, 0)
    return task_named(kind).schema.resolve(preset, config, settings)


def _is_first_rank() -> bool:
    """Under torchrun every rank runs the command, and the first reports for all."""
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["RANK"] == "0"


def _train(
    outcome: Outcome, kind: str, config: Any, data: str | None, run_dir: Path | None, print_config: bool
) -> None:
    from cluster.training.job import train_with
    from timbreworks.runs.folder import RunFolder

    if print_config:
        return outcome.show_config(config)
    if not _is_first_rank():
        logging.getLogger("timbreworks").setLevel(logging.ERROR)
    report = train_with(kind, config, required(data, "--data"), RunFolder(required(run_dir, "--run-dir")))
    shown = ("loss", "val_loss", "val_accuracy", "val_pitch")
    figures = [f"{name} {report[name]:.3f}" for name in shown if report.get(name) is not None]
    if _is_first_rank():
        outcome.show(report, ", ".join([f"{run_dir} is finished", *figures]))
