"""`data prepare`, `data inspect` and the first training step, on ever more clips."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import soundfile

from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import DATA

_EXCERPT_SECONDS = 0.1  # so that 100,000 of them take 1.3 GB, and the cost of each clip shows


def rows(scratch: Path, counts: list[int]) -> Iterator[list[object]]:
    excerpts = []
    for clip in sorted((DATA / "esc10").glob("*/*.ogg")):
        samples, rate = soundfile.read(clip)
        length = round(_EXCERPT_SECONDS * rate)
        start = min(abs(samples).argmax(), len(samples) - length)
        excerpts.append((clip.parent.name, scratch / f"{clip.stem}.wav"))
        soundfile.write(excerpts[-1][1], samples[start : start + length], rate)
    for count in counts:
        corpus, dataset, run = (scratch / f"{name}-{count}" for name in ("corpus", "dataset", "run"))
        for number in range(count):
            label, excerpt = excerpts[number % len(excerpts)]
            (corpus / label).mkdir(parents=True, exist_ok=True)
            (corpus / label / f"clip-{number}.wav").hardlink_to(excerpt)
        settings = ("--preset", "tiny", "trainer.max_steps=1", "data.validation_share=0")
        runs = [
            run_command("data", "prepare", corpus, "-o", dataset, "validation_share=0"),
            run_command("data", "inspect", dataset),
            run_command("train", "classifier", "--data", dataset, "--run-dir", run, *settings),
        ]
        yield [runs[0].report["items"], *(f"{run.seconds:.1f} s, {run.peak_gb:.2f} GB" for run in runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, nargs="+", default=[1000, 10_000, 100_000])
    with tempfile.TemporaryDirectory() as scratch:
        table = rows(Path(scratch), parser.parse_args().clips)
        print_table(["Clips", "`prepare`", "`inspect`", "`train`, one step"], table)


if __name__ == "__main__":
    main()
