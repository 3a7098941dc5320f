"""The timbre autoencoder on instruments that it was not tuned on, beside the other methods."""

import argparse
import functools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import timbreworks
from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.recordings import recording
from benchmarks.timbre_trials import Method, bend_errors, note_figures, style_of
from timbreworks.audio.clip import Clip

TUNING, HELD_OUT = ("guitar-nylon", "saxophone", "harp"), ("trumpet", "cello", "piano", "flute")
PAPER_STEPS = 900  # 60 of its 300 epochs: each step is about a second's work on a CPU
_COMPARED = 3  # targets for which `paper` is trained too
_EVERY = 4  # of the notes, where every method is played them


def train(work: Path, target: str, preset: str) -> float:
    """Returns the command's seconds."""
    limit = [f"trainer.max_steps={PAPER_STEPS}"] if preset == "paper" else []
    folders = ("--data", recording(f"notes/{target}"), "--run-dir", work / f"{preset}-{target}")
    return run_command("train", "timbre", *folders, "--preset", preset, *limit).seconds


def trained(work: Path, preset: str, target: str) -> Method:
    train(work, target, preset)
    return timbreworks.load(work / f"{preset}-{target}").resynth


def untrained(name: str, target: str) -> Method:
    function = timbreworks.transfer if name == "transfer" else functools.partial(timbreworks.hybrid, name)

    def method(content: Clip) -> Clip:
        result = function(content, style_of(target))
        return Clip(result.samples, result.sample_rate)

    return method


def summary(methods: dict[str, Method], every: int) -> list[object]:
    """Over the notes of all the given targets together."""
    found = [note_figures(method, target, every) for target, method in methods.items()]
    counts = [figures.notes for figures in found]
    kept = (
        f"{sum(getattr(f, name) for f in found) / sum(counts):.1%}" for name in ("kept", "kept_in_octave")
    )
    gain, real = np.average([[f.gain, f.real_gain] for f in found], axis=0, weights=counts).tolist()
    bends = [bend_errors(method, target) for target, method in methods.items()]
    cents = (round(np.quantile(np.concatenate([b[name] for b in bends]), 0.95)) for name in bends[0])
    return [sum(counts), *kept, gain, real, f"{gain / real:.0%}", *cents]


def small_rows(work: Path, targets: Sequence[str]) -> Iterator[list[object]]:
    for target in targets:
        seconds = train(work, target, "small")
        yield [target, *summary({target: trained(work, "small", target)}, 1), round(seconds)]


def method_rows(work: Path, targets: Sequence[str]) -> Iterator[list[object]]:
    makers = {"A copy of the input": lambda target: lambda content: content}
    makers |= {f"`{preset}`": functools.partial(trained, work, preset) for preset in ("small", "paper")}
    makers |= {
        f"`{name}`": functools.partial(untrained, name)
        for name in ("morph", "envelope", "mosaic", "transfer")
    }
    for name, maker in makers.items():
        yield [name, *summary({target: maker(target) for target in targets}, _EVERY)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning instruments, and `small` alone")
    add_work_option(parser)
    options = parser.parse_args()
    logging.getLogger("timbreworks").setLevel(logging.ERROR)
    header = [
        "Notes",
        "Pitch kept",
        "In its octave",
        "Style gain",
        "Of real notes",
        "Share",
        "Glide",
        "Vibrato",
    ]
    with work_folder(options.work) as work:
        print_table(
            ["Target", *header, "Seconds to train"], small_rows(work, TUNING if options.tuning else HELD_OUT)
        )
        if not options.tuning:
            print_table(["Method", *header], method_rows(work, HELD_OUT[:_COMPARED]))


if __name__ == "__main__":
    main()
