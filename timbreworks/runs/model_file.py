"""model.safetensors: weights, and in its header all that it takes to build the model around them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from timbreworks.errors import InputError
from timbreworks.files import write_bytes
from timbreworks.runs.folder import RunFolder
from timbreworks.text_files import check_version

FORMAT_VERSION = 1
_KEY = "timbreworks"  # a single entry, since safetensors writes several in no fixed order


def write_model(
    path: Path, kind: str, description: Mapping[str, Any], weights: Mapping[str, torch.Tensor]
) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, "kind": kind, **description})
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    write_bytes(path, safetensors.torch.save(tensors, {_KEY: header}))


def read_description(run_or_file: Path, kind: str | None = None) -> dict[str, Any]:
    path = _locate(run_or_file, kind)
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})[_KEY])
    except (safetensors.SafetensorError, OSError, KeyError, ValueError):
        raise InputError(
            f"{path} is not a Timbreworks model, or is damaged. Name a trained run's folder."
        ) from None
    check_version(description, path, FORMAT_VERSION)
    if kind and description["kind"] != kind:
        raise InputError(f"{path} holds a {description['kind']} model. Name a {kind} run.")
    return description


def read_weights(run_or_file: Path) -> dict[str, torch.Tensor]:
    return safetensors.torch.load_file(_locate(run_or_file, None))


def _locate(run_or_file: Path, kind: str | None) -> Path:
    if run_or_file.is_file():
        return run_or_file
    run = RunFolder(run_or_file)
    if not run.model_file.is_file():
        record = run.record(kind)
        raise InputError(
            f"{run.path} has no model: it is a {record['kind']} run with status '{record['status']}'. "
            "Name a training run that has finished."
        )
    return run.model_file
