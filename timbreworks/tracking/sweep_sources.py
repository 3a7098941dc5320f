"""What wandb is shown of a sweep and its trials."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import Trial, TrialStore
from timbreworks.tracking.sources import Source, Table, Values, job_settings, sounds

_MAX_PLAYERS = 100  # in the table, which holds a copy of each sound; a trial's own run always has its audio


class SweepSource(Source):
    leads_group = True

    def __init__(self, run: RunFolder) -> None:
        super().__init__(run)
        self._records = TrialStore(run.path)
        self.rewind()

    def rewind(self) -> None:
        self._number, self._scores = 1, list[float]()

    def rows(self, first_step: int) -> Iterator[tuple[int, Values]]:
        """A step is a trial. They end in any order, so each waits for those before it."""
        while (trial := self._records.read(self._number)) and trial.has_ended:
            self._number += 1
            if trial.score is not None:
                self._scores.append(trial.score)
            if self._scores:  # a sweep in which all have failed starts again from trial 1
                scores = trial.scores if trial.status == "finished" else {}
                yield trial.trial, scores | {"best_score": max(self._scores)}

    def media(self) -> Values:
        ended = [trial for trial in self._records.read_all().values() if trial.has_ended]
        ranked = sorted(ended, key=lambda trial: trial.rank_key, reverse=True)
        rows = [self._row(trial, place < _MAX_PLAYERS) for place, trial in enumerate(ranked)]
        best = {f"audio/{file.stem}": file for file in sorted(self.folder.glob("best*.wav"))}
        return super().media() | best | ({"trials": Table(rows)} if rows else {})

    def members(self) -> Iterable[tuple[str, Source]]:
        numbers = sorted(int(path.name) for path in self._records.trials_folder.glob("[0-9]" * 5))
        return ((f"trial-{number}", _TrialSource(self._records, number)) for number in numbers)

    def _row(self, trial: Trial, has_player: bool) -> Values:
        audio = self._records.folder(trial.trial) / "audio.wav"
        player = audio if has_player and audio.exists() else None
        return {"trial": trial.trial, "audio": player} | _outcome(trial) | trial.settings


class _TrialSource(Source):
    """A training trial has a whole run folder inside its own, and is followed live."""

    def __init__(self, records: TrialStore, number: int) -> None:
        super().__init__(RunFolder(records.folder(number) / "run"))
        self.folder, self._records, self._number = records.folder(number), records, number

    def has_begun(self) -> bool:
        return self.run.metrics.path.exists() or self.has_ended()

    def has_ended(self) -> bool:
        return self._trial().has_ended

    def record(self) -> Values:
        return asdict(self._trial())

    def job_type(self) -> str:
        return "trial"

    def settings(self) -> Values:
        """A trial may fail before it has written its whole settings."""
        file = self.folder / "config.yaml"
        return (job_settings(file) if file.exists() else self._trial().settings) | {"trial": self._number}

    def summary(self) -> Values:
        return _outcome(self._trial())

    def media(self) -> Values:
        if self.run.metrics.path.exists():  # its audio has gone with its steps
            return super().media()
        return sounds({file.stem: file for file in sorted(self.folder.glob("audio*.wav"))})

    def model(self) -> Path | None:
        """Only the winner's is sent, by the sweep's own run."""
        return None

    def _trial(self) -> Trial:
        return self._records.read(self._number) or Trial(self._number, {})


def _outcome(trial: Trial) -> Values:
    """As in trials.csv, only a finished trial has a `score`."""
    early = trial.scores["score"] if trial.status == "pruned" else None
    rest = {"score": trial.score, "score_when_pruned": early, "seconds": trial.seconds, "error": trial.error}
    return {"status": trial.status, "score": None} | trial.scores | rest
