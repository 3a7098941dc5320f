"""Does the `small` translator really translate? On melodies of two instruments, and on real music."""

import argparse
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import timbreworks
from benchmarks.approximation_costs import likelihood_rows, seam_rows
from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.melody_trials import NOTE_SECONDS, each_note, melody_figures, unseen_melodies
from benchmarks.notes import write_melodies
from benchmarks.recordings import recording
from lightning_modules.translator.domain_classifiers import (
    PredictDomain,
    linear_classifier,
    over_hiss,
    trained_classifier,
)
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.audio.write import write_clip
from timbreworks.trained.translator import Translator

# The recipe was chosen on the first two pairs.
PAIRS = {"guitar": ("guitar-nylon", "saxophone"), "piano": ("piano", "trumpet"), "harp": ("cello", "harp")}
_MELODIES = 8


def train(data: Path, run: Path) -> None:
    trained = run_command("train", "translator", "--data", data, "--run-dir", run, "--preset", "small")
    print(f"\nTrained in {trained.seconds:.0f} s; step {trained.report['exported_step']} is exported.")


def noisy_copy(data: Path, folder: Path, rate: int) -> Path:
    random = np.random.default_rng(0)
    for path in sorted(data.glob("*/*")):
        noisy = over_hiss(Clip(read_clip(path).at_rate(rate), rate), random)
        write_clip(folder / path.parent.name / f"{path.stem}.wav", noisy)
    return folder


def network_listener(data: Path, run: Path, translator: Translator) -> PredictDomain:
    """Our own `compact` classifier, at the translator's rate. It has heard real recordings only."""
    rate = translator.model.config.sample_rate
    spectrogram = (
        f"model.spectrogram.{word}" for word in (f"sample_rate={rate}", "n_fft=512", "hop_samples=128")
    )
    words = ("--preset", "small", f"model.seconds={NOTE_SECONDS}", "trainer.max_steps=400", *spectrogram)
    run_command("train", "classifier", "--data", data, "--run-dir", run, *words)
    return trained_classifier(run, translator.domains)


def melody_rows(translator: Translator, listeners: Sequence[PredictDomain]) -> Iterator[list[object]]:
    names, rate = translator.domains, translator.model.config.sample_rate
    for source, target in (names, names[::-1]):
        translate = functools.partial(translator.translate, to=target)
        methods = {
            "A copy of the input": lambda clip: Clip(clip.at_rate(rate), rate),
            "Translated": translate,
            "Translated in stretches": functools.partial(translate, method="batched"),
        }
        for name, method in methods.items():
            found = melody_figures(method, unseen_melodies(source, names, _MELODIES), target, listeners)
            shares = (f"{share:.1%}" for share in (found.kept, found.kept_in_octave, *found.heard))
            yield [f"{source} to {target}", name, found.notes, *shares, f"{found.noise_db:.1f}"]


def melodies(work: Path, names: Sequence[str]) -> None:
    data, run = write_melodies(work / "melodies", names), work / "melody-run"
    train(data, run)
    translator = timbreworks.load(run)
    rate = translator.model.config.sample_rate
    real = ((read_clip(path), name) for name in names for path in sorted((data / name).iterdir()))
    pieces = [(piece, name) for clip, name in real for piece in each_note(Clip(clip.at_rate(rate), rate))]
    listeners = [
        network_listener(
            noisy_copy(data, work / "noisy-melodies", rate), work / "noisy-classifier", translator
        ),
        linear_classifier(pieces),
        network_listener(data, work / "clean-classifier", translator),
    ]
    header = [
        "Direction",
        "Output",
        "Notes",
        "Pitch kept",
        "In its octave",
        "Target, by the network",
        "By ridge",
        "By a network that never heard hiss",
        "Noise, dB",
    ]
    print_table(header, melody_rows(translator, listeners))
    clips = [clip for clip, _ in unseen_melodies(names[0], names, 4)]
    print_table(["Weights", "Nats a sample"], likelihood_rows(translator, clips))
    print_table(
        [
            "Generated",
            "Nats at the joins",
            "Elsewhere",
            "Spectral change at the joins",
            "Level at the joins, dB",
        ],
        seam_rows(translator, clips),
    )


def music(work: Path) -> None:
    data, run, classifier = recording("music"), work / "music-run", work / "music-classifier"
    train(data, run)
    translator = timbreworks.load(run)
    network_listener(
        noisy_copy(data, work / "noisy-music", translator.model.config.sample_rate), classifier, translator
    )
    by_network, by_ridge = (
        run_command("evaluate", run, *options).report for options in (("--classifier", classifier), ())
    )
    print_table(
        ["Direction", "NCC", "DTW", "Target, by the network", "By ridge", "Nats a sample of the target"],
        (
            [
                f"{row['from']} to {row['to']}",
                row["ncc"],
                row["dtw"],
                row["heard_as_target"],
                other["heard_as_target"],
                by_ridge["domain_loss"][row["to"]],
            ]
            for row, other in zip(by_network["directions"], by_ridge["directions"], strict=True)
        ),
    )
    right = " and ".join(f"{report['classifier_accuracy']:.0%}" for report in (by_network, by_ridge))
    print(f"\nOn {by_ridge['items']} real clips the two are right {right}.")
    print(
        "Embeddings of ten instruments' notes:",
        run_command("evaluate", run, "--notes", recording("notes")).report["embedding_similarity"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["piano", "harp", "music"], help=f"{', '.join(PAIRS)} or music"
    )
    add_work_option(parser)
    options = parser.parse_args()
    with work_folder(options.work) as work:
        for name in options.parts:
            print(f"\n### {name}")
            music(work) if name == "music" else melodies(work / "-".join(PAIRS[name]), PAIRS[name])


if __name__ == "__main__":
    main()
