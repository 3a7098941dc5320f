"""sweep."""

from pathlib import Path
from typing import Annotated, Any

from timbreworks_cli.arguments import Json, Preset, PrintConfig, RunDir, expect, required, split_words, words
from timbreworks_cli.output import command, table


def sweep(
    given: Annotated[list[str] | None, words("SPEC")] = None,
    run_dir: RunDir = None,
    preset: Preset = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Search transfer's settings with Ray Tune and Optuna, ranked by the scores of the audio.

    Example: timbreworks sweep sweep.yaml --run-dir runs/sweep trials=32
    """
    with command(as_json) as outcome:
        from sweeps.running import sweep_with
        from sweeps.spec import resolve_spec
        from timbreworks.runs.folder import RunFolder

        specs, settings = split_words(given)
        expect(specs, "the sweep's YAML file", 1, 1)
        resolved = resolve_spec(Path(specs[0]), ({"preset": preset} if preset else {}) | settings)
        if print_config:
            return outcome.show_config(resolved)
        report = sweep_with(resolved, RunFolder(required(run_dir, "--run-dir")))
        outcome.show(report, *sweep_lines(report))


def sweep_lines(report: dict[str, Any]) -> list[str]:
    best, folder = report["best"], Path(report["run_dir"])
    columns = ["trial", "score", "style_score", "content_score"]
    rows = [[*(trial[name] for name in columns), *trial["settings"].values()] for trial in report["pareto"]]
    return [
        f"{report['trials']} trials, {report['failed']} failed. None beats these on both style and content:",
        table([*columns, *best["settings"]], rows),
        f"The best is trial {best['trial']}: {folder / 'best.wav'}, made with {folder / 'best.yaml'}",
    ]
