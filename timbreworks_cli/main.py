"""The tree of commands."""

import typer

from timbreworks_cli import audio_commands, data_commands, model_commands, train_commands
from timbreworks_cli.demo_command import demo
from timbreworks_cli.presets_command import presets
from timbreworks_cli.sweep_command import sweep


def _group(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


app = _group(
    "Train, tune and run models that give one sound the timbre of another.\n\nExample: timbreworks demo"
)
app.command()(demo)
app.command()(audio_commands.transfer)
app.command()(audio_commands.texture)
app.command()(audio_commands.hybrid)
app.command()(audio_commands.score)
app.command()(model_commands.evaluate)
app.command()(model_commands.classify)
app.command()(model_commands.resynth)
app.command()(model_commands.translate)
app.command()(sweep)
app.command()(presets)

data = _group("Prepare and inspect datasets.\n\nExample: timbreworks data prepare sounds -o dataset")
data.command()(data_commands.prepare)
data.command()(data_commands.inspect)
app.add_typer(data, name="data")

train = _group("Train a model.\n\nExample: timbreworks train classifier --data sounds --run-dir runs/clf")
train.command()(train_commands.classifier)
train.command()(train_commands.timbre)
train.command()(train_commands.translator)
app.add_typer(train, name="train")


def main(arguments: list[str] | None = None) -> None:
    app(arguments, prog_name="timbreworks")
