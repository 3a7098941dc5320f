"""What a run folder has to show, in plain values. A `Mirror` sends one source to one wandb run."""

import hashlib
import heapq
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import number
from timbreworks.runs.system import MEASURES, system_files, system_rows
from timbreworks.tables import read_table
from timbreworks.text_files import read_json, read_text

# Beside plain values: a Path to a sound or a picture, a LazyImage or a Table.
Values = dict[str, Any]
# The names for which wandb has panels of its own. Each rank has one GPU.
_SYSTEM_NAMES = {
    "cpu_percent": "cpu",
    "memory_mb": "proc.memory.rssMB",
    "node_memory_percent": "memory_percent",
    "gpu_percent": "gpu.{rank}.gpu",
    "gpu_memory_mb": "gpu.{rank}.memoryAllocatedBytes",
}


class Tail:
    """Follows a file of JSON lines while another process writes it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset, self._last_line = 0, b""

    def new_rows(self) -> Iterator[dict[str, Any]]:
        """Those since the last call, or all of them where a resumed run has rewound the file."""
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self._offset - len(self._last_line))
            if file.read(len(self._last_line)) != self._last_line:
                self._offset, self._last_line = file.seek(0), b""
            for line in file:
                if not line.endswith(b"\n"):  # it is still being written
                    return
                self._offset, self._last_line = self._offset + len(line), line
                try:
                    yield json.loads(line)
                except ValueError:  # torn by a kill or a full disk
                    continue


@dataclass(frozen=True)
class LazyImage:
    """A picture that the folder lacks. Drawing loads torch and matplotlib, so it waits until it is sent."""

    draw: Callable[[Path], None]


@dataclass(frozen=True)
class Table:
    rows: list[Values]


class Source:
    """A training run. Other kinds change what differs."""

    leads_group = False

    def __init__(self, run: RunFolder) -> None:
        self.run, self.folder = run, run.path
        self._tail = Tail(run.metrics.path)

    def has_begun(self) -> bool:
        return self.run.config_file.exists()

    def record(self) -> Values:
        return self.run.record()

    def has_ended(self) -> bool:
        """Asked only of a group's members, whose wandb runs end before the job does."""
        return False

    def fingerprint(self) -> str:
        """Changes whenever there is more to send."""
        files = [self.run.metrics.path, *sorted(self.run.media.glob("*.png"))]
        sizes = {file.name: file.stat().st_size for file in files if file.exists()}
        return hashlib.sha256(json.dumps([self.record(), sizes]).encode()).hexdigest()

    def job_type(self) -> str:
        return self.record()["kind"]

    def settings(self) -> Values:
        record = self.record()
        return job_settings(self.run.config_file) | {name: record.get(name) for name in ("command", "commit")}

    def rows(self, first_step: int) -> Iterator[tuple[int, Values]]:
        """Steps in order, with their values. A step may come again, where a killed run has retaken it."""
        for row in self._tail.new_rows():
            if (step := row.pop("step")) >= first_step:
                files = sorted((self.run.media / f"step-{step:09d}").glob("*.wav"))
                yield step, row | sounds({file.stem: file for file in files})

    def rewind(self) -> None:
        self._tail = Tail(self.run.metrics.path)

    def console(self, offsets: dict[str, int]) -> Iterator[str]:
        """The log's lines after its offset, which moves on."""
        for line in _lines_after(self.run.log_file, offsets):
            yield line.decode("utf-8", "replace")

    def system(self, offsets: dict[str, int]) -> Iterator[tuple[float, dict[str, float]]]:
        """All ranks' samples after their offsets, which move on, in the order of their times."""
        ranks = (system_rows(_lines_after(file, offsets)) for file in system_files(self.run))
        for row in heapq.merge(*ranks, key=lambda row: row["time"]):
            if values := _system_values(row):
                yield row["time"], values

    def summary(self) -> Values:
        record = self.record()
        result = record.get("result") if record["status"] == "finished" else None
        return {"status": record["status"], "error": record.get("error"), **(result or {})}

    def media(self) -> Values:
        """Pictures, sounds and tables that belong to no step."""
        found: Values = {file.stem: file for file in sorted(self.run.media.glob("*.png"))}
        if (counts := self.run.media / "validation-confusion.json").exists():
            found["validation_confusion"] = LazyImage(partial(_draw_confusion, counts))
        return found

    def model(self) -> Path | None:
        """An unfinished run may still hold the model of its shorter form."""
        is_current = self.record()["status"] == "finished" and self.run.model_file.exists()
        return self.run.model_file if is_current else None

    def members(self) -> Iterable[tuple[str, "Source"]]:
        """The other runs of its group, by name."""
        return ()


