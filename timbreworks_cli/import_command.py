"""import."""

from pathlib import Path
from typing import Annotated

import typer

from timbreworks_cli.arguments import Json, required
from timbreworks_cli.output import command


def music_translation(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The authors' checkpoints, unpacked.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RUN", help="The run folder to make.")
    ] = None,
    checkpoints: Annotated[
        str | None, typer.Option(metavar="WHICH", help="last or best. By default last, where all are there.")
    ] = None,
    domains: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Names for the decoders, in the files' order.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Convert the published weights of Mor and others into a translator run. They are non-commercial.

    Example: timbreworks import music-translation pretrained_musicnet -o runs/published
    """
    with command(as_json) as outcome:
        from lightning_modules.translator.importing import import_music_translation
        from timbreworks.runs.folder import RunFolder

        names = None if domains is None else [name.strip() for name in domains.split(",")]
        report = import_music_translation(folder, RunFolder(required(output, "-o RUN")), checkpoints, names)
        wrote = f"Wrote {output}, with the domains {', '.join(report['domains'])}."
        outcome.show(report, wrote, report["licence"], f"By {report['credits']}")
