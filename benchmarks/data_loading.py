"""Classifier clips that one core loads in a second of CPU time, from ESC-10."""

import tempfile
import time
from pathlib import Path

from benchmarks.measuring import print_table
from benchmarks.recordings import DATA
from datamodules import prepare
from datamodules.storage.dataset import Dataset
from lightning_modules.tasks import TASKS

CLIPS = 1280


def clips_per_second(dataset: Path, preset: str, cache_mb: int) -> int:
    task = TASKS["classifier"]
    config = task.schema.resolve(preset, None, {"data.cache_mb": cache_mb, "model.network.channels": 2})
    data = task.build(config, Dataset(str(dataset)))[1]
    list(data.train_dataloader())
    data.steps_per_epoch, began = CLIPS // config.data.batch_size, time.process_time()
    clips = sum(len(batch["wave"]) for batch in data.train_dataloader())
    return round(clips / (time.process_time() - began))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        original, resampled = Path(scratch, "original"), Path(scratch, "resampled")
        prepare(DATA / "esc10", original)
        prepare(DATA / "esc10", resampled, sample_rate=22050)
        cases = (
            ("In `data.cache_mb`", original, 1024),
            ("From shards at the model's rate", resampled, 0),
            ("From shards at 44.1 kHz", original, 0),
        )
        rows = [
            [name, *(clips_per_second(dataset, preset, cache) for preset in ("small", "paper"))]
            for name, dataset, cache in cases
        ]
    print_table(["Clips a second", "`small`", "`paper`"], rows)


if __name__ == "__main__":
    main()
