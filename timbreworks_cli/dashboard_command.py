"""dashboard."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command

_USUAL_ROOT = Path("runs")


def dashboard(
    root: Annotated[Path, typer.Argument(metavar="ROOT", help="A run, or a folder of runs.")] = _USUAL_ROOT,
    port: Annotated[int, typer.Option(metavar="N", help="0 takes a free one.")] = 7440,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Beyond loopback, the printed link holds a token.")
    ] = "127.0.0.1",
    export: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write a site that opens from disk, and stop.")
    ] = None,
    tests: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep listening tests here, not in ROOT/listening-tests."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Follow, compare and listen to runs in a browser, and hold blind listening tests.

    Example: timbreworks dashboard runs

    Example: timbreworks dashboard runs/sweep --export report
    """
    with command(as_json) as outcome:
        from cluster.jobs import true_statuses
        from timbreworks.dashboard.catalogue import Catalogue
        from timbreworks.dashboard.listening.storage import ListeningTests

        # The usual root may be still to come, and the empty page says how to fill it.
        if not root.is_dir() and (root != _USUAL_ROOT or root.exists()):
            raise InputError(f"{root} is not a folder. Name a run folder, or a folder that holds some.")
        catalogue = Catalogue(root, true_statuses)
        listening = ListeningTests(tests.resolve()) if tests else ListeningTests.beside(root)
        if export:
            from timbreworks.dashboard.export import export as write_site

            runs, index = write_site(catalogue, listening, export), export / "index.html"
            return outcome.show({"runs": runs, "index": str(index)}, f"Runs exported: {runs}. Open {index}")
        from timbreworks.dashboard.server import Server

        server = Server(catalogue, listening, host, port)
        outcome.show(
            {"url": server.url, "root": str(catalogue.root)},
            f"The runs in {root}: {server.url}",
            "Ctrl-C stops it.",
        )
    with suppress(KeyboardInterrupt):
        server.run()
