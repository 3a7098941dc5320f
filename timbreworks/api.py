"""The public functions. Audio is a path, an array with `sample_rate=`, or a pair `(array, rate)`.

Keywords that are not listed are settings: `seed=1`, `optim={"steps": 50}` or `**{"optim.steps": 50}`.
"""

import numbers
from pathlib import Path
from typing import Any

from timbreworks.audio.read import AudioSource, read_clip, read_clips
from timbreworks.exporting.job import EXPORT, run_export
from timbreworks.files import PathLike, optional_path
from timbreworks.metrics.scores import MIN_SECONDS, SCORE_VERSION, Scorer, Scores
from timbreworks.optimisation.config import TEXTURE, TRANSFER
from timbreworks.optimisation.folders import FolderResult, run_folder
from timbreworks.optimisation.hybrids import HYBRID
from timbreworks.optimisation.jobs import Result, run_hybrid, run_texture, run_transfer
from timbreworks.runs.model_file import read_description
from timbreworks.settings import ConfigFiles
from timbreworks.trained.kinds import KINDS
from timbreworks.trained.plugins import import_task, trusted_task


def transfer(
    content: AudioSource,
    style: AudioSource | list[AudioSource],
    output: PathLike | None = None,
    *,
    sample_rate: int | None = None,
    preset: str | None = None,
    config: ConfigFiles = None,
    plot: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Give the content the timbre of a style, or of a list of styles, and write it if `output` is given."""
    resolved = TRANSFER.resolve(preset, config, settings)
    return run_transfer(
        resolved, content, _several(style), optional_path(output), optional_path(plot), sample_rate
    )


def transfer_folder(
    folder: PathLike,
    style: AudioSource | list[AudioSource],
    output: PathLike,
    *,
    sample_rate: int | None = None,
    preset: str | None = None,
    config: ConfigFiles = None,
    **settings: Any,
) -> FolderResult:
    """`transfer` for each file under a folder, into another folder. Bad files are listed in `skipped`."""
    resolved = TRANSFER.resolve(preset, config, settings)
    return run_folder(resolved, Path(folder), _several(style), Path(output), sample_rate)


def texture(
    source: AudioSource | list[AudioSource],
    output: PathLike | None = None,
    *,
    seconds: float,
    sample_rate: int | None = None,
    preset: str | None = None,
    config: ConfigFiles = None,
    plot: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Make new sound of any length with the texture of a source, or of a list of sources."""
    resolved = TEXTURE.resolve(preset, config, settings)
    return run_texture(
        resolved, _several(source), seconds, optional_path(output), optional_path(plot), sample_rate
    )


def hybrid(
    method: str,
    content: AudioSource,
    style: AudioSource,
    output: PathLike | None = None,
    *,
    sample_rate: int | None = None,
    config: ConfigFiles = None,
    plot: PathLike | None = None,
    **settings: Any,
) -> Result:
    """Cross the content with a style by a classical method: `morph`, `envelope` or `mosaic`."""
    resolved = HYBRID.resolve(None, config, settings)
    return run_hybrid(
        resolved, method, content, style, optional_path(output), optional_path(plot), sample_rate
    )


def score(
    result: AudioSource,
    content: AudioSource,
    style: AudioSource | list[AudioSource],
    *,
    sample_rate: int | None = None,
    version: int = SCORE_VERSION,
) -> Scores:
    """Score any audio against a content and a style, at any level. `version=1` is release 0.1's scale."""
    if isinstance(result, Result):
        result = (result.samples, result.sample_rate)
    judged = read_clip(result, sample_rate, name="The result", min_seconds=MIN_SECONDS)
    original = read_clip(content, sample_rate, name="The content", min_seconds=MIN_SECONDS)
    styles = read_clips(_several(style), sample_rate, "style", min_seconds=MIN_SECONDS)
    return Scorer(original, styles, version=version)(judged)


def load(run: PathLike, *, device: str = "auto", task: str | None = None) -> Any:
    """The trained model of a run folder, a .safetensors file, a bundled instrument or `hub:OWNER/REPOSITORY`.

    Ours give a `Classifier`, a `Timbre` or a `Translator`. For a task of your own that is neither installed
    nor imported, name it as `task`: the code that a folder names is never imported unasked.
    """
    kind = read_description(Path(run))["kind"]
    if kind in KINDS:
        return KINDS[kind].load(Path(run), device)
    return (import_task(task) if task else trusted_task(kind))(task or kind).load(Path(run), device)


def export(
    run: PathLike,
    output: PathLike,
    *,
    card: PathLike | None = None,
    config: ConfigFiles = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write a model as one file, in the format that its extension names: .onnx, .ts or .safetensors.

    `run` is anything that `load` takes, and `card` a Markdown file for a model card.
    """
    return run_export(EXPORT.resolve(None, config, settings), Path(run), Path(output), optional_path(card))


def _several(source: Any) -> list[AudioSource]:
    """A list or tuple is several sounds, unless it ends in a number: then it is samples, or has a rate."""
    if isinstance(source, list | tuple) and not (source and isinstance(source[-1], numbers.Number)):
        return list(source)
    return [source]
