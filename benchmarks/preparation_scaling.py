"""`data prepare` on ESC-10, and on ten copies of it."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import DATA


def rows(scratch: Path) -> Iterator[list[object]]:
    for copies in (1, 10):
        corpus = scratch / f"corpus-{copies}"
        for clip in (DATA / "esc10").glob("*/*.ogg"):
            (corpus / clip.parent.name).mkdir(parents=True, exist_ok=True)
            for copy in range(copies):
                (corpus / clip.parent.name / f"{copy} {clip.name}").symlink_to(clip.absolute())
        run = run_command("data", "prepare", corpus, "-o", scratch / "dataset")
        shutil.rmtree(scratch / "dataset")
        yield [run.report["items"], f"{run.seconds:.1f}", run.peak_gb]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Clips", "Seconds", "Peak GB"], rows(Path(scratch)))


if __name__ == "__main__":
    main()
