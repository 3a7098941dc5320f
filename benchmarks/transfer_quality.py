"""Transfer and its scores by outside judges, on pairs that the defaults were not tuned on."""

import argparse
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.stats
import torch

import timbreworks
from benchmarks import baselines, judges, recordings
from benchmarks.measuring import print_table
from benchmarks.recordings import excerpt
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rms
from timbreworks.audio.read import read_clip

Method = Callable[[Clip, Clip], Clip]
Figures = dict[str, float]


def ours(**settings: object) -> Method:
    def method(content: Clip, style: Clip) -> Clip:
        result = timbreworks.transfer(content, style, **settings)
        return Clip(result.samples, result.sample_rate)

    return method


def classical(trick: Callable[..., torch.Tensor]) -> Method:
    return lambda *clips: Clip(
        trick(*(torch.from_numpy(at_rms(c.at_rate(baselines.RATE), 0.1)) for c in clips)).numpy(),
        baselines.RATE,
    )


DEFAULT, RELEASED = "**Ours, default**", "Ours, `--preset matched`"
METHODS = {
    "The content": lambda content, style: content,
    **{name: classical(trick) for name, trick in baselines.BASELINES.items()},
    RELEASED: ours(preset="matched"),
    "Ours, the initialisation alone": ours(optim={"steps": 0}),
    "Ours, `strength=0.3`": ours(strength=0.3),
    DEFAULT: ours(),
    "Ours, `strength=1`": ours(strength=1),
}
# Each column, and what picks its worst value.
INSTRUMENT_COLUMNS = {
    "Note F1": min,
    "Pitch kept": min,
    "Flicker": max,
    "Timbre distance": max,
    "Encoder gain": min,
    "`style_score`": min,
    "`content_score`": min,
}
OTHER_COLUMNS = {
    "Log-mel gain": min,
    "Auditory gain": min,
    "Encoder gain": min,
    "Rhythm": min,
    "Flicker": max,
    "Word errors": max,
}


def instrument_figures(result: Clip, content: Clip, style: Clip) -> Figures:
    scores, is_solo = timbreworks.score(result, content, style), content.name in recordings.SOLO_MELODIES
    return {
        "Note F1": judges.note_f1(result, content),
        "Pitch kept": judges.pitch_kept(result, content) if is_solo else np.nan,
        "Flicker": judges.flicker(result, content, style),
        "Timbre distance": judges.timbre_distance(result, style),
        "Encoder gain": judges.encoder_gain(result, content, style),
        "`style_score`": scores.style_score,
        "`content_score`": scores.content_score,
        "Treble": judges.treble_db(result) - judges.treble_db(style),
    }


def other_figures(result: Clip, content: Clip, style: Clip) -> Figures:
    scores = timbreworks.score(result, content, style, version=1)
    return {
        "Log-mel gain": scores.style_score,
        "Auditory gain": judges.auditory_gain(result, content, style),
        "Encoder gain": judges.encoder_gain(result, content, style),
        "Rhythm": scores.rhythm,
        "Flicker": judges.flicker(result, content, style),
        "Word errors": judges.word_error_rate(result, content)
        if content.name in recordings.SPEECH
        else np.nan,
    }


def measure(
    names: Sequence[str], pairs: Sequence[tuple[str, str]], judge: Callable[..., Figures], columns: dict
) -> dict[str, list[Figures]]:
    """Prints each method's means as they come, and the default's worst case."""
    figures: dict[str, list[Figures]] = {}

    def rows() -> Iterator[list[object]]:
        for name in names:
            clips = [tuple(map(excerpt, pair)) for pair in pairs]
            figures[name] = [judge(METHODS[name](*pair), *pair) for pair in clips]
            values = {
                column: [row[column] for row in figures[name] if not np.isnan(row[column])]
                for column in columns
            }
            yield [name, *(float(np.mean(found)) if found else "" for found in values.values())]
            if name == DEFAULT:
                yield ["Its worst pair", *(columns[c](found) if found else "" for c, found in values.items())]

    print_table([f"Mean of {len(pairs)} pairs", *columns], rows())
    return figures


def instruments(pairs: Sequence[tuple[str, str]], names: Sequence[str]) -> None:
    figures = measure(names, pairs, instrument_figures, INSTRUMENT_COLUMNS)
    outputs = [row for name, rows in figures.items() if name != "The content" for row in rows]
    for score, judge in (("`content_score`", "Note F1"), ("`style_score`", "Encoder gain")):
        rho = scipy.stats.spearmanr([row[score] for row in outputs], [row[judge] for row in outputs])[0]
        print(f"\nSpearman's correlation of {score} with {judge}, over {len(outputs)} outputs: {rho:.2f}")
    treble = [
        row["Treble"]
        for row, (content, style) in zip(figures[DEFAULT], pairs, strict=True)
        if excerpt(content).sample_rate >= 44100 and judges.treble_db(excerpt(style)) > -55
    ]
    print(
        f"\nAbove 12 kHz, against the style: {min(treble):.1f} to {max(treble):.1f} dB, {len(treble)} pairs"
    )


def labelled_pitch() -> None:
    """The whole of vocadito_1 against its musicians' labels."""
    singer = read_clip(recordings.recording("phrases/vocadito_1.flac"))
    seconds, hertz = np.loadtxt(recordings.recording("phrases/vocadito_1_f0.csv"), delimiter=",", unpack=True)
    frames = np.round(seconds[hertz > 0] / judges.PYIN_HOP_SECONDS).astype(int)
    labels = 69 + 12 * np.log2(hertz[hertz > 0] / 440)
    clips = {"The singer": singer} | {
        name: ours()(singer, excerpt(name)) for name in ("sax phrase", "piano B", "allegro")
    }
    rows = (
        [name, float(np.mean(np.abs(judges.pyin(clip)[frames] - labels) < 0.5))]
        for name, clip in clips.items()
    )
    print_table(["vocadito_1 as", "Labelled frames within 50 cents"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning pairs: for changing a default")
    parser.add_argument("--quick", action="store_true", help="the default alone")
    arguments = parser.parse_args()
    prefix = "TUNING" if arguments.tuning else "HELD_OUT"
    instruments(
        getattr(recordings, f"{prefix}_INSTRUMENT_PAIRS"), [DEFAULT] if arguments.quick else list(METHODS)
    )
    kinds: dict[str, list[tuple[str, str]]] = {
        "Speech": [],
        "Drums and noise": [],
        "Music as other sounds": [],
    }
    for content, style in getattr(recordings, f"{prefix}_PAIRS"):
        if content not in recordings.INSTRUMENTS:
            kinds["Speech" if content in recordings.SPEECH else "Drums and noise"].append((content, style))
        elif style not in recordings.INSTRUMENTS:
            kinds["Music as other sounds"].append((content, style))
    for kind, pairs in kinds.items():
        print(f"\n{kind}")
        measure([DEFAULT] if arguments.quick else [RELEASED, DEFAULT], pairs, other_figures, OTHER_COLUMNS)
    if not arguments.tuning:
        labelled_pitch()


if __name__ == "__main__":
    main()
