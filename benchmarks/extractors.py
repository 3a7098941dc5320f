"""Every extractor on the same pairs, start and number of steps. It downloads two models from the hub."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import timbreworks
from benchmarks.measuring import print_table, run_command
from benchmarks.recordings import DATA, excerpt
from timbreworks.audio.write import write_clip

PAIRS = [("man", "strings"), ("jazz", "fire B"), ("violin B", "trumpet")]
SECONDS = 2.0
# From the content and with no content loss, as in Grinstein and others: all change is the extractor's.
SHARED = "start=content loss.content_weight=0 optim.steps=25 optim.tolerance=0 representation.gain=1"
STACKS = "extractor.name=three_stack extractor.filters=256"
RESNET = "extractor.name=transformers extractor.hub=microsoft/resnet-50"
WAV2VEC = "extractor.name=transformers extractor.hub=facebook/wav2vec2-base-960h"
TRAINING = {
    "three_stack": "--preset paper model.network.channels=256 trainer.max_steps=160",
    "six_layer": "--preset verma-smith model.network.channels=12 data.batch_size=16 trainer.max_steps=120",
}
SIX_LAYER = "extractor.name=six_layer extractor.weights={six_layer}"
EXTRACTORS = {
    "Shallow, 4096 filters": "",
    "Three stacks of 256, frequency as channels": STACKS,
    "The same, trained on ESC-10": STACKS + " extractor.weights={three_stack}",
    "Three stacks of 256, time as channels": STACKS + " extractor.orientation=time",
    "Three stacks of 32, 2D, kernel 3": STACKS
    + " extractor.orientation=2d extractor.filters=32 extractor.kernel=3",
    "Six layers, an eighth as wide": SIX_LAYER + " extractor.random=true",
    "The same, trained on instrument notes": SIX_LAYER,
    "VGG-19, random, 512-point FFT": "extractor.name=vgg19 extractor.random=true representation.n_fft=512",
    "SoundNet-8, random": "extractor.name=soundnet extractor.random=true",
    "McDermott and Simoncelli": "extractor.name=mcdermott",
    "ResNet-50, random": RESNET + " extractor.random=true",
    "ResNet-50, pretrained": RESNET,
    "wav2vec 2.0, random": WAV2VEC + " extractor.random=true",
    "wav2vec 2.0, pretrained": WAV2VEC,
}


def rows(scratch: Path) -> Iterator[list[object]]:
    runs = {name: scratch / name for name in TRAINING}
    for (name, words), data in zip(TRAINING.items(), ("esc10", "notes"), strict=True):
        run_command("train", "classifier", "--data", DATA / data, "--run-dir", runs[name], *words.split())
        print(f"<!-- {name}: held-out accuracy {run_command('evaluate', runs[name]).report['accuracy']} -->")
    for name in {name for pair in PAIRS for name in pair}:
        write_clip(scratch / f"{name}.wav", excerpt(name, SECONDS))
    for name, words in EXTRACTORS.items():
        settings = [word.format(**runs) for word in f"{SHARED} {words}".split()]
        found, scores = [], []
        for content, style in ([scratch / f"{clip}.wav" for clip in pair] for pair in PAIRS):
            found.append(run_command("transfer", content, style, "-o", scratch / "out.wav", *settings))
            scored = timbreworks.score(scratch / "out.wav", content, style, version=1)
            scores.append([scored.style_score, scored.rhythm, scored.pitch])
        yield [
            name,
            *np.mean(scores, axis=0).tolist(),
            round(np.median([run.seconds for run in found])),
            max(run.peak_gb for run in found),
        ]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Extractor", "Style gain", "Rhythm", "Pitch", "Seconds", "Peak GB"], rows(Path(scratch)))


if __name__ == "__main__":
    main()
