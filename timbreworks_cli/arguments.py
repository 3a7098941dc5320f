"""The arguments that commands share."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from timbreworks.errors import InputError
from timbreworks_cli.completion import preset_names

Value = TypeVar("Value")

Preset = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Start from a preset; see `timbreworks presets`.", autocompletion=preset_names
    ),
]
Config = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="A YAML file of settings. Of several, the later wins."),
]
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
_HALF_A_SETTING = re.compile(r"=.*|[\d.]*\d")  # what is left of `key = value` or `key 0.5`
_OVERRIDES_HELP = "Each KEY=VALUE overrides a setting. --print-config lists them."
_SETTING_FORM = "Write a setting as key=value, with no spaces."


def positional(names: str = "") -> Any:
    return typer.Argument(metavar=f"{names} [KEY=VALUE]...".strip(), help=_OVERRIDES_HELP)


def split_arguments(given: list[str] | None, *options: str) -> tuple[list[str], dict[str, Any]]:
    """The names of files, and the settings. An argument that names an existing file is never a setting.

    `options` are those of the command's own that are easily taken for settings.
    """
    from timbreworks.settings import parse_words

    names: list[str] = []
    settings: list[str] = []
    for word in given or []:
        key, _, value = word.partition("=")
        if os.path.lexists(word) or not (_SETTING.match(word) or _HALF_A_SETTING.fullmatch(word)):
            names.append(word)
        elif not _SETTING.match(word):
            raise InputError(f"'{word}' is neither a file nor a setting. {_SETTING_FORM}")
        elif key in options:
            raise InputError(f"{key} is an option here, not a setting. Write --{key} {value}".rstrip() + ".")
        else:
            settings.append(word)
    return names, parse_words(settings)


def expect(names: list[str], usage: str, least: int, most: int | None = None) -> None:
    if most is not None and len(names) > most:
        takes = f"Give just {usage}; any other" if usage else "Each"
        raise InputError(
            f"'{names[most]}' is not expected here. {takes} path follows its option (see --help). "
            + _SETTING_FORM
        )
    if len(names) < least:
        raise InputError(f"Give {usage}. See --help.")


def required(value: Value | None, option: str) -> Value:
    """Checked here and not by the parser, so that --print-config works without it."""
    if value is None:
        raise InputError(f"Give {option}. See --help.")
    return value


def with_remedy(refusal: Any) -> str:
    """The parser's own complaint, and then how that command is given."""
    problem = refusal.format_message()
    sentences = [problem if problem.endswith((".", "?")) else f"{problem}."]
    if (context := getattr(refusal, "ctx", None)) is None:
        return f"{sentences[0]} See --help."
    command = context.command
    if hasattr(command, "commands"):
        sentences.append(f"After `{context.command_path}` comes one of: {', '.join(_names_under(command))}.")
        return " ".join(sentences)
    takes_settings = any(parameter.name == "print_config" for parameter in command.params)
    if takes_settings and hasattr(refusal, "possibilities"):  # an unknown option
        sentences.append(_SETTING_FORM)
    return " ".join([*sentences, *re.findall(r"Example: .*", command.help or "")[:1]])


def _names_under(group: Any) -> list[str]:
    return [
        f"{name} {{{'|'.join(command.commands)}}}" if hasattr(command, "commands") else name
        for name, command in group.commands.items()
    ]
