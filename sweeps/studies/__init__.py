"""The papers' experiments: each is a bundled spec, which the user's audio completes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cluster.ray.driver import Driver
from sweeps.resolve import Layer, Template, resolve_spec
from sweeps.running import KIND, check_folder, checked, sweep_with
from sweeps.specs.config import SweepConfig
from timbreworks.audio.read import read_clip
from timbreworks.errors import InputError, unknown_name
from timbreworks.runs.folder import RunFolder
from timbreworks.settings import read_yaml

STUDIES = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"))}
_CLASSIFIER = {"trainer.max_steps": 400, "trainer.validate_every": 400}
_CLASSIFIER_PRESETS = {"trained-weights": "paper", "bandwidth": "verma-smith"}  # of studies that train one
_LONGEST_TEXTURE_SECONDS = 5.0
_PUBLISHED = {"vgg19": "model.safetensors", "soundnet": "sound8.pth"}


@dataclass(frozen=True)
class Study:
    config: SweepConfig
    # The data and settings of a classifier that is to be trained first, in the sweep's folder.
    classifier: tuple[str, Any] | None = None

    def run(self, run: RunFolder, address: str | None, driver: Driver | None = None) -> dict[str, Any]:
        if self.classifier:
            self._train_classifier(run, address, *self.classifier)
        return sweep_with(self.config, run, address, driver)

    def _train_classifier(self, run: RunFolder, address: str | None, data: str, settings: Any) -> None:
        from cluster.training.job import train_with
        from datamodules.preparation import check_source

        check_source(data)
        extractor = self.config.base.extractor
        check_folder(self.config, run)
        trained, extractor.weights = extractor.weights, None
        checked(self.config, address)  # with random weights, so that no mistake waits for the training
        extractor.weights = trained
        with run.claimed(KIND, self.config, resolve_spec):
            train_with("classifier", settings, data, RunFolder(trained))


def resolve_study(
    name: str,
    files: Sequence[str],
    data: str | None,
    run_dir: Path | None,
    layers: Sequence[Layer],
    words: Mapping[str, Any],
) -> Study:
    if name not in STUDIES:
        raise unknown_name("--study", name, STUDIES)
    spec, words = read_yaml(STUDIES[name]), dict(words)
    inputs = _inputs(name, spec["task"], files, data)
    if name == "extractors":
        inputs["space"] = spec["space"] | _published_weights(words)
    resolve = functools.partial(
        resolve_spec, run=RunFolder(run_dir) if run_dir else None, template=Template(name, spec)
    )
    if name not in _CLASSIFIER_PRESETS:
        if data and "data" not in inputs:
            raise InputError(f"The study {name} trains nothing. Leave --data out.")
        return Study(resolve(inputs, *layers, words))

    from lightning_modules.classifier.task import CLASSIFIER

    training = {key.partition(".")[2]: words.pop(key) for key in list(words) if key.startswith("classifier.")}
    config = resolve(inputs, *layers, words)
    extractor = config.base.extractor
    does_without = name == "bandwidth" and extractor.random and not data
    if bool(extractor.weights) == bool(data) and not does_without:
        raise InputError(
            f"The study {name} needs one classifier. Give --data with labelled audio to train it on, or else "
            "base.extractor.weights=RUN."
            + " base.extractor.random=true does without."
            * (name == "bandwidth")
        )
    if not data:
        return Study(config)
    extractor.weights = str((run_dir or Path()).absolute() / "classifier")
    network = {
        "channels": extractor.filters,
        "kernel": extractor.kernel,
        "orientation": extractor.orientation,
    }
    beneath: list[Layer] = [_CLASSIFIER, {"model.network": network, "wandb": asdict(config.wandb)}]
    return Study(config, (data, CLASSIFIER.resolve(_CLASSIFIER_PRESETS[name], beneath, training)))


def _inputs(name: str, task: str, files: Sequence[str], data: str | None) -> dict[str, Any]:
    if task == "transfer" and len(files) == 2:
        return {"pairs": [{"content": files[0], "style": files[1]}]}
    if task == "texture" and files:
        # With time as channels, a texture keeps the source's timing only if it is as long.
        return {"sources": list(files), "seconds": min(read_clip(files[0]).seconds, _LONGEST_TEXTURE_SECONDS)}
    if task not in ("transfer", "texture") and len(files) + bool(data) == 1:
        return {"data": data or files[0]}
    wanted = {"transfer": "a content and a style", "texture": "a source"}.get(task, "--data")
    raise InputError(f"The study {name} takes {wanted}. See --help.")


def _published_weights(words: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Takes `vgg19=…` and `soundnet=…` out of the words, and gives rules that apply to one network each."""
    rules: dict[str, list[dict[str, Any]]] = {}
    for network, file in _PUBLISHED.items():
        if not (given := words.pop(network, None)):
            raise InputError(
                f"The study extractors needs {network}'s weights. Give {network}=FILE with the published "
                f"{file}, {network}=hub:OWNER/REPOSITORY to download it, or {network}=random to do without."
            )
        key, value = ("hub", given[4:]) if given.startswith("hub:") else ("weights", given)
        key, value = ("random", True) if given == "random" else (key, value)
        rules.setdefault(f"extractor.{key}", []).append(
            {"grid": [value], "when": {"extractor.name": network}}
        )
    return rules
