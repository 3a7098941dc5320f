"""A trial's record, in its folder under trials/. The records are a sweep's only state."""

import operator
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from timbreworks.errors import InputError
from timbreworks.files import write_json
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import number
from timbreworks.settings import read_yaml
from timbreworks.tables import read_table
from timbreworks.text_files import read_versioned

FORMAT_VERSION = 1
PRESET_TRIAL = 1
HELD_OUT_JOB = 0  # in place of a trial's number
_RECORD, _HELD_OUT = "trial.json", "held-out"
# What each task trades off, with 1 where more is better. A test holds these to the tasks' own.
_AXES = {"transfer": {"style_score": 1, "content_score": 1}, "texture": {"style_score": 1, "novelty": 1}}
_TRAINING_AXES = {"score": 1, "training_seconds": -1}
_LESS_IS_BETTER = ("loss", "error", "seconds")  # endings of a score's name
# The first pattern found in a failed trial's message gives its cause.
_CAUSES = {
    "objective": r"^The objective ",
    "worker died": r"^Its worker died",
    "node lost": r"^Its node was lost",
    "out of memory": r"out of memory|GB of memory",
    "diverged": r"diverged|not finite|no longer finite|ended in silence",
    "error": r"^Its worker failed|^[\w.]*(Error|Exception)\b",
    "invalid settings": r"\w=|\w\.\w+ (is|must)|Unknown setting",
}


@dataclass
class Trial:
    trial: int  # counted from 1
    settings: dict[str, Any]
    status: Literal["running", "waiting", "finished", "pruned", "failed"] = "running"
    scores: dict[str, float] = field(default_factory=dict)  # the latest
    rung_scores: list[float | None] = field(default_factory=list)  # None for a rung that it passed unscored
    seconds: float = 0.0
    attempts: int = 0
    node: str | None = None
    error: str | None = None
    started: float | None = None  # of the last attempt, in seconds since the epoch
    ended: float | None = None
    rung_objectives: list[list[float] | None] = field(default_factory=list)  # where the spec has several
    cases: list[dict[str, float] | None] = field(default_factory=list)  # each pair's scores, once it is made
    is_spared: bool = False  # no scheduler may stop it
    first_case: int = 0

    def case_order(self, count: int) -> list[int]:
        return [(self.first_case + step) % count for step in range(count)]

    @property
    def has_ended(self) -> bool:
        return self.status not in ("running", "waiting")

    @property
    def score(self) -> float | None:
        """None unless it has finished: a partial result's score is not comparable."""
        return self.scores["score"] if self.status == "finished" else None

    @property
    def rank_key(self) -> tuple[float, float]:
        """Orders any ended trials: finished, then pruned by how far they came, then failed."""
        reached = {"finished": float("inf"), "pruned": len(self.rung_scores)}.get(self.status, 0)
        return reached, self.scores["score"] if reached else 0


@dataclass(frozen=True)
class EarlierTrials:
    """What a sweep has taken over from the one that `start_from` names."""

    source: str | None = None
    trials: list[Trial] = field(default_factory=list)  # whose scores hold here too, with negative numbers
    leaders: list[dict[str, Any]] = field(default_factory=list)  # settings to run first


def write_trial(folder: Path, trial: Trial) -> None:
    _write(folder / _RECORD, asdict(trial))


def read_trial(folder: Path) -> Trial | None:
    fields = _read(folder / _RECORD)
    return Trial(**fields) if fields else None


def best_of(trials: Iterable[Trial]) -> Trial | None:
    """A tie goes to the earlier trial."""
    finished = [trial for trial in trials if trial.status == "finished"]
    return max(finished, key=lambda trial: (trial.score, -trial.trial), default=None)


def audio_name(stem: str, case: int) -> str:
    return f"{stem}.wav" if case == 0 else f"{stem}-{case + 1}.wav"


class TrialStore:
    """The driver alone writes them, so a worker that has been given up for lost can change none."""

    def __init__(self, run_dir: Path) -> None:
        self.trials_folder, self.held_out_folder = run_dir / "trials", run_dir / _HELD_OUT
        self._earlier_file = run_dir / "earlier.json"

    def folder(self, number: int) -> Path:
        return self.trials_folder / f"{number:05d}"

    def write(self, trial: Trial) -> None:
        write_trial(self.folder(trial.trial), trial)

    def read(self, number: int) -> Trial | None:
        return read_trial(self.folder(number))

    def read_all(self) -> dict[int, Trial]:
        numbers = sorted(int(path.name) for path in self.trials_folder.glob("[0-9]" * 5))
        return {number: trial for number in numbers if (trial := self.read(number))}

    def write_earlier(self, earlier: EarlierTrials) -> None:
        _write(self._earlier_file, asdict(earlier))

    def read_earlier(self) -> EarlierTrials:
        fields = _read(self._earlier_file) or {}
        fields["trials"] = [Trial(**trial) for trial in fields.get("trials", ())]
        return EarlierTrials(**fields)

    def write_held_out(self, best: int, fingerprint: str, outcome: dict[str, Any]) -> None:
        _write(self.held_out_folder / "scores.json", {"trial": best, "fingerprint": fingerprint, **outcome})

    def read_held_out(self, best: int, fingerprint: str | None) -> dict[str, Any] | None:
        """None where it is of another winner, or of other recordings."""
        found = _read(self.held_out_folder / "scores.json")
        return found if found and (found["trial"], found.pop("fingerprint")) == (best, fingerprint) else None


