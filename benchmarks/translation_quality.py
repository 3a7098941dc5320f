"""Does the `small` translator really translate? On melodies of two instruments, and on real music."""

import argparse
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import timbreworks
from benchmarks.approximation_costs import block_rows, likelihood_rows, seam_rows
from benchmarks.judges import encoder_gain, note_f1
from benchmarks.measuring import add_work_option, print_table, run_command, work_folder
from benchmarks.melody_trials import (
    NOTE_SECONDS,
    melody_figures,
    played,
    unseen_trials,
    write_training_melodies,
)
from benchmarks.notes import instruments, note_at, notes_of, write_melodies
from benchmarks.recordings import recording
from lightning_modules.translator.domain_classifiers import (
    PredictDomain,
    linear_classifier,
    trained_classifier,
)
from timbreworks.audio.clip import Clip
from timbreworks.audio.read import read_clip
from timbreworks.trained.translator import Translator

# The recipe was chosen on the first pair.
PAIRS = {"piano": ("piano", "trumpet"), "harp": ("cello", "harp"), "guitar": ("guitar-nylon", "saxophone")}
_MELODIES, _RATE, _EXCERPT_SECONDS = 4, 16000, 8
_UNSEEN = ("phrases/piano.flac", "phrases/guit_em9.flac", "phrases/sax-phrase.flac", "clips/strings.ogg")


def train(data: Path, run: Path, words: Sequence[str]) -> Translator:
    trained = run_command("train", "translator", "--data", data, "--run-dir", run, *words)
    print(f"\nTrained in {trained.seconds:.0f} s; step {trained.report['exported_step']} is exported.")
    return timbreworks.load(run)


def network_listener(data: Path, run: Path, domains: Sequence[str]) -> PredictDomain:
    """Our own `compact` classifier. It has heard clean, real recordings only."""
    spectrogram = (
        f"model.spectrogram.{word}" for word in (f"sample_rate={_RATE}", "n_fft=512", "hop_samples=128")
    )
    words = (f"model.seconds={NOTE_SECONDS}", "model.texture_share=0", "trainer.max_steps=400", *spectrogram)
    run_command("train", "classifier", "--data", data, "--run-dir", run, "--preset", "small", *words)
    return trained_classifier(run, domains)


@functools.cache
def ridge_listener() -> PredictDomain:
    """It chooses among all ten instruments, and has heard their clean notes only."""
    notes = (
        (note_at(name, pitch + step, NOTE_SECONDS), name)
        for name in instruments()
        for pitch in notes_of(name)
        for step in (-1, 0, 1)
    )
    return linear_classifier([(at_our_rate(note), name) for note, name in notes], hiss=False)


def at_our_rate(clip: Clip) -> Clip:
    return Clip(clip.at_rate(_RATE), _RATE)


def direction_rows(
    translator: Translator, source: str, target: str, listeners: Sequence[PredictDomain]
) -> Iterator[list[object]]:
    trials = unseen_trials(source, target, _MELODIES)
    methods = {
        "The input": lambda trial: trial.content,
        "Translated": lambda trial: translator.translate(trial.content, target),
        "Real notes": lambda trial: played(target, trial.pitches, held_out=False),
    }
    for name, method in methods.items():
        found = melody_figures(method, trials, target, listeners)
        shares = (f"{share:.0%}" for share in (found.kept, *found.heard))
        yield [f"{source} to {target}", name, *shares, f"{found.noise_db:.1f}", *found.encoder_gains]


def melodies(work: Path, names: Sequence[str], words: Sequence[str]) -> None:
    translator = train(write_training_melodies(work / "melodies", names), work / "melody-run", words)
    every_recording = write_melodies(work / "clean-notes", names)
    listeners = [network_listener(every_recording, work / "classifier", names), ridge_listener()]
    header = ["Direction", "Output", "Pitch kept", "Target, of two", "Of ten", "Noise, dB"]
    print_table(
        [*header, "Encoder gain", "To held-out recordings"],
        (row for pair in (names, names[::-1]) for row in direction_rows(translator, *pair, listeners)),
    )
    clips = [trial.content for trial in unseen_trials(*names, _MELODIES)]
    if translator.model.config.is_parallel:
        return print_table(["Generated", "Spectral change at the joins"], block_rows(translator, clips))
    print_table(["Weights", "Nats a sample"], likelihood_rows(translator, clips))
    joins = ["Nats at the joins", "Elsewhere", "Spectral change at the joins", "Level at the joins, dB"]
    print_table(["Generated", *joins], seam_rows(translator, clips))


def middle_of(path: Path) -> Clip:
    """Of a training recording, this is the part that validation holds out."""
    clip = read_clip(path)
    length = _EXCERPT_SECONDS * clip.sample_rate
    return Clip(clip.samples[max(0, (len(clip.samples) - length) // 2) :][:length], clip.sample_rate)


def music_rows(translator: Translator, data: Path, listener: PredictDomain) -> Iterator[list[object]]:
    real = {
        name: [middle_of(path) for path in sorted((data / name).iterdir())[:3]] for name in translator.domains
    }
    unseen = [middle_of(recording(name)) for name in _UNSEEN]
    for target, source in (translator.domains, translator.domains[::-1]):
        style = Clip(np.concatenate([clip.at_rate(_RATE) for clip in real[target]]), _RATE)
        for name, contents in ((source, real[source]), ("unseen", unseen)):
            results = [translator.translate(content, target) for content in contents]
            figures = [
                (note_f1(result, content), encoder_gain(result, content, style))
                for result, content in zip(results, contents, strict=True)
            ]
            seconds = [
                Clip(part, _RATE)
                for result in results
                for part in np.array_split(result.at_rate(_RATE), int(result.seconds))
            ]
            heard = np.mean([listener(second) == target for second in seconds])
            (f1, gain), (worst_f1, worst_gain) = np.mean(figures, axis=0), np.min(figures, axis=0)
            yield [
                f"{name} to {target}",
                f"{f1:.2f} ({worst_f1:.2f})",
                f"{heard:.0%}",
                f"{gain:.2f} ({worst_gain:.2f})",
            ]


def music(work: Path, words: Sequence[str]) -> None:
    data, run = recording("music"), work / "music-run"
    translator = train(data, run, words)
    listener = network_listener(run / "dataset", work / "music-classifier", translator.domains)
    header = ["Direction", "Note F1 (worst)", "Target, of two", "Encoder gain (worst)"]
    print_table(header, music_rows(translator, data, listener))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["piano", "harp", "music"], help=f"{', '.join(PAIRS)} or music"
    )
    parser.add_argument("--preset", default="small", help="or autoregressive")
    parser.add_argument("--steps", help="in place of the preset's")
    add_work_option(parser)
    options = parser.parse_args()
    words = ["--preset", options.preset, *([f"trainer.max_steps={options.steps}"] if options.steps else [])]
    with work_folder(options.work) as work:
        for name in options.parts:
            print(f"\n### {name}")
            if name == "music":
                music(work, words)
            else:
                melodies(work / "-".join(PAIRS[name]), PAIRS[name], words)


if __name__ == "__main__":
    main()
