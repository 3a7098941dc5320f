"""What a sweep shows for its trials: the table, the best one and the Pareto front."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from sweeps.spec import SweepConfig
from sweeps.trials import Trial, audio_name, trial_folder
from timbreworks.audio.read import read_clip
from timbreworks.files import write_bytes
from timbreworks.plots import draw_spectrograms
from timbreworks.runs.folder import RunFolder
from timbreworks.tables import write_table

_SCORES = ("score", "style_score", "content_score")


def best_of(trials: Iterable[Trial]) -> Trial | None:
    scored = [trial for trial in trials if trial.score is not None]
    return max(scored, key=lambda trial: (trial.score, -trial.trial), default=None)


def pareto_front(trials: Iterable[Trial]) -> list[Trial]:
    """The trials that no other beats on both scores, from the most style to the most content."""
    front: list[Trial] = []
    scored = [trial for trial in trials if trial.score is not None]
    for trial in sorted(scored, key=lambda t: (t.style_score, t.content_score, -t.trial), reverse=True):
        if not front or (trial.content_score or 0) > (front[-1].content_score or 0):
            front.append(trial)
    return front


def write_results(config: SweepConfig, run: RunFolder, trials: list[Trial]) -> None:
    trials = sorted(trials, key=lambda trial: trial.trial)
    columns = ["trial", "status", *_SCORES, *(config.space or {}), "seconds", "error"]
    write_table(run.path / "trials.csv", columns, (asdict(trial) | trial.settings for trial in trials))
    run.metrics.replace({"step": t.trial} | {name: getattr(t, name) for name in _SCORES} for t in trials)
    if best := best_of(trials):
        folder = trial_folder(run, best.trial)
        for pair in range(len(config.pairs)):
            write_bytes(
                run.path / audio_name("best", pair), (folder / audio_name("audio", pair)).read_bytes()
            )
        write_bytes(run.path / "best.yaml", (folder / "config.yaml").read_bytes())


def draw_best(config: SweepConfig, run: RunFolder) -> None:
    files = {
        "Content": config.pairs[0].content,
        "Style": config.pairs[0].style,
        "Best": run.path / "best.wav",
    }
    draw_spectrograms(run.media / "best.png", [(role, read_clip(path)) for role, path in files.items()])


def report(run: RunFolder, trials: list[Trial]) -> dict[str, Any]:
    def shown(trial: Trial) -> dict[str, Any]:
        return {name: getattr(trial, name) for name in ("trial", *_SCORES, "settings")}

    best = best_of(trials)
    return {
        "run_dir": str(run.path),
        "trials": len(trials),
        "failed": sum(trial.score is None for trial in trials),
        "best": best and shown(best),
        "pareto": [shown(trial) for trial in pareto_front(trials)],
    }
