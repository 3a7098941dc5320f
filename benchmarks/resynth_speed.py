"""`resynth` from file to file, beside a loop that gives the network one frame at a time."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import timbreworks
from benchmarks.measuring import median_seconds, print_table, run_command
from benchmarks.recordings import excerpt, recording
from timbreworks.audio.clip import Clip
from timbreworks.audio.write import write_clip
from timbreworks.models.timbre import TimbreAutoencoder

_SECONDS, _LOOP_SECONDS = 60, 5


@torch.no_grad()
def frame_by_frame(model: TimbreAutoencoder, clip: Clip) -> None:
    """The network alone, with no reading, phase or writing."""
    spectrum, state = model.stft(torch.from_numpy(clip.at_rate(model.config.sample_rate))), None
    for frames in spectrum.unfold(1, 1 + 2 * model.config.context_frames, 1).unbind(1):
        state = model(frames[None], state)[1]


def row(preset: str, scratch: Path) -> list[object]:
    run, clip = scratch / preset, excerpt("violin A", _SECONDS)
    folders = ("--data", recording("notes/violin"), "--run-dir", run)
    run_command("train", "timbre", *folders, "--preset", preset, "trainer.max_steps=2")  # speed needs no more
    timbre, source, output = timbreworks.load(run), scratch / "in.wav", scratch / "out.wav"
    write_clip(source, clip)
    plain = TimbreAutoencoder(timbre.model.config).eval()
    loop, ours = median_seconds(
        lambda: frame_by_frame(plain, excerpt("violin A", _LOOP_SECONDS)),
        lambda: timbre.resynth_to(source, output),
        rounds=9,
    )
    peaks = []
    for minutes in (1, 20):
        write_clip(source, Clip(np.resize(clip.samples, 60 * minutes * clip.sample_rate), clip.sample_rate))
        peaks.append(run_command("resynth", run, source, "-o", output).peak_gb)
    return [f"`{preset}`", round(_LOOP_SECONDS / loop, 1), round(clip.seconds / ours), *peaks]


def rows() -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from (row(preset, Path(scratch)) for preset in ("paper", "small"))


if __name__ == "__main__":
    logging.getLogger("timbreworks").setLevel(logging.ERROR)
    print_table(["Preset", "The loop, times real time", "Ours", "Peak GB for 1 minute", "For 20"], rows())
