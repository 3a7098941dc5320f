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
from timbreworks.models.harmonic.model import HarmonicAutoencoder, build_timbre_model
from timbreworks.models.timbre import TimbreAutoencoder

_SECONDS, _LOOP_SECONDS = 60, 2


@torch.no_grad()
def frame_by_frame(model: HarmonicAutoencoder | TimbreAutoencoder, clip: Clip) -> None:
    """The model alone, with no reading or writing, and for a spectral one no phase."""
    wave, state = torch.from_numpy(clip.at_rate(model.config.sample_rate)), None
    if isinstance(model, HarmonicAutoencoder):
        inputs = wave.split(model.config.hop_samples)[:-1]
    else:
        inputs = model.stft(wave).unfold(1, 1 + 2 * model.config.context_frames, 1).unbind(1)
    for frame in inputs:
        state = model(frame[None], state)[1]


def row(preset: str, scratch: Path) -> list[object]:
    run, clip = scratch / preset, excerpt("violin A", _SECONDS)
    folders = ("--data", recording("notes/flute"), "--run-dir", run)
    run_command("train", "timbre", *folders, "--preset", preset, "trainer.max_steps=2")  # speed needs no more
    timbre, source, output = timbreworks.load(run), scratch / "in.wav", scratch / "out.wav"
    write_clip(source, clip)
    plain = build_timbre_model(timbre.model.config).eval()
    loop, ours = median_seconds(
        lambda: frame_by_frame(plain, excerpt("violin A", _LOOP_SECONDS)),
        lambda: timbre.resynth_to(source, output),
        rounds=5,
    )
    peaks = []
    for minutes in (1, 10):
        write_clip(source, Clip(np.resize(clip.samples, 60 * minutes * clip.sample_rate), clip.sample_rate))
        peaks.append(run_command("resynth", run, source, "-o", output).peak_gb)
    return [f"`{preset}`", round(_LOOP_SECONDS / loop, 1), round(clip.seconds / ours), *peaks]


def rows() -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from (row(preset, Path(scratch)) for preset in ("small", "paper"))


if __name__ == "__main__":
    logging.getLogger("timbreworks").setLevel(logging.ERROR)
    print_table(["Preset", "The loop, times real time", "Ours", "Peak GB for 1 minute", "For 10"], rows())
