"""Trains, measures and exports the bundled instruments: `python -m recipes.instruments WORK_FOLDER`.

It needs the recordings and the judges of `make bench`.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

import cluster
import timbreworks
from benchmarks import judges
from benchmarks.recordings import excerpt, recording
from benchmarks.timbre_quality import MELODIES, MELODY_SECONDS, figures
from timbreworks.exporting.job import ExportConfig, run_export

FOLDER = Path(timbreworks.__file__).with_name("instruments")
_SOURCE = "Trained on the notes of tonejs-instruments, edited by N. P. Brosowsky from {}."
# Whose notes each learns from, and an excerpt of another player to compare it with, where there is one.
INSTRUMENTS = {
    "saxophone": ("Karoryfer Samples", "sax phrase"),
    "violin": ("Versilian Studios' VSCO 2", "allegro"),
    "trumpet": ("Versilian Studios' VSCO 2", "trumpet"),
    "flute": ("Versilian Studios' VSCO 2", None),
}


def measured(run: Path, other_player: str | None) -> dict[str, float]:
    model = timbreworks.load(run)
    contents = [excerpt(name, MELODY_SECONDS) for name in MELODIES if name != other_player]
    pairs = [(model.resynth(content), content) for content in contents]
    kept = [judges.pitch_kept(*pair) for pair in pairs]
    found = {"pitch_kept": np.mean(kept), "worst_pitch_kept": min(kept)}
    if other_player:
        _, gain, distance, treble = np.mean([figures(*pair, excerpt(other_player, 20)) for pair in pairs], 0)
        found |= {"encoder_gain": gain, "timbre_distance": distance, "treble_db": treble}
    return {name: round(float(value), 2) for name, value in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="the runs are kept here, and continued")
    parser.add_argument("names", nargs="*", default=list(INSTRUMENTS))
    options = parser.parse_args()
    logging.getLogger("timbreworks").setLevel(logging.ERROR)
    for name in options.names:
        run, (source, other_player) = options.work / name, INSTRUMENTS[name]
        cluster.train("timbre", recording(f"notes/{name}"), run)
        terms, found = (
            ExportConfig(credits=_SOURCE.format(source), licence="CC-BY-3.0"),
            measured(run, other_player),
        )
        run_export(terms, run, FOLDER / f"{name}.safetensors", figures=found)
        print(name, found, flush=True)


if __name__ == "__main__":
    main()
