"""The commands that take a trained run: evaluate, classify, resynth and translate."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Annotated

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import (
    Config,
    Data,
    Json,
    Output,
    Plot,
    PrintConfig,
    expect,
    positional,
    required,
    split_arguments,
)
from timbreworks_cli.output import command, counted, table
from timbreworks_cli.reports import LINES, metric_lines

Run = Annotated[
    Path,
    typer.Argument(
        metavar="RUN", help="A run folder, a .safetensors, a bundled instrument or hub:OWNER/REPOSITORY."
    ),
]
Device = Annotated[str, typer.Option(metavar="NAME", help="auto, cpu or cuda.")]


def evaluate(
    run: Run,
    data: Data = None,
    plot: Plot = None,
    classifier: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="For a translator: the classifier that names the domain."),
    ] = None,
    notes: Annotated[
        str | None,
        typer.Option(metavar="DATA", help="For a translator: single notes to embed, such as NSynth."),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            metavar="PACKAGE:CLASS", help="For a model of your own that is not installed: its task."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a trained model on its held-out clips, or on other data.

    Example: timbreworks evaluate runs/clf
    """
    with command(as_json) as outcome:
        from lightning_modules import tasks
        from lightning_modules.evaluation import Request
        from timbreworks.runs.one_file import as_run

        with as_run(run) as folder:
            report = tasks.evaluate(Request(folder, data, plot, classifier, notes), task)
        outcome.show(report, *LINES.get(report["kind"], metric_lines)(report))


def classify(
    run: Run,
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Recordings, or folders of them.")],
    as_json: Json = False,
) -> None:
    """Name the class of each recording.

    Example: timbreworks classify runs/clf bark.wav
    """
    with command(as_json) as outcome:
        from timbreworks.trained.classifier import Classifier, classify_files

        skipped: dict[Path, str] = {}
        results = classify_files(Classifier.load(run), files, skipped)
        columns = ["file", "label", "probability"]
        outcome.show_with_skipped(
            {"results": results},
            skipped,
            table(columns, [[row[name] for name in columns] for row in results]),
        )


def resynth(
    given: Annotated[list[str] | None, positional("RUN INPUT")] = None,
    output: Output = None,
    device: Device = "auto",
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Play a recording of any length in the timbre of a run or a bundled instrument.

    INPUT may be a folder. With - for INPUT or OUT it reads standard input, or writes WAV to standard output.

    Example: timbreworks resynth saxophone singing.wav -o out.wav
    """
    # `command` sends all else that is printed to standard error.
    with _standard_output(output) as pipe, command(as_json) as outcome:
        from timbreworks.trained.folders import resynth_folder
        from timbreworks.trained.piping import resynth_piped
        from timbreworks.trained.timbre import RESYNTH, Timbre

        names, settings = split_arguments(given, "device")
        resolved = RESYNTH.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(names, "a timbre run and an input file", 2, 2)
        output = required(output, "-o OUT")
        if pipe and as_json:
            raise InputError("--json and -o - would both write to standard output. Leave one out.")
        if (pipe and pipe.isatty()) or (names[1] == "-" and os.isatty(0)):
            raise InputError(
                "- stands for a pipe, and this is a terminal. Name a file, or add a pipe with |."
            )
        timbre, source = Timbre.load(Path(names[0]), device), Path(names[1])
        if names[1] == "-" or pipe:
            with suppress(BrokenPipeError), open(0, "rb", buffering=0, closefd=False) as standard_input:
                report = resynth_piped(
                    timbre, standard_input if names[1] == "-" else source, pipe or output, resolved
                )
        elif source.is_dir():
            skipped: dict[Path, str] = {}
            results = resynth_folder(timbre, source, output, resolved, skipped)
            return outcome.show_with_skipped(
                {"results": results}, skipped, f"Wrote {counted(len(results), 'file')} to {output}"
            )
        else:
            report = timbre.resynth_to(names[1], output, **asdict(resolved))
        if not pipe:
            outcome.show({"output": str(output)} | report, f"Wrote {output}")


def translate(
    given: Annotated[list[str] | None, positional("RUN INPUT...")] = None,
    to: Annotated[list[str] | None, typer.Option(metavar="DOMAIN", help="Repeat it for several.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="OUT", help="The audio file; for several results, their folder."
        ),
    ] = None,
    blend: Annotated[
        bool, typer.Option("--blend", help="Join the inputs into one, fading in the latent space.")
    ] = False,
    device: Device = "auto",
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Translate recordings, or a folder of them, into one or more of a run's domains.

    Example: timbreworks translate runs/umt violin.wav --to piano -o out.wav temperature=0.9
    """
    with command(as_json) as outcome:
        from timbreworks.trained.folders import translate_folder
        from timbreworks.trained.translation_files import translate_files
        from timbreworks.trained.translator import TRANSLATE, Translator

        names, settings = split_arguments(given, "device", "to")
        resolved = TRANSLATE.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(
            names, "a translator run and two inputs" if blend else "a translator run and an input", 2 + blend
        )
        translator, files = Translator.load(Path(names[0]), device), [Path(name) for name in names[1:]]
        domains = required(to, f"--to with one of {', '.join(translator.domains)}")
        output, skipped = required(output, "-o OUT"), dict[Path, str]()
        if len(files) == 1 and files[0].is_dir():
            results = translate_folder(translator, files[0], domains, output, resolved, skipped)
        else:
            groups = [files] if blend else [[file] for file in files]
            results = translate_files(translator, groups, domains, output, resolved)
        outcome.show_with_skipped(
            {"results": results}, skipped, *(f"Wrote {result['output']}" for result in results)
        )


@contextmanager
def _standard_output(output: Path | None) -> Iterator[IO[bytes] | None]:
    """For `-o -`. A player that has gone is no error."""
    with (
        suppress(BrokenPipeError),
        os.fdopen(os.dup(1), "wb") if str(output) == "-" else nullcontext() as pipe,
    ):
        yield pipe