def _write(path: Path, fields: dict[str, Any]) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **fields})


def _read(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    return {
        key: value for key, value in read_versioned(path, FORMAT_VERSION).items() if key != "format_version"
    }


@dataclass(frozen=True)
class StoredTrial:
    """A trial for display, from a record that may be damaged."""

    number: int
    folder: Path
    status: str
    settings: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)  # partial, unless it has finished
    error: str | None = None
    seconds: float = 0.0  # of all its attempts
    started: float | None = None  # of the last attempt, in seconds since the epoch. Release 0.1 kept none
    ended: float | None = None
    node: str | None = None
    attempts: int = 0

    @property
    def score(self) -> float | None:
        return self.scores.get("score") if self.status == "finished" else None

    @property
    def cause(self) -> str | None:
        """Of a failed trial: a few words to group it by."""
        if self.status != "failed":
            return None
        return next(
            (cause for cause, words in _CAUSES.items() if re.search(words, self.error or "")), "error"
        )


AnyTrial = TypeVar("AnyTrial", Trial, StoredTrial)


def stored_trials(run: RunFolder) -> list[StoredTrial]:
    return [_trial(path) for path in sorted(run.path.glob(f"trials/{'[0-9]' * 5}/trial.json"))]


def ranked(trials: list[StoredTrial]) -> list[StoredTrial]:
    """The best first, and those with no score last. A tie goes to the earlier trial."""
    return sorted(trials, key=lambda trial: (trial.score is None, -(trial.score or 0), trial.number))


def front_axes(task: str) -> dict[str, int]:
    return _AXES.get(task, _TRAINING_AXES)


def objective_axes(names: Iterable[str]) -> dict[str, int]:
    return {name: -1 if name.endswith(_LESS_IS_BETTER) else 1 for name in names}


def sweep_axes(run: RunFolder) -> dict[str, int]:
    """The first two of a sweep's `objectives`, or else what its task trades off."""
    config: dict[str, Any] = {}
    with suppress(InputError):
        config = read_yaml(run.config_file)
    if (
        isinstance(names := config.get("objectives"), list)
        and len(axes := objective_axes(map(str, names))) > 1
    ):
        return dict(list(axes.items())[:2])
    return front_axes(str(config.get("task")))


def pareto_front(trials: Iterable[AnyTrial], axes: Mapping[str, int]) -> list[AnyTrial]:
    """The finished trials that no other matches on every axis, starting with the best on the first."""
    places = [
        ([-sign * trial.scores[name] for name, sign in axes.items()], trial)
        for trial in trials
        if trial.score is not None and axes.keys() <= trial.scores.keys()
    ]
    front: list[tuple[list[float], AnyTrial]] = []
    for place, trial in sorted(places, key=lambda entry: entry[0]):
        if not any(all(map(operator.le, other, place)) for other, _ in reversed(front)):
            front.append((place, trial))
    return [trial for _, trial in front]


def stored_held_out(run: RunFolder) -> dict[str, Any] | None:
    """The preset and the winner on held-out recordings. None where it is damaged, or of an earlier winner."""
    with suppress(InputError, LookupError):
        found, best = _read(run.path / _HELD_OUT / "scores.json"), ranked(stored_trials(run))[0]
        if found and found["trial"] == best.number:
            return {key: value for key, value in found.items() if key != "fingerprint"}
    return None


def stored_importance(run: RunFolder) -> dict[str, float]:
    if not (path := run.path / "importance.csv").exists():
        return {}
    rows = read_table(path, {"setting": (), "importance": ()}, ("setting", "importance"))
    return {row["setting"]: number(row["importance"]) or 0.0 for row in rows}


def _trial(path: Path) -> StoredTrial:
    place = int(path.parent.name), path.parent
    try:
        record = read_versioned(path, FORMAT_VERSION)
        scores = {
            name: found for name, value in record["scores"].items() if (found := number(value)) is not None
        }
        return StoredTrial(
            *place,
            str(record["status"]),
            dict(record["settings"]),
            scores,
            record["error"] and str(record["error"]),
            seconds=number(record.get("seconds")) or 0.0,
            started=number(record.get("started")),
            ended=number(record.get("ended")),
            node=record.get("node") and str(record["node"]),
            attempts=int(number(record.get("attempts")) or 0),
        )
    except InputError as error:
        return StoredTrial(*place, "unreadable", error=str(error))
    except (LookupError, TypeError, ValueError, AttributeError):
        return StoredTrial(*place, "unreadable", error=f"{path} is damaged. Restore the file.")
