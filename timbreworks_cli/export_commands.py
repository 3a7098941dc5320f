"""export and models."""

from pathlib import Path
from typing import Annotated

import typer

from timbreworks.progress import cell
from timbreworks_cli.arguments import Config, Json, PrintConfig, expect, positional, required, split_arguments
from timbreworks_cli.output import command, table


def export(
    given: Annotated[list[str] | None, positional("RUN")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Its extension is .onnx, .ts or .safetensors."),
    ] = None,
    card: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a model card (.md).")] = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Write a trained model as one file: for ONNX Runtime, for nn~ in Max and Pure Data, or to share.

    Example: timbreworks export saxophone -o saxophone.onnx
    """
    with command(as_json) as outcome:
        from timbreworks.exporting.job import EXPORT, run_export

        names, settings = split_arguments(given, "card")
        resolved = EXPORT.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(names, "a trained run", 1, 1)
        report = run_export(resolved, Path(names[0]), required(output, "-o FILE"), card)
        facts = [
            name
            for name in ("sample_rate", "block_samples", "latency_samples", "largest_difference")
            if name in report
        ]
        outcome.show(
            report,
            f"Wrote {output} ({report['bytes'] / 1e6:.2f} MB)" + f" and {card}" * bool(card),
            *(f"{name:19} {cell(report[name])}" for name in facts),
        )


def models(as_json: Json = False) -> None:
    """List the bundled instruments, with their ranges, figures and credits.

    Example: timbreworks models
    """
    with command(as_json) as outcome:
        from timbreworks.audio.pitch import note_name
        from timbreworks.model_names import INSTRUMENTS
        from timbreworks.runs.model_file import read_description

        found = []
        for name, path in INSTRUMENTS.items():
            description = read_description(path)
            listed = {
                key: description[key] for key in ("kind", "pitch_range", "figures", "credits", "licence")
            }
            found.append(
                {
                    "name": name,
                    "sample_rate": description["model"]["sample_rate"],
                    "bytes": path.stat().st_size,
                }
                | listed
            )
        figures = list(dict.fromkeys(name for model in found for name in model["figures"]))
        rows = [
            [
                model["name"],
                " to ".join(map(note_name, model["pitch_range"])),
                *map(model["figures"].get, figures),
            ]
            for model in found
        ]
        outcome.show(
            {"models": found},
            table(["name", "range", *figures], rows),
            "",
            *(f"{model['name']}: {model['credits']} Licence: {model['licence']}." for model in found),
            "\nPlay one: timbreworks resynth saxophone singing.wav -o out.wav",
        )
