"""All that is known of a run, and how several runs differ. The terminal and the dashboard show the same."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from timbreworks.errors import InputError
from timbreworks.runs.curves import Curves, in_reading_order, read_curves
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.media import SampleSet, sample_sets_of
from timbreworks.runs.status import Status
from timbreworks.runs.stored import as_text, stored_settings
from timbreworks.runs.summary import Summary, summarise


@dataclass
class Contents:
    run: RunFolder
    status: Status
    summary: Summary
    settings: dict[str, Any] = field(default_factory=dict)
    curves: Curves = field(default_factory=Curves)
    sample_sets: list[SampleSet] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def read_contents(
    run: RunFolder, status: Status, most_sample_sets: int | None = None, may_sample: bool = False
) -> Contents:
    """Whatever can be read. Of a run with no readable record that is nothing: its files may mean anything."""
    contents = Contents(run, status, summarise(run))
    problems = [contents.summary.problem]
    if contents.summary.kind:
        try:
            contents.curves = read_curves(run, may_sample)
            contents.settings = stored_settings(run)
            contents.sample_sets = sample_sets_of(
                run, contents.summary.kind, contents.settings, most_sample_sets
            )
        except (InputError, OSError) as error:
            problems.append(str(error))
    if count := contents.curves.damaged_lines:
        problems.append(f"{run.metrics.path} has damaged lines, which are left out: {count:,}.")
    contents.problems = [problem for problem in dict.fromkeys(problems) if problem]
    return contents


def differing_settings(runs: Sequence[Contents]) -> dict[str, list[str | None]]:
    """None where a run has no such setting. A run with no settings at all makes none differ."""
    differing = {}
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        values = [as_text(run.settings[key]) if key in run.settings else None for run in runs]
        if len({value for value, run in zip(values, runs, strict=True) if run.settings}) > 1:
            differing[key] = values
    return differing


def latest_metrics(runs: Sequence[Contents]) -> dict[str, list[float | None]]:
    """A sweep's rows are its trials, so it gives those of the best one."""
    latest = [
        _at_best_trial(run.curves) if run.summary.kind == "sweep" else _at_end(run.curves) for run in runs
    ]
    names = in_reading_order(dict.fromkeys(name for metrics in latest for name in metrics))
    return {name: [metrics.get(name) for metrics in latest] for name in names}


def _at_end(curves: Curves) -> dict[str, float]:
    return {name: curve.latest for name, curve in curves.by_name.items() if curve.latest is not None}


def _at_best_trial(curves: Curves) -> dict[str, float]:
    by_trial = {name: dict(curve.points().T.tolist()) for name, curve in curves.by_name.items()}
    if not (scores := by_trial.get("score")):
        return {}
    best = max(scores, key=scores.__getitem__)
    return {name: values[best] for name, values in by_trial.items() if best in values}
