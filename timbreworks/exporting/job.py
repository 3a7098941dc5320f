"""The export job: checks, the file in the format that its extension names, and the model card."""

import importlib.metadata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from timbreworks.errors import InputError, TimbreworksError
from timbreworks.exporting.card import model_card
from timbreworks.exporting.onnx_file import classifier_onnx, timbre_onnx
from timbreworks.exporting.torchscript import timbre_torchscript
from timbreworks.files import check_output_file, write_bytes, write_text
from timbreworks.models.harmonic.model import PlayConfig
from timbreworks.runs.model_file import model_bytes, model_file, read_weights
from timbreworks.runs.one_file import full_description
from timbreworks.settings import Schema
from timbreworks.trained.classifier import Classifier
from timbreworks.trained.kinds import KINDS
from timbreworks.trained.timbre import Timbre

_FORMATS = (".onnx", ".ts", ".safetensors")
_ONLY_SAFETENSORS = {
    "translator": "a translator needs the audio on both sides of each moment, and steps that are not tensor "
    "operations",
    "classifier": "nn~ takes audio to audio, and a classifier gives one answer for a clip",
}


@dataclass
class ExportConfig(PlayConfig):
    credits: str | None = None
    licence: str | None = None


EXPORT = Schema(ExportConfig)


def run_export(
    config: ExportConfig,
    source: Path,
    output: Path,
    card: Path | None = None,
    figures: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """`figures` stand in place of the run's last validation."""
    description, suffix = full_description(source), output.suffix.lower()
    _check(config, description, source, output, card)
    # Terms that came with the weights stay with them.
    for key, given in (("credits", config.credits), ("licence", config.licence)):
        if texts := dict.fromkeys(filter(None, (description.get(key), given))):
            description[key] = "; ".join(texts)
    description |= {"figures": dict(figures)} if figures else {}
    about = {key: description[key] for key in ("kind", "credits", "licence") if description.get(key)}
    about["timbreworks_version"] = importlib.metadata.version("timbreworks")

    if suffix == ".safetensors":
        data, facts = _one_file(source, description), dict[str, Any]()
    elif description["kind"] == "classifier":
        data, facts = classifier_onnx(Classifier.load(source, "cpu"), about)
    else:
        model = Timbre.load(source, "cpu").causal_model(f"be exported as {suffix}")
        about |= {"pitch_range": description["pitch_range"], "octaves": config.octaves, "room": config.room}
        data, facts = (timbre_onnx if suffix == ".onnx" else timbre_torchscript)(model, config, about)
    write_bytes(output, data)
    if card:
        write_text(card, model_card(description, output, facts))
    return {
        "output": str(output),
        "kind": description["kind"],
        "bytes": len(data),
        **facts,
        "card": card and str(card),
    }


def _check(
    config: ExportConfig, description: dict[str, Any], source: Path, output: Path, card: Path | None
) -> None:
    kind, suffix = description["kind"], output.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"{output}: the extension chooses the format. End it in one of {', '.join(_FORMATS)}."
        )
    for path in filter(None, (output, card)):
        check_output_file(path, [model_file(source)])
    if card and card.suffix.lower() != ".md":
        raise InputError(f"--card {card}: a model card is Markdown. End its name in .md.")
    if suffix != ".safetensors" and kind != "timbre" and (kind, suffix) != ("classifier", ".onnx"):
        reason = _ONLY_SAFETENSORS.get(kind, "the signal processing around your own network is unknown to us")
        others = ".onnx or .safetensors" if kind == "classifier" else ".safetensors"
        raise InputError(f"{source} cannot be exported as {suffix}: {reason}. Export it as {others}.")
    if (config.octaves or config.room != 1) and (kind != "timbre" or suffix == ".safetensors"):
        raise InputError(
            "Only a timbre model's .onnx or .ts keeps octaves and room. Give them to `resynth` instead."
        )


def _one_file(source: Path, description: dict[str, Any]) -> bytes:
    weights = read_weights(source)
    if description["kind"] in KINDS:
        KINDS[description["kind"]].load(source, "cpu")  # the weights must fit the network that is described
    if broken := [name for name, tensor in weights.items() if not tensor.isfinite().all()]:
        raise InputError(f"{source} has weights that are not finite, in {broken[0]}. Train it again.")
    data = model_bytes(description, weights)
    read = safetensors.torch.load(data)
    if read.keys() != weights.keys() or not all(torch.equal(read[name], weights[name]) for name in read):
        raise TimbreworksError("The exported weights differ from the model's, so nothing was written.")
    return data
