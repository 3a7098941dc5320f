"""plan."""

from pathlib import Path
from typing import Annotated, Any

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import Config, Json, Preset, PrintConfig, expect, positional
from timbreworks_cli.output import command
from timbreworks_cli.train_commands import resolved_settings


def plan(
    given: Annotated[list[str] | None, positional("{classifier|timbre|translator}")] = None,
    device: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="v100, v100-32gb, or cpu. By default the measured GPU, or else v100."
        ),
    ] = None,
    gpu_report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE", help="A report from `make gpu-check`.")
    ] = None,
    profile: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the nodes and GPUs from a launch profile.")
    ] = None,
    classes: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Classes or domains. By default the paper's.")
    ] = None,
    network_gbit: Annotated[float, typer.Option(min=0.01, help="The speed between nodes, in Gbit/s.")] = 25,
    preset: Preset = None,
    config: Config = None,
    print_config: PrintConfig = False,
    as_json: Json = False,
) -> None:
    """Estimate a training job's memory and time, and suggest a batch that fits.

    Example: timbreworks plan translator --preset paper trainer.devices=8 trainer.nodes=2
    """
    with command(as_json) as outcome:
        from cluster.jobs.profiles import size_in
        from cluster.jobs.training_work import fit_to
        from cluster.planning import estimates
        from cluster.planning.devices import device_to_plan_for

        expect(given or [], "the kind of model: classifier, timbre or translator", 1)
        kind, *rest = given or []
        resolved = resolved_settings(kind, rest, preset, config)
        if profile:
            fit_to(size_in(profile), resolved.trainer)
            resolved.check()
        if print_config:
            return outcome.show_config(resolved)
        if classes == 1 and kind != "timbre":
            raise InputError(f"A {kind} needs at least two classes. Raise --classes.")
        planned_for = device_to_plan_for(device, gpu_report, resolved.trainer.devices)
        report = estimates.plan(kind, resolved, planned_for, classes, network_gbit)
        paper = ["Mor and others trained for six days on eight V100s."] * (
            (kind, preset) == ("translator", "paper")
        )
        outcome.show(report, *_lines(report), *paper)


def _lines(report: dict[str, Any]) -> list[str]:
    parts = ", ".join(f"{name} {size:.2f}" for name, size in report["memory_parts_gb"].items())
    hours, suggestion = report["total_hours"], report["suggestion"]
    total = (
        f"{hours / 24:.1f} days"
        if hours > 48
        else f"{hours:.1f} hours"
        if hours > 1
        else f"{hours * 60:.1f} minutes"
    )
    basis = f" from the measurements in {report['report']}" if report["report"] else ", not measurements"
    advice = "No batch fits. Make the model or its clips smaller, or take a larger device."
    if suggestion:
        settings = " ".join(f"{key}={value}" for key, value in suggestion.items())
        advice = f"{settings}. Without accumulation, up to {report['largest_batch_size']} clips fit."
    return [
        f"Estimates{basis}, for {report['ranks']} x {report['device']} in {report['precision']}:",
        f"Memory   {report['memory_gb']:.1f} of {report['device_memory_gb']:.1f} GB a device, for "
        f"{report['rows_per_device']} clips at a time: it {'fits' if report['fits'] else 'does not fit'}",
        f"         {parts}",
        f"Step     {report['step_seconds']:.3g} s: {report['gflop_per_step']:,.1f} GFLOP a device, and "
        f"{report['traffic_mb_per_step']:.3g} MB of gradients in {report['traffic_seconds']:.2g} s",
        f"Total    {total} for {report['steps']:,} steps, without validation or loading",
        f"Batch    {advice}",
    ]
