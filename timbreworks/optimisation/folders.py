"""Transferring every recording in a folder, with the style analysed once."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from timbreworks.audio.read import AudioSource, check_duration, read_clips, source_paths
from timbreworks.audio.write import check_audio_output
from timbreworks.folder_jobs import for_each_file, mirrored_outputs
from timbreworks.hardware import job_device
from timbreworks.memo import Memo
from timbreworks.metrics.scores import Scores
from timbreworks.optimisation.config import TransferConfig
from timbreworks.optimisation.gains.engine import MIN_SECONDS
from timbreworks.optimisation.jobs import read_content, transfer_clip


@dataclass(frozen=True)
class FolderResult:
    """What became of each file in a folder. Every dict is keyed by the content's path.

    Attributes:
        outputs: The file that was written.
        scores: Its scores.
        skipped: The reason why a file was left out.
    """

    outputs: dict[Path, Path]
    scores: dict[Path, Scores]
    skipped: dict[Path, str]


def run_folder(
    config: TransferConfig,
    folder: Path,
    styles: Sequence[AudioSource],
    output: Path,
    sample_rate: int | None = None,
) -> FolderResult:
    skipped: dict[Path, str] = {}
    outputs = mirrored_outputs(folder, output, skipped, source_paths(*styles))
    style_clips, memo = read_clips(styles, sample_rate, "style", config.max_seconds), Memo()
    for style in config.loss.blended(style_clips)[0]:
        check_duration(style, MIN_SECONDS)
    job_device(config.device)

    def transfer(source: Path) -> Scores | None:
        check_audio_output(outputs[source])
        content, channels = read_content(source, None, config.channels, config.max_seconds)
        try:
            return transfer_clip(config, content, channels, style_clips, outputs[source], memo).scores
        finally:
            memo.forget(content)

    done = for_each_file("Transferring files", folder, outputs, transfer, skipped)
    scores = {source: found for source, found in done.items() if found}
    return FolderResult({source: outputs[source] for source in done}, scores, skipped)
