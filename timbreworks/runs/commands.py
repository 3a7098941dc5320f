"""The shell commands that make a run, or one of its trials, again in a new place."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from timbreworks.runs.folder import RunFolder
from timbreworks.runs.trials import StoredTrial


def repeat_command(run: RunFolder) -> str | None:
    """Built from the stored settings, since the typed command may rest on files that have changed since."""
    record, folder = run.record(), run.path.resolve()
    config, again = folder / run.config_file.name, f"{folder}-again"
    if not config.exists():
        return None
    if record["kind"] == "sweep":
        return _command("sweep", config, "--run-dir", again)
    job = ["classifier", "--all-folds"] if record["kind"] == "cross-validation" else [record["kind"]]
    return _command("train", *job, "--data", _data(run), "--config", config, "--run-dir", again)


def trial_command(run: RunFolder, settings: Mapping[str, Any], trial: StoredTrial) -> str | None:
    """One line for each of the sweep's pairs."""
    config, name = trial.folder.absolute() / "config.yaml", f"trial-{trial.number}"
    if not config.exists():
        return None
    if settings["task"] == "transfer":
        return "\n".join(
            _command("transfer", pair["content"], pair["style"], "--config", config, "-o", f"{name}-{at}.wav")
            for at, pair in enumerate(settings["pairs"], 1)
        )
    if settings["task"] == "texture":
        inputs = [*settings["sources"], "--seconds", settings["seconds"]]
        return _command("texture", *inputs, "--config", config, "-o", f"{name}.wav")
    again = f"{run.path.resolve()}-{name}"
    return _command(
        "train", settings["task"], "--data", settings["data"], "--config", config, "--run-dir", again
    )


def _data(run: RunFolder) -> str | Path:
    place = run.record()["dataset"]
    return place if "://" in place else run.path.resolve() / place


def _command(*words: object) -> str:
    return shlex.join(["timbreworks", *map(str, words)])
