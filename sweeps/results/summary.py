"""What a sweep shows for its trials: the table, the best one, the Pareto front and what mattered."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sweeps.results.carry_over import held_out_warnings
from sweeps.results.importance import importance
from sweeps.results.plots import draw_best, draw_front, draw_grid
from sweeps.tasks.base import SweepTask
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.files import write_bytes
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import PRESET_TRIAL, Trial, TrialStore, best_of, pareto_front
from timbreworks.tables import write_table


class Results:
    def __init__(self, task: SweepTask, run: RunFolder) -> None:
        self._task, self._run, self._records = task, run, TrialStore(run.path)
        self.trials = self._records.read_all()
        self._open = {number for number, trial in self.trials.items() if not trial.has_ended}
        self._copied: int | None = None
        self._drawn: int | None = None
        self._shares: tuple[int, dict[str, float]] = (0, {})  # with the number of trials behind them

    @property
    def ended(self) -> list[Trial]:
        return [self.trials[number] for number in sorted(self.trials.keys() - self._open)]

    @property
    def best(self) -> Trial | None:
        return best_of(self.trials.values())

    def refresh(self) -> int:
        """Read only the records that can have changed. Returns how many trials have ended since."""
        newest = max(self.trials, default=0)
        while trial := self._records.read(newest + 1):
            newest, self.trials[trial.trial] = trial.trial, trial
            self._open.add(newest)
        for number in self._open:
            self.trials[number] = self._records.read(number) or self.trials[number]
        ended = {number for number in self._open if self.trials[number].has_ended}
        self._open -= ended
        return len(ended)

    def write_tables(self) -> None:
        scores, ended = self._task.columns, self.ended
        columns = ["trial", "status", "score", *scores, *self._task.space.keys, "score_when_pruned"]
        columns += ["seconds", "attempts", "node", "error"]
        rows = [self._row(trial) for trial in ended]
        if (best := self.best) and best.trial != self._copied:
            self._copy_best(self._records.folder(best.trial))
            self._copied = best.trial
        write_table(self._run.path / "trials.csv", columns, rows)
        self._run.metrics.replace(
            {"step": row["trial"]} | {name: row.get(name) for name in ("score", *scores)} for row in rows
        )

    def write_overview(self) -> None:
        """Slower than the tables."""
        if not (best := self.best):
            return
        shares = self._importance()
        rows = [{"setting": key, "importance": share} for key, share in shares.items()]
        write_table(self._run.path / "importance.csv", ["setting", "importance"], rows)
        front = pareto_front(self.ended, self._task.axes)
        draw_front(self._run.media / "front.png", self.ended, front, best, self._task.axes, shares)

    def draw_best(self) -> None:
        if (best := self.best) and best.trial != self._drawn and (inputs := self._inputs(best)):
            result = read_clip(self._records.folder(best.trial) / "audio.wav", max_seconds=float("inf"))
            draw_best(self._run.media / "best.png", [*inputs, ("Best", result)])
            self._drawn = best.trial

    def draw_audio(self) -> None:
        self.draw_best()
        if self._task.space.is_grid and (best := self.best) and (inputs := self._inputs(best)):
            trials = self._in_grid_order()
            draw_grid(self._run.media / "grid.png", inputs, trials, self._task.space, self._records)

    def held_out(self) -> dict[str, Any] | None:
        best, fingerprint = self.best, self._task.held_out_fingerprint()
        return self._records.read_held_out(best.trial, fingerprint) if best and fingerprint else None

    def report(self) -> dict[str, Any]:
        ended, best, preset = self.ended, self.best, self.trials.get(PRESET_TRIAL)
        report = {
            "run_dir": str(self._run.path),
            "trials": len(ended),
            "remaining": self._task.config.trials - len(ended),
            **{status: sum(trial.status == status for trial in ended) for status in ("pruned", "failed")},
            "best": best and self._shown(best),
            "preset": preset and self._shown(preset),
            "pareto": [self._shown(trial) for trial in pareto_front(ended, self._task.axes)],
            "importance": self._importance(),
            "held_out": self.held_out(),
            "warnings": list(self._warnings()),
        }
        if self._task.space.is_grid:
            report["grid"] = [self._shown(trial) | {"error": trial.error} for trial in self._in_grid_order()]
        return report

    def _inputs(self, trial: Trial) -> list[tuple[str, Clip]]:
        """By their roles. None where the trial has no audio."""
        folder = self._records.folder(trial.trial)
        files = self._task.input_audio(folder) if (folder / "audio.wav").exists() else {}
        return [(role, read_clip(path, max_seconds=float("inf"))) for role, path in files.items()]

    def _importance(self) -> dict[str, float]:
        if len(ended := self.ended) != self._shares[0]:
            self._shares = len(ended), importance(self._task.space, ended)
        return self._shares[1]

    def _warnings(self) -> Iterator[str]:
        config, best, held_out = self._task.config, self.best, self.held_out()
        if (remaining := config.trials - len(self.ended)) and config.max_minutes:
            yield f"Time ran out with {remaining} trials to go. The same command continues."
        elif remaining > 0:
            yield f"The searcher had no more to suggest, with {remaining} trials to go."
        if not best or best.trial == PRESET_TRIAL or self._task.space.is_grid:
            return
        preset_file = self._records.folder(PRESET_TRIAL) / "config.yaml"
        if held_out and "error" not in held_out:
            yield from held_out_warnings(held_out, preset_file)
        elif hasattr(config, "held_out") and not config.held_out:
            yield "The winner may fit only the searched recordings. To find out, list others in held_out."

    def _in_grid_order(self) -> list[Trial]:
        """A starting preset that is off the grid comes last."""
        places = {repr(sorted(point.items())): place for place, point in enumerate(self._task.space.grid())}
        return sorted(self.ended, key=lambda t: places.get(repr(sorted(t.settings.items())), len(places)))

    def _shown(self, trial: Trial) -> dict[str, Any]:
        scores = {name: trial.scores.get(name) for name in self._task.columns}
        return {"trial": trial.trial, "score": trial.score, **scores, "settings": trial.settings}

    @staticmethod
    def _row(trial: Trial) -> dict[str, Any]:
        early = trial.scores["score"] if trial.status == "pruned" else None
        return (
            vars(trial) | trial.scores | trial.settings | {"score": trial.score, "score_when_pruned": early}
        )

    def _copy_best(self, folder: Path) -> None:
        copies = {path: path.name.replace("audio", "best") for path in folder.glob("audio*.wav")}
        copies |= {path: path.name for path in folder.glob("run/model.safetensors")}
        for path, name in (copies | {folder / "config.yaml": "best.yaml"}).items():
            write_bytes(self._run.path / name, path.read_bytes())
