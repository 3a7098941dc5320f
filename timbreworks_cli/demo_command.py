"""demo: the main job from end to end."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command
from timbreworks_cli.sweep_command import sweep_lines

_SWEEP = {"base": {"optim.steps": 15}}
_TUNE = ([64, 62, 60, 62, 64, 64, 64, 62, 62, 62, 64, 67, 67], [1, 1, 1, 1, 1, 1, 2, 1, 1, 2, 1, 1, 3])
_CLIPS_PER_CLASS = 20


def demo(
    content: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own content.")] = None,
    style: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own style.")] = None,
    data: Annotated[str | None, typer.Option(metavar="FOLDER", help="Your own labelled corpus.")] = None,
    run_dir: Annotated[Path, typer.Option(metavar="DIR", help="Where everything goes.")] = Path("runs/demo"),
    trials: Annotated[int, typer.Option(metavar="N", help="The sweep's length.")] = 8,
    as_json: Json = False,
) -> None:
    """Train a classifier on two ranks, then sweep a transfer. What you do not give is synthesised.

    Example: timbreworks demo --content speech.wav --style trumpet.wav
    """
    with command(as_json) as outcome:
        import torch

        from cluster.training.job import train
        from lightning_modules.evaluation import Request
        from lightning_modules.tasks import evaluate
        from sweeps.resolve import Template, resolve_spec
        from sweeps.running import check_folder, checked, sweep_with
        from timbreworks.audio.synthetic import write_corpus
        from timbreworks.files import check_writable_folder
        from timbreworks.runs.folder import RunFolder

        if (content is None) != (style is None):
            raise InputError("Give both --content and --style, or neither.")
        check_writable_folder(run_dir)
        if content is None or style is None:
            content, style = _synthetic_pair(run_dir / "audio")
        sweep_run, classifier_run = RunFolder(run_dir / "sweep"), RunFolder(run_dir / "classifier")
        given = {"pairs": [{"content": content, "style": style}], "trials": trials}
        spec = resolve_spec(given, run=sweep_run, template=Template("demo", _SWEEP))
        check_folder(spec, sweep_run)
        checked(spec, None)

        trainer = {"devices": 2, "accelerator": "auto" if torch.cuda.device_count() >= 2 else "cpu"}
        corpus = data or write_corpus(run_dir / "corpus", _CLIPS_PER_CLASS)
        trained = train("classifier", corpus, classifier_run.path, preset="tiny", trainer=trainer)
        try:
            accuracy = evaluate(Request(classifier_run))["accuracy"]
        except InputError:  # a corpus too small to hold any clip out
            accuracy = None
        swept = sweep_with(spec, sweep_run)

        best, picture = sweep_run.path / "best.wav", sweep_run.media / "best.png"
        listen = {"content": str(content), "style": str(style), "result": str(best)}
        outcome.show(
            {"classifier": trained | {"accuracy": accuracy}, "sweep": swept, "listen": listen},
            f"\nClassifier, trained on two ranks: {classifier_run.path}"
            + ("" if accuracy is None else f", {accuracy:.0%} right on held-out clips"),
            *sweep_lines(swept),
            "\nListen, in any audio player:",
            *(f"  {role:8} {path}" for role, path in listen.items()),
            f"Look:      {picture}",
            f"Hear every trial in the dashboard: {shlex.join([_program(), 'dashboard', str(run_dir)])}",
        )


def _program() -> str:
    """After `make demo`, the environment is not yet on the user's PATH."""
    return (
        "timbreworks" if shutil.which("timbreworks") else str(Path(sys.executable).with_name("timbreworks"))
    )


def _synthetic_pair(folder: Path) -> tuple[Path, Path]:
    from timbreworks.audio.synthetic import melody, random_melody
    from timbreworks.audio.write import write_clip

    write_clip(folder / "reed.wav", melody("reed", *_TUNE))
    write_clip(folder / "flute.wav", random_melody("flute", 12, seed=100))
    return folder / "reed.wav", folder / "flute.wav"
