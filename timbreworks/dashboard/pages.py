"""The pages about runs, the same for the server and for an export."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.figures import COLOURS, curves_figure, front_figure, parallel_figure
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.players import comparison_data, player_data
from timbreworks.dashboard.rendering import figure, render
from timbreworks.errors import InputError
from timbreworks.runs.commands import repeat_command, trial_command
from timbreworks.runs.comparison import Contents, differing_settings, latest_metrics
from timbreworks.runs.curves import in_reading_order
from timbreworks.runs.logs import tail
from timbreworks.runs.media import media_sample_sets, trial_sample_set
from timbreworks.runs.stored import as_text, is_inside
from timbreworks.runs.trials import front_axes, pareto_front, ranked, stored_importance, stored_trials

MAX_COMPARED = len(COLOURS)
_LOG_LINES = 200
_UNDER_WAY = ("new", "queued", "running", "unknown")
# What a file of the right syntax and the wrong shape can raise.
_DAMAGE = (InputError, OSError, LookupError, TypeError, ValueError, AttributeError)


class Pages:
    def __init__(self, catalogue: Catalogue, links: Links) -> None:
        self._catalogue, self._links = catalogue, links

    def runs(self, comparisons: Sequence[tuple[str, str]] = ()) -> bytes:
        """`comparisons` are names and addresses, for an export, where none can be made on demand."""
        rows = self._catalogue.overview(self._catalogue.entries())
        rows.sort(key=lambda row: row[2].updated.timestamp() if row[2].updated else 0, reverse=True)
        root, now = self._catalogue.root, datetime.now(UTC)
        return render("runs", self._links, rows=rows, root=root, now=now, comparisons=comparisons)

    def run(self, entry: Entry) -> bytes:
        (contents,) = self._catalogue.contents([entry])
        values = {"entry": entry, "contents": contents, "is_live": contents.status.state in _UNDER_WAY}
        parts = [self._curves_and_audio, self._record, self._files] if contents.summary.kind else []
        is_sweep = contents.summary.kind == "sweep" and bool(contents.settings)
        for part in [*parts, self._sweep] if is_sweep else parts:
            try:
                values |= part(entry, contents)
            except _DAMAGE as error:
                cause = f"{entry.run.path} has a damaged or half-written file."
                contents.problems.append(str(error) if isinstance(error, InputError) else cause)
        return render("sweep" if "trials" in values else "run", self._links, **values)

    def compare(self, entries: list[Entry]) -> bytes:
        if len(entries) > MAX_COMPARED:
            raise InputError(
                f"At most {MAX_COMPARED} runs fit here. Tick fewer, or use timbreworks runs compare."
            )
        runs = self._catalogue.contents(entries)
        return render(
            "compare",
            self._links,
            runs=list(zip(entries, runs, COLOURS, strict=False)),
            is_live=any(run.status.state in _UNDER_WAY for run in runs),
            settings=differing_settings(runs),
            metrics=latest_metrics(runs),
            curves=_curves(entries, runs),
            sample_sets=comparison_data(
                self._links, [(e, run.sample_sets) for e, run in zip(entries, runs, strict=True)]
            ),
        )

    def _curves_and_audio(self, entry: Entry, contents: Contents) -> dict[str, Any]:
        sample_sets = contents.sample_sets if contents.summary.kind != "sweep" else []
        return {
            "curves": _curves([entry], [contents]),
            "sample_sets": [player_data(self._links, entry, sample_set) for sample_set in sample_sets],
        }

    def _record(self, entry: Entry, contents: Contents) -> dict[str, Any]:
        record = entry.run.record()
        origin = {"started as": shlex.join(record.get("command", ())), "commit": record.get("commit")}
        origin |= {"created": record.get("created"), **record.get("versions", {})}
        return {"command": repeat_command(entry.run), "origin": {k: v for k, v in origin.items() if v}}

    def _files(self, entry: Entry, contents: Contents) -> dict[str, Any]:
        run, logs = entry.run, {}
        for path in reversed(run.log_files()):
            with suppress(OSError):
                if is_inside(run, path):
                    logs[str(path.relative_to(run.path))] = tail(path, _LOG_LINES)
        pictures = [
            path for path in sorted(run.media.glob("*.png")) if path.name not in ("front.png", "best.png")
        ]
        inside = [inner for inner in self._catalogue.inside(entry) if inner.run.path.parent == run.path]
        return {
            "logs": logs,
            "pictures": [path for path in pictures if is_inside(run, path)],
            "inside": self._catalogue.overview(inside),
        }

    def _sweep(self, entry: Entry, contents: Contents) -> dict[str, Any]:
        run, settings = entry.run, contents.settings
        trials, axes = ranked(stored_trials(run)), front_axes(settings["task"])
        front = pareto_front(trials, axes)
        keys = [key.removeprefix("space.") for key in settings if key.startswith("space.")]
        on_log_axes = {key for key in keys if "loguniform" in as_text(settings[f"space.{key}"])}
        trial_runs = {
            inner.run.path.parent: self._links.run(inner) for inner in self._catalogue.inside(entry)
        }
        sample_sets = [
            player_data(self._links, entry, trial_sample_set(run, settings, trial))
            | {
                "facts": [
                    ("status", trial.status),
                    *((k, figure(v)) for k, v in (trial.scores | trial.settings).items()),
                ],
                "error": trial.error,
                "command": trial_command(run, settings, trial),
                "page": trial_runs.get(trial.folder),
            }
            for trial in trials
        ]
        return {
            "trials": trials,
            "sample_sets": sample_sets
            + [player_data(self._links, entry, sample_set) for sample_set in media_sample_sets(run)],
            "front": {trial.number for trial in front},
            "keys": keys,
            "scores": [name for name in axes if name != "score"],
            "importance": stored_importance(run),
            "lacks_inputs": any(
                not output.sources for sample_set in contents.sample_sets[:1] for output in sample_set.outputs
            ),
            "figures": {
                "front": front_figure(trials, front, axes),
                "parallel": parallel_figure(trials, keys, on_log_axes),
            },
        }


def _curves(entries: list[Entry], runs: list[Contents]) -> dict[str, dict[str, Any]]:
    """By metric: its figure, and each run's curve."""
    x_title = "trial" if all(run.summary.kind == "sweep" for run in runs) else "step"
    found = {}
    for name in in_reading_order(dict.fromkeys(name for run in runs for name in run.curves.by_name)):
        curves = [run.curves.by_name.get(name) for run in runs]
        named = [(entry.name, curve) for entry, curve in zip(entries, curves, strict=True)]
        found[name] = {"figure": curves_figure(named, x_title), "curves": list(filter(None, curves))}
    found.pop("val_items", None)  # a count that never changes
    return found
