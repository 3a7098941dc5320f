"""`plan`'s estimates beside real runs of a few steps. Synthetic audio serves, since only shapes matter."""

import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.measuring import print_table, run_command
from timbreworks.audio.synthetic import INSTRUMENTS, write_corpus
from timbreworks.runs.folder import RunFolder

Case = tuple[str, ...]  # the kind, the preset and further settings
_CASES: Sequence[Case] = (
    ("classifier", "small"),
    ("classifier", "small", "data.batch_size=256"),
    ("classifier", "paper", "model.network.channels=1024"),
    ("classifier", "verma-smith", "data.batch_size=8"),
    ("timbre", "small"),
    ("timbre", "paper"),
    ("translator", "small"),
    ("translator", "small", "data.batch_size=48", "trainer.devices=2"),
    ("classifier", "small", "model.network.channels=64", "data.batch_size=128", "trainer.accumulate=2"),
    ("timbre", "paper", "data.batch_size=64"),
    ("translator", "small", "data.seconds=1", "data.batch_size=12"),
    ("translator", "paper", "data.batch_size=2"),
    ("translator", "paper", "data.batch_size=2", "recompute=false"),
)
STEPS = 4


def estimate(case: Case, device: str) -> dict[str, float]:
    kind, preset, *settings = case
    options = ("--device", device, "--classes", len(INSTRUMENTS))
    return run_command("plan", kind, "--preset", preset, *options, *settings).report


def step_seconds(run: Path, batch_size: int) -> float:
    """Past the first steps, which read the clips and warm the device."""
    return statistics.median(
        batch_size / row["clips_per_second"] for row in list(RunFolder(run).metrics.rows())[2:]
    )


def rows(scratch: Path) -> Iterator[list[object]]:
    data = write_corpus(scratch / "corpus", 10)
    for number, case in enumerate(_CASES):
        (kind, preset, *settings), run = case, scratch / str(number)
        planned = estimate(case, "cpu")
        words = ("--preset", preset, *settings, f"trainer.max_steps={STEPS}", "trainer.accelerator=cpu")
        peak = run_command("train", kind, "--data", data, "--run-dir", run, *words).peak_gb
        batch = run_command("train", kind, *words, "--print-config").report["data"]["batch_size"]
        memory = [planned["memory_gb"], peak, f"{planned['memory_gb'] / peak - 1:+.0%}"]
        yield [f"`{' '.join(case)}`", *memory, planned["step_seconds"], step_seconds(run, batch)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            ["Run", "Planned GB", "Peak GB", "Error", "Planned step, s", "Measured"], rows(Path(folder))
        )
