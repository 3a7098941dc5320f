"""The dashboard as files that open from disk."""

import hashlib
import os
import shutil
from collections import defaultdict
from pathlib import Path

from timbreworks.dashboard.catalogue import Catalogue, Entry
from timbreworks.dashboard.links import Links, assets
from timbreworks.dashboard.listening.results import TABLES, list_page, results_page, write_results
from timbreworks.dashboard.listening.storage import ListeningTests
from timbreworks.dashboard.pages import MAX_COMPARED, Pages
from timbreworks.dashboard.spectrograms import spectrogram_png
from timbreworks.errors import InputError
from timbreworks.files import write_bytes, write_text
from timbreworks.progress import Progress
from timbreworks.runs.lock import check_ours_or_empty
from timbreworks.runs.status import Status
from timbreworks.runs.stored import is_inside

_MARKER, _FILES = ".timbreworks-export", "files"


class _FileLinks(Links):
    """Remembers what the pages have pointed to, which is all that gets copied."""

    is_served = False
    runs = "index.html"
    tests = "tests.html"

    def __init__(self) -> None:
        self.copies: dict[str, Path] = {}
        self.spectrograms: dict[str, Path] = {}

    def asset(self, name: str) -> str:
        return f"{_FILES}/{name}"

    def run(self, entry: Entry) -> str:
        return f"run-{entry.id}.html"

    def file(self, entry: Entry, path: Path) -> str:
        return self._noted(self.copies, entry, path, path.suffix.lower())

    def spectrogram(self, entry: Entry, path: Path) -> str:
        return self._noted(self.spectrograms, entry, path, ".png")

    def test(self, test_id: str) -> str:
        return f"test-{test_id}.html"

    def table(self, test_id: str, name: str) -> str:
        return f"{_FILES}/{test_id}-{name}.csv"

    @staticmethod
    def _noted(wanted: dict[str, Path], entry: Entry, path: Path, suffix: str) -> str:
        name = f"{_FILES}/{hashlib.sha256(os.fsencode(path)).hexdigest()[:20]}{suffix}"
        if name not in wanted and is_inside(entry.run, path):
            wanted[name] = path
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
            write_bytes(folder / links.run(entry), pages.run(entry))
            progress.advance()
    comparisons = []
    for place, (kind, latest) in enumerate(_latest_by_kind(catalogue, entries).items(), 1):
        comparisons.append((kind, name := f"compare-{place}.html"))
        write_bytes(folder / name, pages.compare(latest))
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
    for pattern in ("index", "tests", "run-*", "compare-*", "test-*"):
        for page in folder.glob(f"{pattern}.html"):
            page.unlink()
    shutil.rmtree(folder / _FILES, ignore_errors=True)
    (folder / _FILES).mkdir(exist_ok=True)


def _latest_by_kind(catalogue: Catalogue, entries: list[Entry]) -> dict[str, list[Entry]]:
    kinds = defaultdict(list)
    dated = [
        (s.updated, s.kind, entry) for entry, _, s in catalogue.overview(entries) if s.kind and s.updated
    ]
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
    copies = links.copies | {links.asset(name): path for name, path in assets().items()}
    with Progress("Audio and pictures", len(copies) + len(links.spectrograms)) as progress:
        for name, path in copies.items():
            shutil.copyfile(path, folder / name)
            progress.advance()
        for name, path in links.spectrograms.items():
            (folder / name).write_bytes(spectrogram_png(path))
            progress.advance()
