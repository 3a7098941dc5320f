"""One trial: making its audio, scoring it, and its folder under trials/."""

import math
import statistics
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sweeps.space import settings_at
from sweeps.spec import SweepConfig
from timbreworks.errors import describe
from timbreworks.files import write_json, write_text
from timbreworks.metrics.scores import Scores
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import to_yaml
from timbreworks.text_files import read_versioned
from timbreworks.transfer.jobs import run_transfer

FORMAT_VERSION = 1
_RECORD = "trial.json"


@dataclass
class Trial:
    trial: int  # counted from 1
    point: dict[str, Any]  # as Optuna drew it
    settings: dict[str, Any]
    status: str = "failed"  # or finished, or diverged
    score: float | None = None
    style_score: float | None = None
    content_score: float | None = None
    seconds: float | None = None
    error: str | None = None


def objective(scores: Scores) -> float:
    """The geometric mean: the untouched content scores 0, and the bare style next to it."""
    return math.sqrt(max(scores.style_score, 0) * scores.content_score)


def trial_folder(run: RunFolder, number: int) -> Path:
    return run.path / "trials" / f"{number:05d}"


def audio_name(stem: str, pair: int) -> str:
    return f"{stem}.wav" if pair == 0 else f"{stem}-{pair + 1}.wav"


def new_trial(config: SweepConfig, number: int, point: dict[str, Any]) -> Trial:
    return Trial(number, point, settings_at(config.space or {}, point))


def run_trial(config: SweepConfig, run: RunFolder, trial: Trial) -> None:
    """Fill the trial in and record it. A failure is a result too, and the sweep goes on."""
    folder, began = trial_folder(run, trial.trial), time.perf_counter()
    try:
        settings = config.trial_config(trial.settings)
        write_text(folder / "config.yaml", to_yaml(settings))
        results = [
            run_transfer(settings, pair.content, [pair.style], folder / audio_name("audio", number))
            for number, pair in enumerate(config.pairs)
        ]
    except Exception as error:
        trial.error = describe(error)
    else:
        scores = [result.scores for result in results if result.scores]
        trial.status = "diverged" if any(result.diverged for result in results) else "finished"
        trial.score = round(statistics.mean(map(objective, scores)), 4)
        trial.style_score = round(statistics.mean(s.style_score for s in scores), 4)
        trial.content_score = round(statistics.mean(s.content_score for s in scores), 4)
    trial.seconds = round(time.perf_counter() - began, 2)
    record_trial(run, trial)


def record_trial(run: RunFolder, trial: Trial) -> None:
    """The record is written last: a trial without one has not happened."""
    write_json(trial_folder(run, trial.trial) / _RECORD, {"format_version": FORMAT_VERSION, **asdict(trial)})


def recorded_trials(run: RunFolder, but_for: Collection[int] = ()) -> list[Trial]:
    folders = sorted(path for path in run.path.glob("trials/" + "[0-9]" * 5) if int(path.name) not in but_for)
    records = [read_versioned(f / _RECORD, FORMAT_VERSION) for f in folders if (f / _RECORD).exists()]
    return [
        Trial(**{key: value for key, value in record.items() if key != "format_version"})
        for record in records
    ]
