"""Stores a sample of each format, from synthetic audio: python -m tests.released.make_samples FOLDER

Run it into a new folder when a format's version rises. A released folder is never made again.
"""

import json
import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import cluster
import datamodules
import numpy as np
import sweeps
import timbreworks
from cluster.jobs.endings import Ending
from cluster.jobs.record import Job, name_for
from timbreworks.audio.clip import Clip
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.dashboard.listening.building import Choice, build_test
from timbreworks.dashboard.listening.questions import answer_from, questions_for
from timbreworks.dashboard.listening.storage import LINE_UP, RATINGS, ListeningTests
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.stored import stored_settings
from timbreworks.runs.takes import takes_of

RATE, STEPS, LISTENER = 4000, 2, "0" * 12
_TRAINER = {"trainer.keep_checkpoints": 1, "data.validation_share": 0, "data.batch_size": 4}
SETTINGS = {
    "classifier": _TRAINER | {"model.network.channels": 2, "model.seconds": 0.5},
    "timbre": _TRAINER
    | {"model": {"sample_rate": RATE, "n_fft": 256, "hop_samples": 64, "widths": [4], "lstm_units": 4}},
    "translator": _TRAINER
    | {"model.decoder": {"layers": 2, "channels": 2}, "model.encoder": {"layers": 1, "channels": 2}},
}


def sound(instrument, pitch):
    return Clip(melody(instrument, [pitch, pitch + 4], [1, 2]).at_rate(RATE), RATE)


def behaviour(run):
    """What a stored model makes of one sound."""
    model, heard = timbreworks.load(run), sound("flute", 60)
    if hasattr(model, "classify"):
        return [value for _, value in sorted(model.classify(heard).items())]
    if hasattr(model, "resynth"):
        return np.abs(model.resynth(heard).samples[:2000]).reshape(4, -1).mean(1).tolist()
    # Not its samples, since rounding may change a draw.
    return [model.model.surprise_at(heard.samples, domain) for domain in range(len(model.domains))]


def make():
    for instrument in ("flute", "reed"):
        for pitch in (57, 62):
            write_clip(Path("corpus", instrument, f"{pitch}.wav"), sound(instrument, pitch))
    datamodules.prepare("corpus", "dataset", validation_share=0, test_share=0)
    expected = {}
    for kind, settings in SETTINGS.items():
        for folder, steps in ((f"runs/{kind}", STEPS), ("longer", STEPS + 2)):
            report = cluster.train(
                kind, "dataset", folder, preset="tiny", **settings | {"trainer.max_steps": steps}
            )
        expected[kind] = {"behaviour": behaviour(f"runs/{kind}"), "loss_two_steps_on": report["loss"]}
        shutil.rmtree("longer")
        shutil.rmtree(f"runs/{kind}/media", ignore_errors=True)
    Path("expected.json").write_text(json.dumps(expected, indent=2))

    run = RunFolder(Path("runs/classifier").absolute())
    Job("slurm", name_for(run), str(run.path), "classifier", ["train", "classifier"], {}, id="7").save()
    Ending(0, "node", 0, 0).save(run)
    run.update(job=name_for(run))

    Path("sweep.yaml").write_text(
        "pairs: [{content: corpus/flute/57.wav, style: corpus/reed/62.wav}]\npreset: tiny\n"
    )
    sweeps.sweep("sweep.yaml", "runs/sweep", trials=2)
    for bulky in [*Path("runs/sweep").rglob("*.png"), Path("runs/sweep/ray.log")]:
        bulky.unlink()
    sweep = RunFolder(Path("runs/sweep").absolute())
    take = takes_of(sweep, "sweep", stored_settings(sweep))[0]
    choices = [Choice(take.name, take.outputs[0])]
    for study in (RATINGS, LINE_UP):
        test = build_test(ListeningTests(Path("runs/listening-tests")), "Made-up answers", study, choices)
        first = questions_for(test, LISTENER)[0]
        test.save_answer(
            LISTENER, 1, answer_from(test, first, {"quality": "4", "match": "2", "original": "0"})
        )


if __name__ == "__main__":
    target, neutral = Path(sys.argv[1]).absolute(), Path("/tmp/samples")  # records hold their paths
    neutral.mkdir()
    os.chdir(neutral)
    with patch("sys.argv", ["timbreworks"]), patch.dict(os.environ, SLURMD_NODENAME="node"):
        make()
    shutil.copytree(neutral, target, ignore=shutil.ignore_patterns(".lock"))
    shutil.rmtree(neutral)
