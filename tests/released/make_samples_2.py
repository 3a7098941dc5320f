"""Stores what release 0.2 writes, from synthetic audio: python -m tests.released.make_samples_2 FOLDER

FOLDER/samples-2 has every format, with checkpoints of version 2. FOLDER/models-0.2 has what that layout has
no place for: a parallel translator's run, an exported model, and how both sound. Neither is made again.
"""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import cluster
import numpy as np
import timbreworks
from tests.released import make_samples
from tests.released.make_samples import STEPS
from timbreworks.audio.synthetic import melody

_TRAINER = {"trainer.keep_checkpoints": 1, "data.validation_share": 0, "data.batch_size": 4}
_NARROW = {"model.decoder": {"layers": 2, "channels": 2}, "model.encoder": {"layers": 1, "channels": 2}}
_AUTOREGRESSIVE = {"model.design": "autoregressive", "model.latents": 16, "model.frame_units": 4}
SETTINGS = {
    "classifier": _TRAINER | {"model.network.channels": 2, "model.seconds": 0.5},
    "timbre": _TRAINER | {"model": {"widths": [4], "lstm_units": 4}},
    "translator": _TRAINER | _NARROW | _AUTOREGRESSIVE,
}
INPUT = melody("flute", [60, 64], [2, 2])


def band_levels(samples):
    """In decibels, for 4 spans of time and 24 bands."""
    spans = samples[: len(samples) // 4 * 4].reshape(4, -1)
    power = np.abs(np.fft.rfft(spans * np.hanning(spans.shape[1]))) ** 2
    bands = np.add.reduceat(power, np.geomspace(40, power.shape[1] - 1, 25).astype(int)[:-1], axis=1)
    return (10 * np.log10(bands + 1e-6 * bands.max())).ravel().round(2).tolist()


def sounds(folder):
    translator, timbre = (timbreworks.load(folder / name) for name in ("translator", "timbre.safetensors"))
    stream = timbre.stream(INPUT.sample_rate)
    return {
        "translate": band_levels(translator.translate(INPUT, "reed").samples),
        "resynth": band_levels(timbre.resynth(INPUT, octaves=1).samples),
        "stream": band_levels(np.concatenate([stream(INPUT.samples), stream.flush()])),
    }


def make_models(folder):
    for run, steps in ((folder / "translator", STEPS), ("longer", STEPS + 2)):
        settings = _TRAINER | _NARROW | {"trainer.max_steps": steps}
        report = cluster.train("translator", "dataset", run, preset="tiny", **settings)
    shutil.rmtree("longer")
    shutil.rmtree(folder / "translator/media")
    timbreworks.export("runs/timbre", folder / "timbre.safetensors", licence="cc0-1.0")
    expected = {"sounds": sounds(folder), "loss_two_steps_on": report["loss"]}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    target, neutral = Path(sys.argv[1]).absolute(), Path("/tmp/samples")  # records hold their paths
    neutral.mkdir()
    os.chdir(neutral)
    with (
        patch("sys.argv", ["timbreworks"]),
        patch.dict(os.environ, SLURMD_NODENAME="node"),
        patch("socket.gethostname", lambda: "node"),
        patch.dict(make_samples.SETTINGS, SETTINGS),
    ):
        make_samples.make()
        make_models(Path("models"))
    for lock in neutral.rglob(".lock"):
        lock.unlink()
    shutil.move("models", target / "models-0.2")
    shutil.move(neutral, target / "samples-2")
