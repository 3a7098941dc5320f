"""launch slurm and launch kubernetes."""

import itertools
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from timbreworks.errors import InputError
from timbreworks_cli.arguments import Json, expect, required, split_arguments
from timbreworks_cli.output import command

if TYPE_CHECKING:
    from cluster.jobs.profiles import Profile
    from cluster.jobs.workload import Workload

Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]... -- COMMAND",
        help="Changes to the profile, and a train, sweep or data prepare command.",
    ),
]
ProfileFile = Annotated[
    Path | None, typer.Option("--profile", metavar="FILE", help="A YAML file that describes the cluster.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print what would be submitted, and stop.")]


def slurm(
    context: typer.Context,
    given: Overrides = None,
    profile: ProfileFile = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Run a command as a Slurm job, which requeues itself until it is done.

    Example: timbreworks launch slurm --profile v100.yaml -- train timbre --data sax --run-dir runs/sax
    """
    _launch("slurm", context, given or [], profile, dry_run, as_json)


def kubernetes(
    context: typer.Context,
    given: Overrides = None,
    profile: ProfileFile = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Run a command as a Kubernetes job. Give paths as the pods see them.

    Example: timbreworks launch kubernetes gpus=1 -- train timbre --data /data/sax --run-dir /data/runs/sax
    """
    _launch("kubernetes", context, given or [], profile, dry_run, as_json)


def _launch(
    scheduler: str, context: typer.Context, given: list[str], file: Path | None, dry_run: bool, as_json: bool
) -> None:
    changes = list(itertools.takewhile(lambda word: "=" in word, given))
    words = given[len(changes) :]
    words = words[1:] if words and Path(words[0]).name == "timbreworks" else words
    with command(as_json or "--json" in words) as outcome:
        from cluster.jobs import submission
        from cluster.jobs.following import SCHEDULERS
        from cluster.jobs.profiles import PROFILES
        from timbreworks.settings import parse_words

        profile = PROFILES[scheduler].combine(file, parse_words(changes))
        name, options = _parsed(context, words)
        if not (dry_run or options["print_config"]):
            SCHEDULERS[scheduler].check_present()
        work = _work(name, options, profile)
        if options["print_config"]:
            return outcome.show_config(work.config)
        if dry_run:
            text = submission.dry_run(work, profile)
            return outcome.show({"script" if scheduler == "slurm" else "manifests": text}, text.rstrip())
        launched, folder = submission.launch(work, profile), str(work.run.path)
        job = launched.job
        report = {"run_dir": folder, "status": launched.state, "submitted": launched.is_new}
        if job and launched.is_new:
            size = work.size
            news = f"Submitted {job.label}: nodes={size.nodes} gpus={size.gpus} cpus={size.cpus}."
        else:
            news = f"{folder} is already {launched.state}" + (f", as {job.label}." if job else ".")
        outcome.show(
            report | {"job": job and job.name, "job_id": job and job.id},
            news,
            f"Follow it with: timbreworks runs show {shlex.quote(folder)}",
        )


def _parsed(context: typer.Context, words: list[str]) -> tuple[str, dict[str, Any]]:
    """The name of the command and its options, by that command's own parser."""
    chosen: Any = context.find_root().command
    depth = 2 if words[:1] in (["train"], ["data"]) else 1
    for word in words[:depth]:
        chosen = chosen and chosen.get_command(context, word)
    can_launch = words[:1] in (["train"], ["sweep"]) or words[:2] == ["data", "prepare"]
    if not can_launch or len(words) < depth or not chosen:
        raise InputError(
            "Give the job after --: train classifier, train timbre, train translator, sweep or data prepare."
        )
    try:
        return words[depth - 1], chosen.make_context(" ".join(words[:depth]), words[depth:]).params
    except typer.Exit:  # it has printed its help
        raise SystemExit(0) from None
    except Exception as error:
        if not hasattr(error, "format_message"):
            raise
        raise InputError(f"{' '.join(words[:depth])}: {error.format_message()}") from None


def _work(name: str, options: dict[str, Any], profile: "Profile") -> "Workload":
    from timbreworks.runs.folder import RunFolder

    if options.get("address"):
        raise InputError("The job starts a Ray cluster of its own. Leave --address out.")
    config = [Path(file) for file in options["config"] or ()]
    if "output" in options:
        from cluster.jobs.preparation_work import PreparationWorkload
        from datamodules.preparation import PREPARE

        sources, changes = split_arguments(list(options["given"] or ()), "layout")
        expect(sources, "the corpus's folder", 1, 1)
        output = str(required(options["output"], "-o DATASET"))
        return PreparationWorkload(
            PREPARE.resolve(None, config, changes), sources[0], output, options["layout"], profile
        )
    run = RunFolder(os.path.abspath(required(options["run_dir"], "--run-dir")))  # noqa: PTH100, it drops ..
    given, data, preset = list(options["given"] or ()), options["data"], options["preset"]
    if name == "sweep":
        from sweeps.launching import SweepWorkload
        from timbreworks_cli.sweep_command import resolved_study

        return SweepWorkload(
            resolved_study(given, options["study"], data, run.path, preset, config), run, profile
        )
    from cluster.jobs.training_work import TrainingWorkload
    from timbreworks_cli.train_commands import resolved_settings

    settings = resolved_settings(name, given, preset, config)
    return TrainingWorkload(
        name, settings, required(data, "--data"), run, profile, options.get("all_folds", False)
    )
