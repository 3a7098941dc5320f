"""A sweep's two tabs: its front and its trials, and what its search has learnt."""

from collections import defaultdict
from itertools import accumulate
from typing import Any

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.figures import (
    COLOURS,
    GREY,
    Figure,
    front_figure,
    parallel_figure,
    pickable,
    plain_text,
    time_unit,
)
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.players import player_data
from timbreworks.dashboard.rendering import figure
from timbreworks.runs.commands import trial_command
from timbreworks.runs.comparison import Contents
from timbreworks.runs.media import held_out_sample_set, media_sample_sets, trial_sample_set
from timbreworks.runs.stored import as_text, number
from timbreworks.runs.trials import (
    StoredTrial,
    pareto_front,
    ranked,
    stored_held_out,
    stored_importance,
    stored_trials,
    sweep_axes,
)

_STATUS_COLOURS = {"finished": COLOURS[0], "failed": COLOURS[5], "running": COLOURS[2]}
_LEGEND = {"showlegend": True, "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}}


def overview(catalogue: Catalogue, links: Links, entry: Entry, contents: Contents) -> dict[str, Any]:
    values, axes = _trials(catalogue, links, entry, contents), sweep_axes(entry.run)
    front = pareto_front(values["trials"], axes)
    return values | {
        "front": {trial.number for trial in front},
        "scores": [name for name in axes if name != "score"],
        "importance": stored_importance(entry.run),
        "figures": {
            "front": front_figure(values["trials"], front, axes),
            "parallel": parallel_figure(values["trials"], values["keys"], values["on_log_axes"]),
        },
    }


def search(catalogue: Catalogue, links: Links, entry: Entry, contents: Contents) -> dict[str, Any]:
    values, held_out = _trials(catalogue, links, entry, contents), stored_held_out(entry.run)
    trials = sorted(values["trials"], key=lambda trial: trial.number)
    if held_out and (sample_set := held_out_sample_set(entry.run)):
        values["sample_sets"].append(player_data(links, entry, sample_set))
        values["held_out_set"] = sample_set.name
    by_cause = defaultdict(list)
    for trial in trials:
        if trial.cause:
            by_cause[trial.cause].append(trial)
    shares = stored_importance(entry.run)
    keys = sorted(values["keys"], key=lambda key: -shares.get(key, 0))
    return values | {
        "progress": _best_so_far(trials),
        "by_setting": {
            key: found for key in keys if (found := _score_against(trials, key, key in values["on_log_axes"]))
        },
        "schedule": _schedule(trials),
        "held_out": held_out,
        "failures": sorted(by_cause.items(), key=lambda group: -len(group[1])),
    }


def _trials(catalogue: Catalogue, links: Links, entry: Entry, contents: Contents) -> dict[str, Any]:
    run, settings = entry.run, contents.settings
    trials = ranked(stored_trials(run))
    keys = [key.removeprefix("space.") for key in settings if key.startswith("space.")]
    trial_runs = {inner.run.path.parent: links.run(inner) for inner in catalogue.inside(entry)}
    sample_sets = [
        player_data(links, entry, trial_sample_set(run, settings, trial))
        | {
            "facts": [
                ("status", trial.status),
                *((name, figure(value)) for name, value in (trial.scores | trial.settings).items()),
            ],
            "error": trial.error,
            "command": trial_command(run, settings, trial),
            "page": trial_runs.get(trial.folder),
        }
        for trial in trials
    ]
    return {
        "trials": trials,
        "keys": keys,
        "on_log_axes": {key for key in keys if "loguniform" in as_text(settings[f"space.{key}"])},
        "sample_sets": sample_sets + [player_data(links, entry, found) for found in media_sample_sets(run)],
        "lacks_inputs": any(
            not output.sources for found in contents.sample_sets[:1] for output in found.outputs
        ),
    }


def _best_so_far(trials: list[StoredTrial]) -> Figure:
    """Pruned and failed trials have no point, and their seconds count all the same."""
    in_order = sorted(trials, key=lambda trial: (trial.ended is None, trial.ended or 0, trial.number))
    unit, seconds = time_unit(sum(trial.seconds for trial in trials))
    spent = list(accumulate(trial.seconds / seconds for trial in in_order))
    scored = [(t, x, t.score) for t, x in zip(in_order, spent, strict=True) if t.score is not None]
    best = list(accumulate((score for _, _, score in scored), max))
    line: dict[str, Any] = {
        "x": [x for _, x, _ in scored] + spent[-1:],
        "y": best + best[-1:],
        "name": "Best so far",
    }
    line |= {"mode": "lines", "line": {"color": COLOURS[1], "shape": "hv"}, "hoverinfo": "skip"}
    points = pickable(scored, name="Finished", mode="markers", marker={"color": COLOURS[0], "size": 8})
    across = {"title": {"text": f"compute, in {unit} of all trials"}, "rangemode": "tozero"}
    return {
        "data": [line, points],
        "layout": {"xaxis": across, "yaxis": {"title": {"text": "score"}}} | _LEGEND,
    }


def _score_against(trials: list[StoredTrial], key: str, is_log: bool) -> Figure | None:
    placed = [t for t in trials if key in t.settings and "score" in t.scores and t.status != "failed"]
    if not placed:
        return None
    is_numeric = all(
        type(t.settings[key]) in (int, float) and number(t.settings[key]) is not None for t in placed
    )

    def trace(is_finished: bool, **marker: Any) -> dict[str, Any]:
        points = [
            (t, t.settings[key] if is_numeric else plain_text(figure(t.settings[key])), t.scores["score"])
            for t in placed
            if (t.score is not None) == is_finished
        ]
        return pickable(points, mode="markers", marker=marker | {"size": 8})

    across = {"type": ("log" if is_log else "linear") if is_numeric else "category", "exponentformat": "e"}
    traces = [trace(False, color=GREY, symbol="circle-open"), trace(True, color=COLOURS[0])]
    return {"data": traces, "layout": {"xaxis": across, "yaxis": {"title": {"text": "score"}}}}


def _schedule(trials: list[StoredTrial]) -> Figure | None:
    """A bar for each trial's last attempt. Trials that overlap on a node take further lanes."""
    timed = sorted(((t.started, t) for t in trials if t.started), key=lambda pair: pair[0])
    if not timed:
        return None
    origin, latest = timed[0][0], max(t.ended or start + t.seconds for start, t in timed)
    unit, seconds = time_unit(latest - origin)
    lanes: dict[str, list[float]] = defaultdict(list)  # by node, when each lane is free again
    spans = []
    for start, trial in timed:
        node, end = trial.node or "unknown", max(trial.ended or latest, start)
        lane = next((at for at, free in enumerate(lanes[node]) if free <= start), len(lanes[node]))
        lanes[node][lane : lane + 1] = [end]
        spans.append((trial, node, lane, (start - origin) / seconds, (end - start) / seconds))
    nodes = sorted(lanes)
    firsts = dict(
        zip(nodes, accumulate((len(lanes[node]) + 0.5 for node in nodes), initial=0.0), strict=False)
    )
    traces = []
    for status in dict.fromkeys(trial.status for trial, *_ in spans):
        own = [span for span in spans if span[0].status == status]
        bars = pickable([(trial, length, firsts[node] + lane) for trial, node, lane, _, length in own])
        bars |= {"type": "bar", "orientation": "h", "base": [span[3] for span in own], "width": 0.8}
        marker = {"color": _STATUS_COLOURS.get(status, GREY)}
        traces.append(bars | {"name": plain_text(status), "marker": marker, "textposition": "none"})
    middles = [firsts[node] + (len(lanes[node]) - 1) / 2 for node in nodes]
    down = {"tickvals": middles, "ticktext": list(map(plain_text, nodes)), "autorange": "reversed"}
    layout = {"xaxis": {"title": {"text": unit}}, "yaxis": down | {"showgrid": False}, "barmode": "overlay"}
    return {"data": traces, "layout": layout | _LEGEND, "lanes": sum(map(len, lanes.values()))}
