"""The timbre autoencoder on melodies that it never heard, beside `hybrid envelope`, by outside judges."""

import argparse
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

import timbreworks
from benchmarks import judges
from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.recordings import excerpt, recording
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip

Method = Callable[[Clip], Clip]
MELODIES = ("singer B", "soprano", "sax phrase", "trumpet")
TUNING_MELODIES, CHORDS = ("singer A", "flute", "cello"), ("guitar B", "piano B", "strings")
MELODY_SECONDS = 8.0
# Three minutes to train on, and 20 s of another recording to compare with, as files and their starts.
_HELD_OUT = ("music/violin/*mov4.opus", 5), ("music/violin/*mov3.opus", 20)
_TUNING = ("music/violin/*mov8.mp3", 0), ("music/violin/*mov7.mp3", 60)
_FIGURES = ["Pitch kept", "Encoder gain", "Timbre distance", "Treble, dB from the real"]


def figures(result: Clip, content: Clip, real: Clip) -> list[float]:
    return [
        judges.pitch_kept(result, content),
        judges.encoder_gain(result, content, real),
        judges.timbre_distance(result, real),
        judges.treble_db(result) - judges.treble_db(real),
    ]


def melody_rows(methods: dict[str, Method], melodies: Sequence[str], real: Clip) -> Iterator[list[object]]:
    for label, method in methods.items():
        contents = [excerpt(name, MELODY_SECONDS) for name in melodies]
        found = [figures(method(content), content, real) for content in contents]
        yield from ([label, name, *row] for name, row in zip(melodies, found, strict=True))
        yield [label, "mean", *np.mean(found, 0).tolist()]


def chord_rows(methods: dict[str, Method], real: Clip) -> Iterator[list[object]]:
    for label, method in methods.items():
        for name in CHORDS:
            result, content = method(excerpt(name)), excerpt(name)
            gain = judges.encoder_gain(result, content, real)
            yield [label, name, judges.note_f1(result, content), gain, judges.timbre_distance(result, real)]


def _envelope(style: Clip, content: Clip) -> Clip:
    result = timbreworks.hybrid("envelope", content, style)
    return Clip(result.samples, result.sample_rate)


def _part(pattern: str, start: float, seconds: float) -> Clip:
    clip = read_clip(recording(pattern))
    return Clip(
        clip.samples[round(start * clip.sample_rate) :][: round(seconds * clip.sample_rate)], clip.sample_rate
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the other violinist and other melodies")
    add_work_option(parser)
    options = parser.parse_args()
    logging.getLogger("timbreworks").setLevel(logging.ERROR)
    training, held_out = _TUNING if options.tuning else _HELD_OUT
    style, real = _part(*training, 180), _part(*held_out, 20)
    with work_folder(options.work) as work:
        data, run = Path(work, "violin.wav"), Path(work, "violin")
        if not data.exists():
            write_clip(data, style)
        print(f"Trained in {run_command('train', 'timbre', '--data', data, '--run-dir', run).seconds:.0f} s")
        methods = {
            "`small`": timbreworks.load(run).resynth,
            "`hybrid envelope`": functools.partial(_envelope, style),
        }
        melodies = TUNING_MELODIES if options.tuning else MELODIES
        print_table(["Method", "Melody", *_FIGURES], melody_rows(methods, melodies, real))
        print_table(["Method", "Chords", "Note F1", *_FIGURES[1:3]], chord_rows(methods, real))


if __name__ == "__main__":
    main()
