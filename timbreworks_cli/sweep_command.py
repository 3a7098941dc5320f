"""sweep."""

import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from timbreworks.progress import cell
from timbreworks_cli.arguments import (
    Config,
    Data,
    Json,
    Preset,
    PrintConfig,
    RunDir,
    expect,
    positional,
    required,
    split_arguments,
)
from timbreworks_cli.completion import study_names
from timbreworks_cli.output import command, table

if TYPE_CHECKING:
    from cluster.ray.driver import Driver
    from sweeps.studies import Study


def sweep(
    given: Annotated[list[str] | None, positional("SPEC")] = None,
    run_dir: RunDir = None,
    address: Annotated[
        str | None, typer.Option(metavar="RAY_ADDRESS", help="Join this Ray cluster: HOST:PORT, or auto.")
    ] = None,
    study: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Run a paper's experiment, on audio files given in place of SPEC.",
            autocompletion=study_names,
        ),
    ] = None,
    data: Data = None,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Search the settings of a transfer, a texture or a training job, with Ray Tune and Optuna.

    Example: timbreworks sweep sweep.yaml --run-dir runs/sweep trials=32

    Example: timbreworks sweep --study weight-ratio speech.wav rooster.wav --run-dir runs/ratio
    """
    is_run = bool(run_dir) and not print_config
    with command(as_json) as outcome, driver_started_early(address) if is_run else nullcontext() as driver:
        from timbreworks.runs.folder import RunFolder

        chosen = resolved_study(given, study, data, run_dir, preset, config)
        if print_config:
            return outcome.show_config(chosen.config)
        report = chosen.run(RunFolder(required(run_dir, "--run-dir")), address, driver)
        outcome.show(report, *_lines(report))


def driver_started_early(address: str | None = None) -> AbstractContextManager["Driver | None"]:
    """Ray's imports and torch's take seconds each, and can go on side by side."""
    from cluster.ray.driver import ray_driver
    from sweeps.tuning import DRIVER_MODULE

    return nullcontext() if "torch" in sys.modules else ray_driver(DRIVER_MODULE, address)


def resolved_study(
    given: list[str] | None,
    study: str | None,
    data: str | None,
    run_dir: Path | None,
    preset: str | None,
    config: list[Path] | None,
) -> "Study":
    from sweeps.resolve import Layer, resolve_spec
    from sweeps.studies import Study, resolve_study
    from timbreworks.runs.folder import RunFolder

    names, settings = split_arguments(given)
    layers: list[Layer] = [{"preset": preset} if preset else {}, *(config or ())]
    if study:
        return resolve_study(study, names, data, run_dir, layers, settings)
    # Overrides that name the task may be the whole spec, as a launched job's are.
    expect(names, "the sweep's YAML file, or --study", 0 if "task" in settings else 1, 1)
    layers = [*map(Path, names), *layers, {"data": data} if data else {}, settings]
    return Study(resolve_spec(*layers, run=RunFolder(run_dir) if run_dir else None))


def _lines(report: dict[str, Any]) -> list[str]:
    best, preset, folder = report["best"], report["preset"], Path(report["run_dir"])
    trials = report.get("grid") or report["pareto"]
    columns = [name for name in best if name != "settings" and any(t[name] is not None for t in trials)]
    keys = list(dict.fromkeys(key for trial in trials for key in trial["settings"]))
    rows = [[*(trial[name] for name in columns), *map(trial["settings"].get, keys)] for trial in trials]
    lines = [
        f"{report['trials']} trials: {report['pruned']} pruned, {report['failed']} failed."
        + ("" if "grid" in report else " The Pareto front:"),
        table([*columns, *keys], rows),
        *(f"Trial {trial['trial']} failed: {trial['error']}" for trial in trials if trial.get("error")),
    ]
    if shares := report["importance"]:
        lines.append("What mattered: " + ", ".join(f"{key} {share:.0%}" for key, share in shares.items()))
    lines.append(
        f"The best is trial {best['trial']}. It scores {cell(best['score'])}, "
        f"and the starting preset {cell(preset['score'])}."
    )
    if held_out := report["held_out"]:
        lines.append(_held_out_line(held_out))
    lines += report["warnings"]
    files = ("best.wav", "best.yaml", "model.safetensors", "trials.csv", "media/front.png", "media/grid.png")
    return [*lines, f"In {folder}: " + ", ".join(name for name in files if (folder / name).exists())]


def _held_out_line(held_out: dict[str, Any]) -> str:
    if "error" in held_out:
        return f"The held-out recordings failed: {held_out['error']}"
    best, preset = (cell(held_out[name]["score"]) for name in ("best", "preset"))
    error = held_out.get("standard_error")
    spread = f": a gain of {cell(held_out['gain'])}, with a standard error of {cell(error)}" if error else ""
    return f"On held-out recordings they have {best} and {preset}{spread}."
