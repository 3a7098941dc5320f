"""The tree of commands."""

import importlib.metadata
from typing import Annotated, Any

import typer

from timbreworks.processes import speed_up_start
from timbreworks_cli import (
    audio_commands,
    data_commands,
    export_commands,
    import_command,
    launch_command,
    model_commands,
    runs_commands,
    train_commands,
)
from timbreworks_cli.dashboard_command import dashboard
from timbreworks_cli.demo_command import demo
from timbreworks_cli.doctor_command import doctor
from timbreworks_cli.output import run_app
from timbreworks_cli.plan_command import plan
from timbreworks_cli.presets_command import presets
from timbreworks_cli.sweep_command import sweep


def _group(summary: str, add_completion: bool = False, **options: Any) -> typer.Typer:
    return typer.Typer(
        **options,
        help=summary,
        no_args_is_help=True,
        add_completion=add_completion,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


app = _group(
    "Train, tune and run models that give one sound the timbre of another.\n\nExample: timbreworks demo",
    add_completion=True,
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print("timbreworks", importlib.metadata.version("timbreworks"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


app.command()(demo)
app.command()(audio_commands.transfer)
app.command()(audio_commands.texture)
app.command()(audio_commands.hybrid)
app.command()(audio_commands.score)
app.command()(model_commands.evaluate)
app.command()(model_commands.classify)
app.command()(model_commands.resynth)
app.command()(model_commands.translate)
app.command()(export_commands.export)
app.command()(export_commands.models)
app.command()(sweep)
app.command()(dashboard)
app.command()(plan)
app.command()(doctor)
app.command()(presets)

data = _group("Prepare and inspect datasets.\n\nExample: timbreworks data prepare sounds -o dataset")
data.command()(data_commands.prepare)
data.command()(data_commands.inspect)
app.add_typer(data, name="data")

train = _group(
    "Train a model: one of these, an installed task, or your own as package:Class.\n\n"
    "Example: timbreworks train classifier --data sounds --run-dir runs/clf",
    cls=train_commands.TrainGroup,
)
train.command()(train_commands.classifier)
train.command()(train_commands.timbre)
train.command()(train_commands.translator)
app.add_typer(train, name="train")

importing = _group(
    "Convert published weights into a run.\n\n"
    "Example: timbreworks import music-translation pretrained_musicnet -o runs/published"
)
importing.command("music-translation")(import_command.music_translation)
app.add_typer(importing, name="import")

launch = _group(
    "Run train, sweep or data prepare on a cluster.\n\n"
    "Example: timbreworks launch slurm gpus=8 -- train classifier --data sounds --run-dir runs/clf"
)
launch.command()(launch_command.slurm)
launch.command()(launch_command.kubernetes)
app.add_typer(launch, name="launch")

runs = _group("Follow, compare and cancel runs.\n\nExample: timbreworks runs list")
runs.command("list")(runs_commands.list_runs)
runs.command()(runs_commands.show)
runs.command()(runs_commands.compare)
runs.command()(runs_commands.logs)
runs.command()(runs_commands.cancel)
app.add_typer(runs, name="runs")


def main(arguments: list[str] | None = None) -> None:
    speed_up_start()
    run_app(app, arguments)