class CrossValidation(Source):
    leads_group = True

    def media(self) -> Values:
        if not (file := self.folder / "folds.csv").exists():
            return super().media()
        columns = ("fold", "accuracy", "items")
        rows = read_table(file, dict.fromkeys(columns, ()), columns)
        return super().media() | {"folds": Table([{c: row.number(c) for c in columns} for row in rows])}

    def members(self) -> Iterable[tuple[str, Source]]:
        return [(folder.name, _Fold(RunFolder(folder))) for folder in sorted(self.folder.glob("fold-*/"))]


class _Fold(Source):
    def has_ended(self) -> bool:
        return self.record()["status"] == "finished" and (self.run.media / "confusion.png").exists()


def _lines_after(path: Path, offsets: dict[str, int]) -> Iterator[bytes]:
    if not path.exists():
        return
    with path.open("rb") as file:
        if offsets.setdefault(path.name, 0) > path.stat().st_size:  # it was deleted, and has begun again
            offsets[path.name] = 0
        file.seek(offsets[path.name])
        for line in file:
            if not line.endswith(b"\n"):
                return
            offsets[path.name] += len(line)
            yield line


def _system_values(row: Values) -> dict[str, float]:
    """wandb draws the values of one name as one panel, with a line for each label after `/l:`."""
    values, rank = {}, row["rank"]
    for measure in MEASURES:
        if (value := number(row.get(measure))) is not None:
            name = _SYSTEM_NAMES.get(measure, measure).format(rank=rank)
            label = f"/l:rank-{rank}" if rank and not name.startswith("gpu.") else ""
            values[name + label] = value * 1e6 if name.endswith("Bytes") else value
    return values


def job_settings(config_file: Path) -> Values:
    """Without wandb's own, which for a finished run or a trial are not the ones in force."""
    settings = yaml.safe_load(read_text(config_file))
    for section in (settings, settings.get("base", {})):
        section.pop("wandb", None)
    return settings


def sounds(files: Mapping[str, Path]) -> Values:
    """A player for each, and one picture of them all."""
    players: Values = {f"audio/{name}": file for name, file in files.items()}
    return players | {"spectrograms": LazyImage(partial(_draw_spectrograms, files))} if files else {}


def _draw_spectrograms(files: Mapping[str, Path], picture: Path) -> None:
    import soundfile

    from timbreworks.audio.clip import Clip
    from timbreworks.plots import draw_spectrograms

    # Not `read_clip`, which refuses silence: a young model may make nothing else.
    read = {name: soundfile.read(file, dtype="float32") for name, file in files.items()}
    draw_spectrograms(picture, [(name, Clip(samples, rate, "")) for name, (samples, rate) in read.items()])


def _draw_confusion(file: Path, picture: Path) -> None:
    import numpy as np

    from timbreworks.plots import draw_confusion

    found = read_json(file)
    counts = np.zeros((len(found["classes"]),) * 2, dtype=int)
    for true, predicted, count in found["counts"]:
        counts[true, predicted] = count
    title = f"{counts.trace() / counts.sum():.1%} of {counts.sum()} validation clips, at step {found['step']}"
    draw_confusion(picture, found["classes"], counts, title)
