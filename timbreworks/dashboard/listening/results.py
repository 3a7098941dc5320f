"""Answers summed up, with 95% confidence intervals, and the pages that show them."""

import math
import statistics
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from timbreworks.dashboard.links import Links
from timbreworks.dashboard.listening.questions import questions_for
from timbreworks.dashboard.listening.storage import (
    LINE_UP,
    ORIGINAL,
    RATINGS,
    SCALE,
    ListeningTest,
    ListeningTests,
)
from timbreworks.dashboard.rendering import render
from timbreworks.tables import write_table

Row = dict[str, Any]
TABLES = ("summary", "answers")
_COLUMNS = {
    (RATINGS, "summary"): ("system", "question", "mean", "low", "high", "ratings", "listeners"),
    (RATINGS, "answers"): ("listener", "question", "time", "system", "clip", "quality", "match"),
    (LINE_UP, "summary"): ("system", "share", "low", "high", "chance", "picked", "offered"),
    (LINE_UP, "answers"): ("listener", "question", "time", "system", "clip", "is_original", "clips"),
}


def summary_of(study: str, answers: list[Row]) -> list[Row]:
    return _opinion_scores(answers) if study == RATINGS else _shares_picked(answers)


def write_results(path: Path, test: ListeningTest, table: str) -> None:
    rows = test.answers()[0]
    if table == "summary":
        rows = [
            {k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()}
            for row in summary_of(test.study, rows)
        ]
    elif test.study == LINE_UP:
        rows = [
            row | {"is_original": row["system"] == ORIGINAL, "clips": len(row["offered"])} for row in rows
        ]
    write_table(path, _COLUMNS[test.study, table], rows)


def _opinion_scores(answers: list[Row]) -> list[Row]:
    """One listener's ratings are not independent, so the interval is over the listeners' means.

    With a single listener it is over their ratings, and speaks for that listener alone.
    """
    rows = []
    for question in ("quality", "match"):
        ratings: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for answer in answers:
            if answer[question] is not None:
                ratings[answer["system"]][answer["listener"]].append(answer[question])
        found: list[Row] = []
        for system, by_listener in ratings.items():
            lists = list(by_listener.values())
            values = list(map(statistics.fmean, lists)) if len(lists) > 1 else lists[0]
            counts = {"ratings": sum(map(len, lists)), "listeners": len(lists)}
            found.append({"system": system, "question": question, **_mean_with_interval(values), **counts})
        rows += sorted(found, key=lambda row: -row["mean"])
    return rows


def _mean_with_interval(values: list[float]) -> Row:
    """Student's, cut to the scale. Values that are all alike give none: it would claim certainty."""
    from scipy.stats import t

    mean = statistics.fmean(values)
    if len(set(values)) < 2:
        return {"mean": mean, "low": None, "high": None}
    reach = float(t.ppf(0.975, len(values) - 1)) * statistics.stdev(values) / math.sqrt(len(values))
    return {"mean": mean, "low": max(mean - reach, SCALE[0]), "high": min(mean + reach, SCALE[-1])}


def _shares_picked(answers: list[Row]) -> list[Row]:
    """How often each system was taken for the original, with Wilson's interval, beside chance."""
    from scipy.stats import binomtest

    picked = Counter(answer["system"] for answer in answers)
    chances: dict[str, list[float]] = defaultdict(list)
    for answer in answers:
        for system, clips in Counter[str](answer["offered"]).items():
            chances[system].append(clips / len(answer["offered"]))
    rows = []
    for system, offers in chances.items():
        low, high = binomtest(picked[system], len(offers)).proportion_ci(method="wilson")
        share = {"share": picked[system] / len(offers), "low": float(low), "high": float(high)}
        counts = {"chance": statistics.fmean(offers), "picked": picked[system], "offered": len(offers)}
        rows.append({"system": system, **share, **counts})
    return sorted(rows, key=lambda row: (row["system"] != ORIGINAL, -row["share"]))


def list_page(tests: ListeningTests, links: Links) -> bytes:
    found, problems = tests.read_all()
    rows = [(test, test.answers()[0]) for test in found]
    return render("tests", links, rows=rows, problems=problems, folder=tests.folder)


def results_page(test: ListeningTest, links: Links, invitation: str | None = None) -> bytes:
    answers, problems = test.answers()
    return render(
        "test_results",
        links,
        test=test,
        invitation=invitation,
        questions=len(questions_for(test, "anyone")),
        answers=answers,
        problems=problems,
        summary=summary_of(test.study, answers),
    )
