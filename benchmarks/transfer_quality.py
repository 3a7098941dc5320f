"""Transfer beside the classical tricks, on pairs that the defaults were not tuned on."""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import torch

import timbreworks
from benchmarks.baselines import BASELINES, RATE
from benchmarks.measuring import print_table
from benchmarks.recordings import HELD_OUT_PAIRS, TUNING_PAIRS, excerpt
from benchmarks.second_opinion import auditory_gain, pitch_agreement
from timbreworks.audio.clip import Clip
from timbreworks.audio.level import at_rms

Method = Callable[[Clip, Clip], Clip]


def ours(**settings: object) -> Method:
    def method(content: Clip, style: Clip) -> Clip:
        result = timbreworks.transfer(content, style, **settings)
        return Clip(result.samples, result.sample_rate)

    return method


def classical(trick: Callable[..., torch.Tensor]) -> Method:
    return lambda *clips: Clip(
        trick(*(torch.from_numpy(at_rms(c.at_rate(RATE), 0.1)) for c in clips)).numpy(), RATE
    )


def rows(pairs: list[tuple[str, str]]) -> Iterator[list[object]]:
    methods = {name: classical(trick) for name, trick in BASELINES.items()} | {
        "Ours, the start alone": ours(optim={"steps": 0}),
        "Ours, `strength=0.3`": ours(strength=0.3),
        "**Ours, default**": ours(),
        "Ours, `strength=1`": ours(strength=1),
    }
    for name, method in methods.items():
        figures, kept = [], []
        for content, style in (map(excerpt, pair) for pair in pairs):
            result = method(content, style)
            scores = timbreworks.score(result, content, style)
            figures.append(
                [scores.style_score, scores.rhythm, scores.pitch, auditory_gain(result, content, style)]
            )
            kept.append(pitch_agreement(result, content))
        agreed, frames = np.sum(kept, axis=0)
        gain, *others = np.mean(figures, axis=0).tolist()
        yield [name, gain, float(np.min(figures, axis=0)[0]), *others, float(agreed / frames)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning pairs: for changing a default")
    pairs = TUNING_PAIRS if parser.parse_args().tuning else HELD_OUT_PAIRS
    header = [
        f"Mean of {len(pairs)} pairs",
        "Style gain",
        "Its lowest",
        "Rhythm",
        "Pitch",
        "Auditory gain",
        "YIN pitch",
    ]
    print_table(header, rows(pairs))


if __name__ == "__main__":
    main()
