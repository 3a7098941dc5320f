"""The dashboard as files that open from disk."""

import hashlib
import os
import shutil
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.datasets import StoredDataset, wav_bytes
from timbreworks.dashboard.links import Links, assets
from timbreworks.dashboard.listening.results import TABLES, list_page, results_page, write_results
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.dashboard.pages import MAX_COMPARED, Pages
from timbreworks.dashboard.spectrograms import PitchRole, pitch_svg, spectrogram_png
from timbreworks.errors import InputError
from timbreworks.files import write_bytes, write_text
from timbreworks.progress import Progress, log
from timbreworks.runs.lock import check_ours_or_empty
from timbreworks.runs.status import Status
from timbreworks.runs.stored import is_inside

_MARKER, _FILES = ".timbreworks-export", "files"


class _FileLinks(Links):
    """Remembers what the pages have pointed to, which is all that gets copied."""

    is_served = False
    runs = "index.html"
    datasets = "datasets.html"
    tests = "tests.html"

    def __init__(self) -> None:
        self.files: dict[str, Callable[[], bytes]] = {}

    def asset(self, name: str) -> str:
        return f"{_FILES}/{name}"

    def run_by_id(self, run_id: str, tab: str | None = None) -> str:
        return f"run-{run_id}.{tab}.html" if tab else f"run-{run_id}.html"

    def file(self, entry: Entry, path: Path) -> str:
        return self._of_run(entry, path, path.suffix.lower(), path.read_bytes)

    def spectrogram(self, entry: Entry, path: Path) -> str:
        return self._of_run(entry, path, ".png", partial(spectrogram_png, path))

    def pitch(self, entry: Entry, path: Path, role: PitchRole) -> str:
        return self._of_run(entry, path, f"-{role}.svg", partial(pitch_svg, path, role))

    def dataset(self, dataset: StoredDataset) -> str:
        return f"dataset-{dataset.id}.html"

    def clip(self, dataset: StoredDataset, key: int) -> str:
        self.files[name := f"{_FILES}/{dataset.id}-{key}.wav"] = lambda: wav_bytes(dataset.clip(key))
        return name

    def clip_spectrogram(self, dataset: StoredDataset, key: int) -> str:
        self.files[name := f"{_FILES}/{dataset.id}-{key}.png"] = lambda: spectrogram_png(dataset.clip(key))
        return name

    def test(self, test_id: str) -> str:
        return f"test-{test_id}.html"

    def table(self, test_id: str, name: str) -> str:
        return f"{_FILES}/{test_id}-{name}.csv"

    def _of_run(self, entry: Entry, path: Path, suffix: str, make: Callable[[], bytes]) -> str:
        name = f"{_FILES}/{hashlib.sha256(os.fsencode(path)).hexdigest()[:20]}{suffix}"
        if name not in self.files and is_inside(entry.run, path):
            self.files[name] = make
        return name


def export(catalogue: Catalogue, tests: ListeningTests, folder: Path) -> int:
    """Replaces an earlier export in the folder. Returns the number of runs."""
    if not (entries := catalogue.entries()):
        raise InputError(f"{catalogue.root} holds no runs, so there is nothing to export. Name their folder.")
    if any((parent / "run.json").exists() for parent in folder.resolve().parents):
        raise InputError(f"{folder} lies inside a run folder. Export to a folder outside it.")
    check_ours_or_empty(folder, _MARKER)
    _clear(folder)
    every = [one for entry in entries for one in (entry, *catalogue.inside(entry))]
    catalogue, links = _snapshot(catalogue, every), _FileLinks()
    pages = Pages(catalogue, links)
    with Progress("Pages", len(every)) as progress:
        for entry in every:
            for tab, page in pages.all_tabs(entry).items():
                write_bytes(folder / links.run(entry, tab), page)
            progress.advance()
    comparisons = []
    for place, (kind, latest) in enumerate(_latest_by_kind(catalogue, entries).items(), 1):
        comparisons.append((kind, name := f"compare-{place}.html"))
        write_bytes(folder / name, pages.compare(latest))
    for dataset in catalogue.datasets():
        write_bytes(folder / links.dataset(dataset), pages.dataset(dataset))
    write_bytes(folder / links.datasets, pages.datasets())
    _write_tests(tests, links, folder)
    _write_files(links, folder)
    write_bytes(folder / links.runs, pages.runs(comparisons))  # last, so a cut-off export has no way in
    return len(entries)


def _snapshot(catalogue: Catalogue, entries: list[Entry]) -> Catalogue:
    """All pages then agree, and a scheduler is asked once."""
    known = {entry.run.path: status for entry, status, _ in catalogue.overview(entries)}
    return Catalogue(catalogue.root, lambda runs: [known.get(run.path, Status("new")) for run in runs])


def _clear(folder: Path) -> None:
    """A run that has been deleted since must not be sent along."""
    write_text(folder / _MARKER, "Timbreworks replaces the pages and files/ here at each export.\n")
    for pattern in ("index", "tests", "datasets", "dataset-*", "run-*", "compare-*", "test-*"):
        for page in folder.glob(f"{pattern}.html"):
            page.unlink()
    shutil.rmtree(folder / _FILES, ignore_errors=True)
    (folder / _FILES).mkdir(exist_ok=True)


def _latest_by_kind(catalogue: Catalogue, entries: list[Entry]) -> dict[str, list[Entry]]:
    kinds = defaultdict(list)
    summaries = [(entry, row.summary) for entry, _, row in catalogue.overview(entries)]
    dated = [(s.updated, s.kind, entry) for entry, s in summaries if s.kind and s.updated]
    for _, kind, entry in sorted(dated, key=lambda row: row[0], reverse=True):
        kinds[kind].append(entry)
    return {kind: found[:MAX_COMPARED] for kind, found in kinds.items() if len(found) > 1}


def _write_tests(tests: ListeningTests, links: _FileLinks, folder: Path) -> None:
    write_bytes(folder / links.tests, list_page(tests, links))
    for test in tests.read_all()[0]:
        write_bytes(folder / links.test(test.id), results_page(test, links))
        for name in TABLES:
            write_results(folder / links.table(test.id, name), test, name)


def _write_files(links: _FileLinks, folder: Path) -> None:
    files = links.files | {links.asset(name): path.read_bytes for name, path in assets().items()}
    with Progress("Audio and pictures", len(files)) as progress:
        for name, make in files.items():
            try:
                (folder / name).write_bytes(make())
            except InputError as error:  # a damaged shard, of which the player speaks
                log.warning("%s", error)
            progress.advance()
