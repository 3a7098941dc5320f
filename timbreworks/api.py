"""The public functions. Audio is a path, an array with `sample_rate=`, or a pair `(array, rate)`."""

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
    """Give a recording the timbre of one or more others, by optimisation.

    Args:
        content: The audio whose notes, words and timing are kept.
        style: The audio whose timbre is taken, or a list to blend.
        output: The audio file to write, if any. Its extension sets the format.
        sample_rate: The rate of any input that is a bare array.
        preset: The name of a preset; ``timbreworks presets`` lists them.
        config: A YAML file of settings, or a list of them. Later files win.
        plot: A ``.png``, ``.svg`` or ``.pdf`` file for the spectrograms.
        **settings: Overrides, such as ``strength=0.8`` or ``optim={"steps": 50}``.

    Returns:
        The audio, at the content's length, rate and level, with its scores.

    Raises:
        InputError: If a file or a setting cannot be used.
    """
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
    """Run :func:`transfer` on every recording under a folder. The style is analysed once.

    Args:
        folder: The contents, at any depth.
        style: The audio whose timbre is taken, or a list to blend.
        output: The folder to write, which gets the same tree in WAV files.
        sample_rate: The rate of any input that is a bare array.
        preset: The name of a preset; ``timbreworks presets`` lists them.
        config: A YAML file of settings, or a list of them. Later files win.
        **settings: Overrides, such as ``strength=0.8``.

    Returns:
        Each file's output and scores, and the files that were skipped.
    """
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
    """Synthesise new sound of any length with the texture of one or more recordings.

    Args:
        source: The audio to imitate, or a list to blend.
        output: The audio file to write, if any. Its extension sets the format.
        seconds: The length of the result.
        sample_rate: The rate of any input that is a bare array.
        preset: The name of a preset; ``timbreworks presets`` lists them.
        config: A YAML file of settings, or a list of them. Later files win.
        plot: A ``.png``, ``.svg`` or ``.pdf`` file for the spectrograms.
        **settings: Overrides, such as ``seed=1``.

    Returns:
        The audio. Its ``scores`` are None.
    """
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
    """Cross two recordings by a classical method, with no training or optimisation.

    Args:
        method: ``"morph"``, ``"envelope"`` or ``"mosaic"``.
        content: The audio that sets the length and level.
        style: The audio to cross it with. It is repeated if it is shorter.
        output: The audio file to write, if any. Its extension sets the format.
        sample_rate: The rate of any input that is a bare array.
        config: A YAML file of settings, or a list of them. Later files win.
        plot: A ``.png``, ``.svg`` or ``.pdf`` file for the spectrograms.
        **settings: Overrides, such as ``envelope={"of": "content"}``.

    Returns:
        The audio, with its scores.
    """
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
    """Measure how much of a style some audio has gained, and how much of a content it has kept.

    Args:
        result: The audio to score, or what :func:`transfer` returned. Its level does not matter.
        content: The audio that it was made from.
        style: The style, or a list of them.
        sample_rate: The rate of any input that is a bare array.
        version: 1 gives the scores of release 0.1.

    Returns:
        The two scores and their parts.
    """
    if isinstance(result, Result):
        result = (result.samples, result.sample_rate)
    judged = read_clip(result, sample_rate, name="The result", min_seconds=MIN_SECONDS)
    original = read_clip(content, sample_rate, name="The content", min_seconds=MIN_SECONDS)
    styles = read_clips(_several(style), sample_rate, "style", min_seconds=MIN_SECONDS)
    return Scorer(original, styles, version=version)(judged)


def load(run: PathLike, *, device: str = "auto", task: str | None = None) -> Any:
    """Load a trained model for inference. It needs no Lightning, and unpickles nothing.

    Args:
        run: A run folder, a ``.safetensors`` file, a bundled instrument or ``hub:OWNER/REPOSITORY``.
        device: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        task: ``package:Class``, for a task of your own that is neither installed nor imported. The name
            that a run folder stores is never imported on its own.

    Returns:
        A :class:`~timbreworks.trained.classifier.Classifier`, a :class:`~timbreworks.trained.timbre.Timbre`
        or a :class:`~timbreworks.trained.translator.Translator`. For your own task, what its ``load`` gives.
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
    """Write a trained model as one file, and check that the file reproduces it.

    Args:
        run: Anything that :func:`load` takes.
        output: The file. Its extension is ``.onnx``, ``.ts`` or ``.safetensors``.
        card: A Markdown file to write a model card to.
        config: A YAML file of settings, or a list of them. Later files win.
        **settings: Overrides, such as ``octaves=1`` or ``licence="cc-by-4.0"``.

    Returns:
        What ``timbreworks export --json`` prints, such as ``bytes`` and ``latency_samples``.
    """
    return run_export(EXPORT.resolve(None, config, settings), Path(run), Path(output), optional_path(card))


def _several(source: Any) -> list[AudioSource]:
    """A list or tuple is several sounds, unless it ends in a number: then it is samples, or has a rate."""
    if isinstance(source, list | tuple) and not (source and isinstance(source[-1], numbers.Number)):
        return list(source)
    return [source]
