"""A trained classifier."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

from timbreworks.audio.read import AudioSource, check_readable, read_clip
from timbreworks.folder_jobs import files_under, for_each_file
from timbreworks.hardware import job_device
from timbreworks.models.sound_classifier import ModelConfig, SoundClassifier
from timbreworks.progress import Progress
from timbreworks.runs.model_file import read_description, read_weights
from timbreworks.settings import Schema

KIND = "classifier"


class Classifier:
    """A trained sound classifier, from :func:`timbreworks.load`.

    Attributes:
        model: The plain ``nn.Module``.
        classes: The names of its outputs, in order.
    """

    def __init__(self, model: SoundClassifier, classes: list[str]) -> None:
        self.model, self.classes = model, classes

    @classmethod
    def load(cls, run: Path, device: str = "auto") -> Self:
        config, classes = describe_classifier(run)
        model = SoundClassifier(config, len(classes))
        model.load_state_dict(read_weights(run))
        return cls(model.to(job_device(device)).eval(), classes)

    def classify(self, audio: AudioSource, sample_rate: int | None = None) -> dict[str, float]:
        """Classify a recording of any length, by the mean over half-overlapping segments.

        Args:
            audio: The recording.
            sample_rate: The rate of any input that is a bare array.

        Returns:
            Each class's probability, the most likely first.
        """
        spectrogram = self.model.config.spectrogram
        clip = read_clip(audio, sample_rate, min_seconds=spectrogram.n_fft / spectrogram.sample_rate)
        probabilities = self.model.probabilities(clip.at_rate(spectrogram.sample_rate)).tolist()
        return dict(sorted(zip(self.classes, probabilities, strict=True), key=lambda pair: -pair[1]))


def classify_files(
    classifier: Classifier, paths: Sequence[Path], skipped: dict[Path, str]
) -> list[dict[str, Any]]:
    """A bad file in a folder is added to `skipped`. One that was named is an error."""

    def classify(file: Path) -> dict[str, Any]:
        probabilities = classifier.classify(file)
        label, probability = next(iter(probabilities.items()))
        return {"file": str(file), "label": label, "probability": probability, "probabilities": probabilities}

    files = [path for path in paths if not path.is_dir()]
    for file in files:
        check_readable(file)
    results: list[dict[str, Any]] = []
    with Progress("Classifying", len(files)) if files else nullcontext() as progress:
        for path in paths:
            if path.is_dir():
                found = list(files_under(path, skipped))
                results += for_each_file("Classifying", path, found, classify, skipped).values()
            elif progress:
                results.append(classify(path))
                progress.advance()
    return results


def describe_classifier(run: Path) -> tuple[ModelConfig, list[str]]:
    description: dict[str, Any] = read_description(run, KIND)
    return Schema(ModelConfig).stored(description["model"]), description["classes"]
