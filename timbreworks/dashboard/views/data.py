"""What is in a dataset: its classes, splits, lengths and skipped files, with clips to play."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from timbreworks.dashboard.datasets import StoredDataset
from timbreworks.dashboard.figures import COLOURS, Figure
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.players import clip_deck

_EXAMPLES = 6
_EXPORTED_EXAMPLES, _EXPORTED_CLASSES = 2, 50
_LISTED_FILES = 500
_BINS = 40
_SPLITS = ("train", "validation", "test")


def data(links: Links, dataset: StoredDataset) -> dict[str, Any]:
    description, census = dataset.description(), dataset.census()
    seconds, examples = np.asarray(census.seconds), _EXAMPLES if links.is_served else _EXPORTED_EXAMPLES

    def sample_set(name: str, places: Iterable[int]) -> dict[str, Any]:
        items = [(place, dataset.item(place, census)) for place in places]
        decks = [clip_deck(links, dataset, census.keys[place], str(item["source"])) for place, item in items]
        return {"name": name, "decks": decks}

    classes, sample_sets = [], list[dict[str, Any]]()
    for label in sorted(census.places_by_class, key=lambda label: (label is None, str(label))):
        places = np.asarray(census.places_by_class[label])
        row = {"name": "no class" if label is None else label, "clips": len(places)}
        row |= {"seconds": float(seconds[places].sum()), "splits": census.splits_by_class[label]}
        if links.is_served or len(sample_sets) < _EXPORTED_CLASSES:
            spread = np.unique(places[np.linspace(0, len(places) - 1, examples).astype(int)])
            sample_sets.append(sample_set("No class" if label is None else f"Class {label}", spread))
            row["sample_set"] = sample_sets[-1]["name"]
        classes.append(row)
    by_length = seconds.argsort(kind="stable")
    sample_sets += [
        sample_set("Shortest", by_length[:examples]),
        sample_set("Longest", by_length[::-1][:examples]),
    ]
    splits = sum(census.splits_by_class.values(), Counter[str]())
    order = sorted(
        splits, key=lambda name: (_SPLITS.index(name) if name in _SPLITS else len(_SPLITS), len(name), name)
    )
    return {
        "dataset": dataset,
        "description": description,
        "classes": classes,
        "splits": {name: splits[name] for name in order},
        "clips": len(seconds),
        "seconds": float(seconds.sum()),
        "sample_rates": [rate for rate, _ in census.sample_rates.most_common(4)],
        "lengths": _histogram(seconds),
        "extremes": [round(float(value), 2) for value in np.quantile(seconds, [0, 0.5, 1])],
        "file_lists": [
            (title, len(files), [(str(row["file"]), f"It {row['reason']}.") for row in files[:_LISTED_FILES]])
            for key, title in (("skipped", "Skipped files"), ("warnings", "Files used with a warning"))
            if (files := description.get(key))
        ],
        "sample_sets": sample_sets,
    }


def _histogram(seconds: np.ndarray) -> Figure:
    counts, edges = np.histogram(seconds, _BINS, (0, 1.01 * seconds.max()))
    bars = {"type": "bar", "x": ((edges[1:] + edges[:-1]) / 2).tolist(), "y": counts.tolist()}
    bars |= {"marker": {"color": COLOURS[0]}, "hovertemplate": "%{y:,} of about %{x:.3~g} s<extra></extra>"}
    upward = {"title": {"text": "clips"}, "exponentformat": "SI"}
    return {
        "data": [bars],
        "layout": {"xaxis": {"title": {"text": "seconds"}}, "yaxis": upward, "bargap": 0.1},
    }
