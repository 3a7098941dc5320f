"""Time and memory of the default transfer at 18 s and at three minutes, and what the joins do."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import recording
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.stft import Stft, magnitude
from timbreworks.audio.write import write_clip
from timbreworks.optimisation import stretches
from timbreworks.optimisation.config import TRANSFER


def change_at_joins(result: Clip) -> float:
    """Spectral change between frames in the overlaps, over that elsewhere. A seam moves it from 1."""
    config, stft, rate = TRANSFER.resolve(), Stft(768, 128), 16000  # the default's own frames
    levels = torch.log1p(100 * magnitude(stft(torch.from_numpy(result.at_rate(rate)))))
    change, frames = levels.diff(dim=1).abs().mean(0).numpy(), levels.shape[1]
    longest, overlap = (round(s * rate / stft.hop_samples) for s in vars(config.stretch).values())
    spans = stretches.spans(frames, stretches.stretch_length(frames, longest, overlap), overlap)
    joins = np.zeros(len(change), bool)
    for (_, end), (start, _) in itertools.pairwise(spans):
        joins[start - 2 : end + 2] = True
    return float(change[joins].mean() / change[~joins].mean())


def rows(scratch: Path) -> Iterator[list[object]]:
    sources = {"content": "music/piano/bach*", "style": "music/violin/*mov4.opus"}
    for role, pattern in sources.items():
        clip = read_clip(recording(pattern))
        for seconds in (18, 180):
            samples = np.resize(clip.samples, seconds * clip.sample_rate)
            write_clip(scratch / f"{role}-{seconds}.flac", Clip(samples, clip.sample_rate))
    output = scratch / "out.wav"
    for content, style in ((18, 18), (18, 180), (180, 180)):
        run = run_command(
            "transfer", scratch / f"content-{content}.flac", scratch / f"style-{style}.flac", "-o", output
        )
        scores = run.report["style_score"], run.report["content_score"]
        joins = [change_at_joins(read_clip(path)) for path in (output, scratch / f"content-{content}.flac")]
        yield [content, style, round(run.seconds), run.peak_gb, *scores, *joins]


def main() -> None:
    header = [
        "Content, s",
        "Style, s",
        "Seconds",
        "Peak GB",
        "`style_score`",
        "`content_score`",
        "Change at joins",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        print_table([*header, "The content's own"], rows(Path(scratch)))


if __name__ == "__main__":
    main()
