"""transfer, texture, hybrid and score."""

from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import (
    Config,
    Json,
    Output,
    Plot,
    Preset,
    PrintConfig,
    expect,
    positional,
    required,
    split_arguments,
)
from timbreworks_cli.output import Outcome, command

if TYPE_CHECKING:
    from timbreworks.metrics.scores import Scores
    from timbreworks.optimisation.folders import FolderResult
    from timbreworks.optimisation.jobs import Result


def transfer(
    given: Annotated[list[str] | None, positional("CONTENT STYLE...")] = None,
    output: Output = None,
    plot: Plot = None,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Give a recording, or each one in a folder, the timbre of one or more others.

    Example: timbreworks transfer speech.wav trumpet.wav -o out.wav strength=0.8
    """
    with command(as_json) as outcome:
        from timbreworks.optimisation.config import TRANSFER
        from timbreworks.optimisation.folders import run_folder
        from timbreworks.optimisation.jobs import run_transfer

        files, settings = split_arguments(given)
        resolved = TRANSFER.resolve(preset, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(files, "a content file and a style file", 2)
        output = required(output, "-o OUT")
        if Path(files[0]).is_dir():
            if plot:
                raise InputError("--plot draws one transfer, and the content is a folder. Leave it out.")
            return _show_folder(outcome, run_folder(resolved, Path(files[0]), files[1:], output), output)
        result = run_transfer(resolved, files[0], files[1:], output, plot)
        outcome.show(_described(result, output), f"Wrote {output}", *_score_lines(result.scores))


def texture(
    given: Annotated[list[str] | None, positional("SOURCE...")] = None,
    output: Output = None,
    seconds: Annotated[float | None, typer.Option(metavar="N", help="The length to make.")] = None,
    plot: Plot = None,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Make any length of new sound with the texture of one or more sources.

    Example: timbreworks texture rain.wav fire.wav -o storm.wav --seconds 30 loss.blend=2,1
    """
    with command(as_json) as outcome:
        from timbreworks.optimisation.config import TEXTURE
        from timbreworks.optimisation.jobs import run_texture

        files, settings = split_arguments(given, "seconds")
        resolved = TEXTURE.resolve(preset, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(files, "a source file", 1)
        result = run_texture(
            resolved, files, required(seconds, "--seconds N"), required(output, "-o OUT"), plot
        )
        outcome.show(_described(result, output), f"Wrote {output}")


def hybrid(
    given: Annotated[list[str] | None, positional("{morph|envelope|mosaic} CONTENT STYLE")] = None,
    output: Output = None,
    plot: Plot = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Cross two recordings by a classical method: DFT morphing, spectral envelopes or an MFCC mosaic.

    Example: timbreworks hybrid mosaic singing.wav guitar.wav -o out.wav
    """
    with command(as_json) as outcome:
        from timbreworks.optimisation.hybrids import HYBRID
        from timbreworks.optimisation.jobs import run_hybrid

        names, settings = split_arguments(given)
        resolved = HYBRID.resolve(None, config, settings)
        if print_config:
            return outcome.show_config(resolved)
        expect(names, "a method (morph, envelope or mosaic), a content file and a style file", 3, 3)
        result = run_hybrid(resolved, names[0], names[1], names[2], required(output, "-o OUT"), plot)
        outcome.show(_described(result, output), f"Wrote {output}", *_score_lines(result.scores))


def score(
    result: Annotated[Path, typer.Argument(metavar="OUT", help="The audio to judge.")],
    content: Annotated[Path, typer.Option(metavar="FILE", help="The content that it was made from.")],
    style: Annotated[list[Path], typer.Option(metavar="FILE", help="The style; repeat it for several.")],
    score_version: Annotated[int, typer.Option(metavar="N", help="1 gives the scores of release 0.1.")] = 2,
    as_json: Json = False,
) -> None:
    """Score how much style a recording has gained, and how much content it has kept.

    Example: timbreworks score out.wav --content speech.wav --style trumpet.wav
    """
    with command(as_json) as outcome:
        import timbreworks

        scores = timbreworks.score(result, content, style, version=score_version)
        outcome.show(asdict(scores), *_score_lines(scores))


def _described(result: "Result", output: Path | None) -> dict[str, Any]:
    return {
        "output": str(output),
        "sample_rate": result.sample_rate,
        "seconds": len(result.samples) / result.sample_rate,
        "steps": sum(len(curve[1:]) for curve in result.losses),
        "diverged": result.diverged,
        **(asdict(result.scores) if result.scores else {}),
    }


def _show_folder(outcome: Outcome, result: "FolderResult", output: Path) -> None:
    results = [
        {"content": str(content), "output": str(path), **asdict(result.scores[content])}
        for content, path in result.outputs.items()
    ]
    means = {name: round(fmean(row[name] for row in results), 4) for name in ("style_score", "content_score")}
    outcome.show_with_skipped(
        {"output": str(output), "results": results, **means},
        result.skipped,
        f"Wrote {len(results)} of {len(results) + len(result.skipped)} files to {output}",
        *(f"{name:14} {mean:.3f} on average" for name, mean in means.items()),
    )


def _score_lines(scores: "Scores | None") -> list[str]:
    if scores is None:
        return []
    parts = ((name, getattr(scores, name)) for name in ("notes", "rhythm", "pitch", "smoothness"))
    details = ", ".join(f"{name} {value:.3f}" for name, value in parts if value is not None)
    return [
        f"style_score    {scores.style_score:.3f}",
        f"content_score  {scores.content_score:.3f}  ({details})",
    ]
