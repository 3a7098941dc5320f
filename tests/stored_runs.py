"""Run folders from the product's own writers, with made-up metrics and no training."""

import json
from contextlib import contextmanager

from lightning_modules.timbre.task import TIMBRE
from timbreworks.audio.clip import Clip
from timbreworks.audio.synthetic import melody
from timbreworks.audio.write import write_clip
from timbreworks.runs.folder import RunFolder

HOSTILE = "=1+1 <img src=x onerror=alert(1)> é #?%20'"


@contextmanager
def running(folder, steps=10, **settings):
    run, config = RunFolder(folder), TIMBRE.resolve("tiny", None, {"trainer.max_steps": steps} | settings)
    with run.claimed("timbre", config), run.running(config, "fingerprint", dataset="dataset"):
        yield run


def finished(folder, val_loss=0.5, played_on=None, gain=1.0, **settings):
    """`played_on` names the instrument of its reconstructions, at steps 5 and 10."""
    with running(folder, **settings) as run:
        for step in range(1, 11):
            run.metrics.append(
                {"step": step, "loss": 1 / step} | ({} if step % 5 else {"val_loss": val_loss})
            )
        for step in (5, 10) if played_on else ():
            save_audio(run, step, played_on, gain)
    return run


def save_audio(run, step, played_on, gain=1.0):
    for name, instrument, level in (("original", "flute", 1.0), ("reconstruction", played_on, gain)):
        clip = melody(instrument, [60, 64, 67, 72], [3, 3, 3, 3])
        write_clip(
            run.media / f"step-{step:09d}" / f"{name}.wav", Clip(clip.samples * level, clip.sample_rate)
        )


def amend(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}
