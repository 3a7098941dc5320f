"""demo: the bundled instruments, a training job and a sweep."""

import logging
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from timbreworks.errors import InputError
from timbreworks.progress import cell, log, logging_only
from timbreworks_cli.arguments import Json
from timbreworks_cli.output import command, table
from timbreworks_cli.sweep_command import driver_started_early

_SWEEP = {"base": {"optim.steps": 15}}
_CLIPS_PER_CLASS = 20
_WHAT_IT_IS = {
    "voices": "Pachelbel's canon, sung by four synthetic voices",
    "instruments": "the same through `resynth`: saxophone, violin, flute and trumpet",
    "content": "the transfer's content",
    "style": "its style",
    "result": "its result, from the best trial",
}


def demo(
    content: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own content.")] = None,
    style: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own style.")] = None,
    data: Annotated[str | None, typer.Option(metavar="FOLDER", help="Your own labelled corpus.")] = None,
    run_dir: Annotated[Path, typer.Option(metavar="DIR", help="Where everything goes.")] = Path("runs/demo"),
    trials: Annotated[int, typer.Option(metavar="N", help="The sweep's length.")] = 8,
    as_json: Json = False,
) -> None:
    """Play the bundled instruments, train a classifier on two ranks, and sweep a transfer.

    What you do not give is synthesised.

    Example: timbreworks demo --content speech.wav --style trumpet.wav
    """
    with command(as_json) as outcome, driver_started_early() as driver:
        from sweeps.resolve import Template, resolve_spec
        from sweeps.running import check_folder, checked, sweep_with
        from timbreworks.audio.synthetic import write_corpus
        from timbreworks.demo_audio import play_on_each_instrument, write_canon
        from timbreworks.files import check_writable_folder
        from timbreworks.runs.folder import RunFolder

        if (content is None) != (style is None):
            raise InputError("Give both --content and --style, or neither.")
        check_writable_folder(run_dir)
        audio, sweep_run, listen = run_dir / "audio", RunFolder(run_dir / "sweep"), dict[str, Path]()
        if content is None or style is None:
            log.info("Playing a canon on the bundled instruments.")
            with logging_only(logging.WARNING):
                listen = write_canon(audio)
            if (audio / "reed.wav").exists():  # the demo of release 0.1 continues on its own pair
                listen |= {"content": audio / "reed.wav", "style": audio / "flute.wav"}
        pair = {"content": content or listen["content"], "style": style or listen["style"]}
        spec = resolve_spec(
            {"pairs": [pair], "trials": trials}, run=sweep_run, template=Template("demo", _SWEEP)
        )
        check_folder(spec, sweep_run)
        checked(spec, None)
        if content:
            listen = play_on_each_instrument(content, run_dir / "instruments")
        trained = _classifier(
            data or write_corpus(run_dir / "corpus", _CLIPS_PER_CLASS), run_dir / "classifier"
        )
        swept = sweep_with(spec, sweep_run, driver=driver)
        listen |= pair | {"result": sweep_run.path / "best.wav"}
        report = {"classifier": trained, "sweep": swept, "listen": {k: str(v) for k, v in listen.items()}}
        outcome.show(report, *_lines(report, run_dir))


def _classifier(corpus: str | Path, folder: Path) -> dict[str, Any]:
    import torch

    from cluster.training.job import train
    from lightning_modules.evaluation import Request
    from lightning_modules.tasks import evaluate
    from timbreworks.runs.folder import RunFolder

    trainer = {"devices": 2, "accelerator": "auto" if torch.cuda.device_count() >= 2 else "cpu"}
    report = train("classifier", corpus, folder, preset="tiny", trainer=trainer)
    try:
        return report | {"accuracy": evaluate(Request(RunFolder(folder)))["accuracy"]}
    except InputError:  # a corpus too small to hold any clip out
        return report | {"accuracy": None}


def _lines(report: dict[str, Any], run_dir: Path) -> list[str]:
    accuracy, sweep, program = report["classifier"]["accuracy"], report["sweep"], _program()
    return [
        "\nTrained a classifier on two ranks"
        + ("." if accuracy is None else f": {accuracy:.0%} accuracy on held-out clips."),
        f"Swept a transfer for {sweep['trials']} trials: the best scores {cell(sweep['best']['score'])}, "
        f"and the default {cell(sweep['preset']['score'])}.",
        "\nListen, in any audio player:",
        table(
            ["  file", "what it is"],
            [
                [f"  {path}", _WHAT_IT_IS.get(name, f"your content as a {name}")]
                for name, path in report["listen"].items()
            ],
        ),
        f"\nSee the runs, and hear every trial: {shlex.join([program, 'dashboard', str(run_dir)])}",
        f"Play a recording of your own:       {shlex.quote(program)} resynth saxophone YOURS.wav -o out.wav",
    ]


def _program() -> str:
    """After `make demo`, the environment is not yet on the user's PATH."""
    return (
        "timbreworks" if shutil.which("timbreworks") else str(Path(sys.executable).with_name("timbreworks"))
    )
