"""The pages about runs and datasets, the same for the server and for an export."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from jinja2 import UndefinedError

from timbreworks.dashboard.catalogue import Catalogue, Entry, NotFound
from timbreworks.dashboard.datasets import StoredDataset
from timbreworks.dashboard.figures import COLOURS, colour_of
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.listing import RunList
from timbreworks.dashboard.players import comparison_data, player_data
from timbreworks.dashboard.rendering import render
from timbreworks.dashboard.series import chart_series
from timbreworks.dashboard.views import predictions, sweep
from timbreworks.dashboard.views.data import data
from timbreworks.dashboard.views.system import system
from timbreworks.dashboard.views.timeline import timeline
from timbreworks.errors import InputError
from timbreworks.runs.commands import repeat_command
from timbreworks.runs.comparison import Contents, differing_settings, latest_metrics
from timbreworks.runs.curves import in_reading_order, read_curves
from timbreworks.runs.logs import tail
from timbreworks.runs.stored import is_inside

Values = dict[str, Any]
MAX_COMPARED = 100
_LOG_LINES, _SEARCHED_LOG_LINES = 200, 2000
_UNDER_WAY = ("new", "queued", "running", "unknown")
# What a file of the right syntax and the wrong shape can raise.
_DAMAGE = (InputError, OSError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


class Pages:
    def __init__(self, catalogue: Catalogue, links: Links) -> None:
        self._catalogue, self._links = catalogue, links
        self._run_list = RunList(catalogue)

    def runs(self, comparisons: Sequence[tuple[str, str]] = ()) -> bytes:
        """`comparisons` are names and addresses, for an export, where none can be made on demand."""
        values = {"listing": self._run_list.current(), "root": self._catalogue.root, "most": MAX_COMPARED}
        values["colours"] = COLOURS
        return render("runs", self._links, comparisons=comparisons, **values)

    def run(self, entry: Entry, tab: str | None = None, find: str = "") -> bytes:
        """With no `tab`, its overview. `find` is looked for in its logs."""
        (contents,) = self._catalogue.contents([entry])
        if tab and tab not in self._tabs(entry, contents):
            raise NotFound("This run has no such tab, or has none yet.")
        return self._run_page(entry, contents, tab, find)

    def all_tabs(self, entry: Entry) -> dict[str | None, bytes]:
        with suppress(InputError):
            read_curves(entry.run)  # so that an export holds no sample
        (contents,) = self._catalogue.contents([entry])
        return {tab: self._run_page(entry, contents, tab) for tab in (None, *self._tabs(entry, contents))}

    def compare(self, entries: list[Entry]) -> bytes:
        is_many = len(entries) > len(COLOURS)
        runs = self._catalogue.contents(entries, 1 if is_many else None)
        return render(
            "compare",
            self._links,
            runs=[(entry, runs[place], colour_of(place)) for place, entry in enumerate(entries)],
            is_many=is_many,
            is_live=any(run.status.state in _UNDER_WAY for run in runs),
            settings=differing_settings(runs),
            metrics=latest_metrics(runs),
            curves=self._curves(entries, runs),
            sample_sets=comparison_data(
                self._links, [(e, run.sample_sets) for e, run in zip(entries, runs, strict=True)]
            ),
        )

    def datasets(self) -> bytes:
        rows = []
        for dataset, users in self._catalogue.datasets().items():
            problems: list[str] = []
            rows.append(
                (
                    dataset,
                    users,
                    _attempted(partial(_dataset_facts, dataset), dataset.path, problems),
                    problems,
                )
            )
        return render("datasets", self._links, rows=rows, root=self._catalogue.root)

    def dataset(self, dataset: StoredDataset) -> bytes:
        problems: list[str] = []
        values = _attempted(partial(data, self._links, dataset), dataset.path, problems)
        return render("dataset", self._links, **values | {"dataset": dataset, "problems": problems})

    def _tabs(self, entry: Entry, contents: Contents, find: str = "") -> dict[str, Callable[[], Values]]:
        """Those besides the overview. What is in the folder decides, so a user's own model has them too."""
        catalogue, links, run, kind = self._catalogue, self._links, entry.run, contents.summary.kind
        tabs: dict[str, Callable[[], Values]] = {}
        if kind == "sweep":
            tabs["search"] = partial(sweep.search, catalogue, links, entry, contents)
        if predictions.confusion_files(run):
            tabs["confusion"] = partial(predictions.confusion, catalogue, links, entry)
        if predictions.has_translations(contents.sample_sets):
            tabs["translations"] = partial(predictions.translations, links, entry, contents.sample_sets)
        if kind not in ("sweep", "cross-validation"):
            tabs["system"] = partial(system, run)
        tabs["timeline"] = partial(timeline, contents)
        tabs["log"] = lambda: {"logs": _logs(entry, _SEARCHED_LOG_LINES, find), "most": _SEARCHED_LOG_LINES}
        if dataset := catalogue.dataset_of(entry):
            tabs["data"] = partial(data, links, dataset)
        return tabs if kind else {}

    def _run_page(self, entry: Entry, contents: Contents, tab: str | None, find: str = "") -> bytes:
        tabs, problems = self._tabs(entry, contents, find), list(contents.problems)
        overview = (self._curves_and_audio, self._record, self._files) if tabs else ()
        parts = [tabs[tab]] if tab else [partial(part, entry, contents) for part in overview]
        if not tab and contents.summary.kind == "sweep" and contents.settings:
            parts.append(partial(sweep.overview, self._catalogue, self._links, entry, contents))
        values = {"entry": entry, "contents": contents, "is_live": contents.status.state in _UNDER_WAY}
        for part in parts:
            values |= _attempted(part, entry.run.path, problems)
        values |= {"problems": problems, "tabs": list(tabs), "tab": tab}
        try:
            return render(
                f"tab_{tab}" if tab else "sweep" if "trials" in values else "run", self._links, **values
            )
        except (*_DAMAGE, UndefinedError):
            problems.append(f"{entry.run.path} has a damaged or half-written file.")
            return render("frame", self._links, **values)

    def _curves_and_audio(self, entry: Entry, contents: Contents) -> Values:
        if contents.summary.kind == "sweep":
            return {}
        return {
            "curves": self._curves([entry], [contents]),
            "sample_sets": [player_data(self._links, entry, found) for found in contents.sample_sets],
        }

    def _curves(self, entries: list[Entry], runs: list[Contents]) -> Values:
        """A served page asks for each chart's points as it needs them. An exported one holds them."""
        charts: dict[str, Values] = {}
        for name in in_reading_order(dict.fromkeys(name for run in runs for name in run.curves.by_name)):
            charts[name] = {"curves": [curve for run in runs if (curve := run.curves.by_name.get(name))]}
            if not self._links.is_served:
                charts[name]["series"] = chart_series([run.run for run in runs], name, with_clock=True)
        charts.pop("val_items", None)  # a count that never changes
        lines = [{"id": e.id, "name": e.name, "colour": colour_of(place)} for place, e in enumerate(entries)]
        unit = "trial" if all(run.summary.kind == "sweep" for run in runs) else "step"
        return {
            "charts": charts,
            "lines": {"runs": lines, "unit": unit, "isSample": any(run.curves.is_sample for run in runs)},
        }

    def _record(self, entry: Entry, contents: Contents) -> Values:
        record = entry.run.record()
        origin = {"started as": shlex.join(record.get("command", ())), "commit": record.get("commit")}
        origin |= {"created": record.get("created"), **record.get("versions", {})}
        return {"command": repeat_command(entry.run), "origin": {k: v for k, v in origin.items() if v}}

    def _files(self, entry: Entry, contents: Contents) -> Values:
        run = entry.run
        pictures = [
            path for path in sorted(run.media.glob("*.png")) if path.name not in ("front.png", "best.png")
        ]
        inside = [inner for inner in self._catalogue.inside(entry) if inner.run.path.parent == run.path]
        return {
            "logs": _logs(entry, _LOG_LINES),
            "pictures": [path for path in pictures if is_inside(run, path)],
            "inside": self._catalogue.overview(inside),
        }


def check_comparable(entries: Sequence[object]) -> None:
    if len(entries) > MAX_COMPARED:
        raise InputError(f"At most {MAX_COMPARED} runs fit here. Tick fewer, or group them in the list.")


def _attempted(part: Callable[[], Values], folder: object, problems: list[str]) -> Values:
    try:
        return part()
    except _DAMAGE as error:
        problems.append(
            str(error) if isinstance(error, InputError) else f"{folder} has a damaged or half-written file."
        )
        return {}


def _logs(entry: Entry, lines: int, containing: str = "") -> dict[str, str]:
    logs = {}
    for path in reversed(entry.run.log_files()):
        with suppress(OSError):
            if is_inside(entry.run, path):
                logs[str(path.relative_to(entry.run.path))] = tail(path, lines, containing)
    return logs


def _dataset_facts(dataset: StoredDataset) -> Values:
    description = dataset.description()
    counts = {name: len(description[name]) for name in ("classes", "skipped")}
    return counts | {"clips": int(description["items"]), "layout": description["layout"]}
