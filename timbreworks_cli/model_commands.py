"""The commands that take a trained run: evaluate, classify, resynth and translate."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from timbreworks_cli.arguments import (
    Config,
    Data,
    Json,
    Output,
    Plot,
    PrintConfig,
    expect,
    required,
    split_words,
    words,
)
from timbreworks_cli.output import command, table
from timbreworks_cli.reports import LINES, metric_lines

Run = Annotated[Path, typer.Argument(metavar="RUN", help="A trained run's folder.")]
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
        from timbreworks.runs.folder import RunFolder

        report = tasks.evaluate(Request(RunFolder(run), data, plot, classifier, notes), task)
        outcome.show(report, *LINES.get(report["kind"], metric_lines)(report))


def classify(
    run: Run,
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="The recordings.")],
    as_json: Json = False,
) -> None:
    """Name the class of each recording.

    Example: timbreworks classify runs/clf bark.wav
    """
    with command(as_json) as outcome:
        from timbreworks.trained.classifier import Classifier, classify_files

        results = classify_files(Classifier.load(run), files)
        columns = ["file", "label", "probability"]
        outcome.show(
            {"results": results}, table(columns, [[row[name] for name in columns] for row in results])
        )


def resynth(
    given: Annotated[list[str] | None, words("RUN INPUT")] = None,
    output: Output = None,
    device: Device = "auto",
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Play a recording of any length in the timbre that a run has learnt.

    Example: timbreworks resynth runs/sax singing.wav -o out.wav
    """
    with command(as_json) as outcome:
        from timbreworks.trained.timbre import RESYNTH, Timbre

        names, settings = split_words(given, "device")
        resolved = RESYNTH.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(names, "a timbre run and an input file", 2, 2)
        output = required(output, "-o OUT")
        report = Timbre.load(Path(names[0]), device).resynth_to(names[1], output, **asdict(resolved))
        outcome.show({"output": str(output)} | report, f"Wrote {output}")


def translate(
    given: Annotated[list[str] | None, words("RUN INPUT...")] = None,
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
    """Translate recordings into one or more of a run's domains.

    Example: timbreworks translate runs/umt violin.wav --to piano -o out.wav temperature=0.9
    """
    with command(as_json) as outcome:
        from timbreworks.trained.translation_files import translate_files
        from timbreworks.trained.translator import TRANSLATE, Translator

        names, settings = split_words(given, "device", "to")
        resolved = TRANSLATE.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(
            names, "a translator run and two inputs" if blend else "a translator run and an input", 2 + blend
        )
        translator, files = Translator.load(Path(names[0]), device), [Path(name) for name in names[1:]]
        domains = required(to, f"--to with one of {', '.join(translator.domains)}")
        groups = [files] if blend else [[file] for file in files]
        results = translate_files(translator, groups, domains, required(output, "-o OUT"), resolved)
        outcome.show({"results": results}, *(f"Wrote {result['output']}" for result in results))
