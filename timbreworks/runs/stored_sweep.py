"""A sweep's trials and results, read from its folder with no need of Ray or torch."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from timbreworks.errors import InputError
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import number
from timbreworks.tables import read_table
from timbreworks.text_files import read_versioned

_TRIAL_FORMAT = 1
# What each task trades off, with 1 where more is better. A test holds these to the tasks' own.
_AXES = {"transfer": {"style_score": 1, "content_score": 1}, "texture": {"style_score": 1, "novelty": 1}}
_TRAINING_AXES = {"score": 1, "training_seconds": -1}


@dataclass(frozen=True)
class StoredTrial:
    number: int
    folder: Path
    status: str
    settings: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)  # partial, unless it has finished
    error: str | None = None

    @property
    def score(self) -> float | None:
        return self.scores.get("score") if self.status == "finished" else None


def stored_trials(run: RunFolder) -> list[StoredTrial]:
    return [_trial(path) for path in sorted(run.path.glob(f"trials/{'[0-9]' * 5}/trial.json"))]


def ranked(trials: list[StoredTrial]) -> list[StoredTrial]:
    """The best first, and those with no score last. A tie goes to the earlier trial."""
    return sorted(trials, key=lambda trial: (trial.score is None, -(trial.score or 0), trial.number))


def front_axes(task: str) -> dict[str, int]:
    return _AXES.get(task, _TRAINING_AXES)


def front_of(trials: list[StoredTrial], axes: dict[str, int]) -> list[StoredTrial]:
    """The finished trials that no other beats on both axes, starting with the best on the first."""
    places = [
        ([-sign * trial.scores[name] for name, sign in axes.items()], trial)
        for trial in trials
        if trial.score is not None and axes.keys() <= trial.scores.keys()
    ]
    front, to_beat = [], float("inf")
    for (_, second), trial in sorted(places, key=lambda entry: entry[0]):
        if second < to_beat:
            front.append(trial)
            to_beat = second
    return front


def stored_importance(run: RunFolder) -> dict[str, float]:
    if not (path := run.path / "importance.csv").exists():
        return {}
    rows = read_table(path, {"setting": (), "importance": ()}, ("setting", "importance"))
    return {row["setting"]: number(row["importance"]) or 0.0 for row in rows}


def _trial(path: Path) -> StoredTrial:
    place = int(path.parent.name), path.parent
    try:
        record = read_versioned(path, _TRIAL_FORMAT)
        scores = {
            name: found for name, value in record["scores"].items() if (found := number(value)) is not None
        }
        return StoredTrial(*place, str(record["status"]), dict(record["settings"]), scores, record["error"])
    except InputError as error:
        return StoredTrial(*place, "unreadable", error=str(error))
    except (LookupError, TypeError, ValueError, AttributeError):
        return StoredTrial(*place, "unreadable", error=f"{path} is damaged. Restore the file.")
