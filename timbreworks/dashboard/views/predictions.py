"""What a model gets wrong: confusion matrices with their clips, and translations by source and target."""

from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.datasets import StoredDataset
from timbreworks.dashboard.links import Links
from timbreworks.dashboard.players import clip_deck, player_data
from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.media import Output, SampleSet
from timbreworks.runs.stored import is_inside
from timbreworks.text_files import read_versioned

_FORMAT_VERSION = 1
_SUFFIX = "-confusion.json"
_MAX_CLASSES = 60  # in a matrix: those in the most mistakes
_EXPORTED_CELLS, _EXPORTED_CLIPS = 40, 2  # of a matrix, and of a cell


def confusion_files(run: RunFolder) -> list[Path]:
    return [path for path in sorted(run.media.glob(f"[!.]*{_SUFFIX}"), reverse=True) if is_inside(run, path)]


def confusion(catalogue: Catalogue, links: Links, entry: Entry) -> dict[str, Any]:
    dataset, matrices, sample_sets = _unchanged_dataset(catalogue, entry), [], []
    for path in confusion_files(entry.run):
        split, stored = path.name.removesuffix(_SUFFIX), read_versioned(path, _FORMAT_VERSION)
        classes, counts = stored["classes"], {(true, said): count for true, said, count in stored["counts"]}
        cells = sorted(
            counts, key=lambda cell: (cell[0] == cell[1], -counts[cell])
        )  # the worst mistake first
        names = {(true, said): f"{classes[true]} → {classes[said]} ({split})" for true, said in cells}
        clips = defaultdict(list)
        for clip in stored.get("clips", ()):
            clips[clip["true"], clip["predicted"]].append(clip)
        for place, cell in enumerate(cells):
            playable = (
                clips[cell] if links.is_served else clips[cell][: _EXPORTED_CLIPS * (place < _EXPORTED_CELLS)]
            )
            decks = [
                clip_deck(links, dataset, _key(clip), f"{clip['source']} · {clip['confidence']:.0%} sure")
                for clip in playable
                if dataset
            ]
            without_audio = [("clip", clip["source"]) for clip in clips[cell][len(decks) :]]
            facts = [
                ("true class", classes[cell[0]]),
                ("predicted class", classes[cell[1]]),
                ("clips", counts[cell]),
                *without_audio,
            ]
            sample_sets.append({"name": names[cell], "decks": decks, "facts": facts})
        totals = Counter[int]()
        for (true, _), count in counts.items():
            totals[true] += count
        involved = dict.fromkeys([*(place for cell in cells for place in cell), *range(len(classes))])
        matrices.append(
            {"split": split, "step": stored.get("step"), "classes": classes, "counts": counts, "names": names}
            | {
                "shown": sorted(list(involved)[:_MAX_CLASSES]),
                "totals": totals,
                "has_clips": "clips" in stored,
            }
            | {"accuracy": sum(counts.get((true, true), 0) for true in totals) / max(totals.total(), 1)}
        )
    return {"matrices": matrices, "sample_sets": sample_sets, "has_dataset": bool(dataset)}


def has_translations(sample_sets: list[SampleSet]) -> bool:
    return any(_target(output) for sample_set in sample_sets for output in sample_set.outputs)


def translations(links: Links, entry: Entry, sample_sets: list[SampleSet]) -> dict[str, Any]:
    """A deck for each source, whose tracks stand in the column of their target."""
    grids = []
    for sample_set in sample_sets:
        if not (
            targets := {output.name: target for output in sample_set.outputs if (target := _target(output))}
        ):
            continue
        outputs, columns = [o for o in sample_set.outputs if o.name in targets], sorted(set(targets.values()))
        grid = player_data(links, entry, SampleSet(sample_set.name, outputs))
        for source, *results in (deck["tracks"] for deck in grid["decks"]):
            source["column"] = 1
            for track in results:
                target = targets[track["label"]]
                track |= {"label": target, "column": 2 + columns.index(target)}
        grids.append(grid | {"columns": 1 + len(columns)})
    return {"sample_sets": grids}


def _target(output: Output) -> str | None:
    ending = output.name.removeprefix(output.sources[0].name) if output.sources else ""
    return "itself" if ending == "-again" else f"to {ending[4:]}" if ending.startswith("-to-") else None


def _key(clip: dict[str, Any]) -> int:
    """A part of a clip has its offset after the key."""
    return int(str(clip["key"]).partition("@")[0])


def _unchanged_dataset(catalogue: Catalogue, entry: Entry) -> StoredDataset | None:
    """In a dataset that has been prepared again, a key may mean another clip."""
    with suppress(InputError):
        dataset, fingerprint = catalogue.dataset_of(entry), entry.run.record().get("dataset_fingerprint")
        if dataset and dataset.description().get("fingerprint") == fingerprint:
            return dataset
    return None
