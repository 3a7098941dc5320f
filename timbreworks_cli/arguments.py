"""The arguments that commands share."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from timbreworks.errors import InputError

Value = TypeVar("Value")

Preset = Annotated[
    str | None, typer.Option(metavar="NAME", help="Start from a preset; see `timbreworks presets`.")
]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A YAML file of settings.")]
PrintConfig = Annotated[bool, typer.Option("--print-config", help="Show the resolved settings and stop.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
RunDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder. Name it again to continue.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a picture here (.png, .svg or .pdf).")]

Data = Annotated[
    str | None, typer.Option(metavar="DATASET_OR_FOLDER", help="A dataset, a corpus or an fsspec URL.")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="OUT", help="The audio file; its extension sets the format."),
]

_SETTING = re.compile(r"[A-Za-z_][\w.-]*=")


def words(names: str = "") -> Any:
    return typer.Argument(metavar=f"{names} [KEY=VALUE]...".strip(), help="Settings come as KEY=VALUE words.")


def split_words(given: list[str] | None) -> tuple[list[str], dict[str, Any]]:
    """The names of files, and the settings. A word that names an existing file is never a setting."""
    from timbreworks.settings import parse_words

    names: list[str] = []
    settings: list[str] = []
    for word in given or []:
        (settings if _SETTING.match(word) and not os.path.lexists(word) else names).append(word)
    return names, parse_words(settings)


def expect(names: list[str], usage: str, least: int, most: float = float("inf")) -> None:
    if len(names) > most:
        raise InputError(f"'{names[-1]}' is not expected here. Write a setting as key=value, with no spaces.")
    if len(names) < least:
        raise InputError(f"Give {usage}. See --help.")


def required(value: Value | None, option: str) -> Value:
    """Checked here and not by the parser, so that --print-config works without it."""
    if value is None:
        raise InputError(f"Give {option}. See --help.")
    return value
