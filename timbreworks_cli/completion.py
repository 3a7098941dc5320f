"""Values for shell completion. They come from file names, since importing the settings would load torch."""

from pathlib import Path

import typer

_PACKAGES = Path(__file__).parents[1]
_PRESET_FOLDERS = ("timbreworks/optimisation/presets/{}", "lightning_modules/{}/presets")


def preset_names(context: typer.Context) -> list[str]:
    """The command's own, or all for a command such as `sweep`, which may run any job."""
    return _presets_of(context.command.name) or _presets_of("*")


def study_names() -> list[str]:
    return sorted(file.stem for file in _PACKAGES.glob("sweeps/studies/*.yaml"))


def _presets_of(job: str | None) -> list[str]:
    patterns = (f"{folder.format(job)}/*.yaml" for folder in _PRESET_FOLDERS)
    return sorted({file.stem for pattern in patterns for file in _PACKAGES.glob(pattern)})
