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
from timbreworks.model_names import INSTRUMENTS, model_path
from timbreworks.runs.folder import RunFolder
from timbreworks.text_files import check_version

FORMAT_VERSION = 1
_KEY = "timbreworks"  # a single entry, since safetensors writes several in no fixed order


def write_model(
    path: Path, kind: str, description: Mapping[str, Any], weights: Mapping[str, torch.Tensor]
) -> None:
    write_bytes(path, model_bytes({"kind": kind, **description}, weights))


def model_bytes(description: Mapping[str, Any], weights: Mapping[str, torch.Tensor]) -> bytes:
    header = json.dumps({"format_version": FORMAT_VERSION, **description})
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    return safetensors.torch.save(tensors, {_KEY: header})


def read_description(run_or_file: Path, kind: str | None = None) -> dict[str, Any]:
    path = model_file(run_or_file, kind)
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
    return safetensors.torch.load_file(model_file(run_or_file))


def model_file(run_or_file: Path, kind: str | None = None) -> Path:
    """Of a run folder, a file, a bundled instrument's name or `hub:OWNER/REPOSITORY`."""
    run_or_file = model_path(run_or_file)
    if not run_or_file.exists():
        names = f" The bundled instruments are {', '.join(INSTRUMENTS)}." if kind in (None, "timbre") else ""
        raise InputError(f"{run_or_file} is not a run folder or a model: there is no such path.{names}")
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
