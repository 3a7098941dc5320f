"""The published weights of Mor and others (2018), as a finished translator run."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path, PurePath
from typing import Any

import torch
from torch import nn

from lightning_modules.translator.published import Checkpoint, Weights, read_arguments
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.errors import InputError, unknown_name
from timbreworks.hardware import seeded
from timbreworks.models.wavenet import TranslatorNetwork
from timbreworks.progress import log
from timbreworks.runs.folder import RunFolder
from timbreworks.runs.model_file import write_model
from timbreworks.trained.translator import KIND

LICENCE = "The published weights are CC BY-NC: for non-commercial use only, with credit to their authors."
CREDITS = "Noam Mor, Lior Wolf, Adam Polyak and Yaniv Taigman (facebookresearch/music-translation)."
_KINDS = ("last", "best")  # the last ones come first, since they are of one epoch and share their encoder
_AUTHORS_SECONDS = 0.75


def import_music_translation(
    folder: Path, run: RunFolder, checkpoints: str | None = None, domains: Sequence[str] | None = None
) -> dict[str, Any]:
    files = _checkpoint_files(folder, checkpoints)
    paths = list(files.values())
    arguments = read_arguments(paths[0].with_name("args.pth"))
    names = _domain_names(list(files), arguments, domains)
    first = Checkpoint(paths[0])
    settings = {"model": first.model_settings(arguments), "data.seconds": _AUTHORS_SECONDS}
    try:
        config = TRANSLATOR.resolve("paper", None, settings)
    except InputError as error:
        raise InputError(f"{first.file} holds a network that cannot be built here: {error}") from None
    run.check_settings(KIND, config)

    with seeded(0):
        model = TranslatorNetwork(config.model, len(names))
    for number, path in enumerate(paths):
        checkpoint = Checkpoint(path) if number else first
        try:
            encoder, decoder = checkpoint.encoder(), checkpoint.decoder()
        except RuntimeError:
            raise InputError(
                f"The layers in {path} do not fit each other. It is of another network."
            ) from None
        _fill(model.decoder(number), decoder, path)
        if not number:
            _fill(model.encoder, encoder, path)
        elif not _are_equal(encoder, model.encoder.state_dict()):
            log.warning(
                "%s has another encoder than %s, whose own is used. The files lastmodel_N.pth of one "
                "training share theirs.",
                *(path.name, paths[0].name),
            )

    weights, digest = model.state_dict(), hashlib.sha256()
    for tensor in weights.values():
        digest.update(tensor.contiguous().numpy().tobytes())
    with run.claimed(KIND, config):
        if run.record().get("dataset_fingerprint", digest.hexdigest()) != digest.hexdigest():
            raise InputError(f"{run.path} holds other weights. Choose another run folder.")
        with run.running(config, digest.hexdigest(), dataset="", licence=LICENCE):
            description = {"model": asdict(config.model), "domains": names, "licence": LICENCE}
            write_model(run.model_file, KIND, description | {"credits": CREDITS}, weights)
            # With no checkpoint to continue from, it must not look like a run that has steps left.
            result = {"step": 0, "exported_step": 0, "stopped_early": True, "best_step": None}
            run.update(result=result, planned_steps=0)
    report = {"run_dir": str(run.path), "domains": names, "files": list(map(str, paths))}
    return report | {"licence": LICENCE, "credits": CREDITS}


def _checkpoint_files(folder: Path, kind: str | None) -> dict[int, Path]:
    """By their domain's number. Unpacking may have put them a folder or two further down."""
    if kind not in (None, *_KINDS):
        raise unknown_name("--checkpoints", str(kind), _KINDS)
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. Name the unpacked folder that has the checkpoints and args.pth.")
    kinds = [kind] if kind else _KINDS
    for depth in range(3):
        found = [
            {
                path: int(match[1])
                for path in folder.glob("*/" * depth + "*.pth")
                if (match := re.fullmatch(rf"{each}model_([0-9]+)\.pth", path.name))
            }
            for each in kinds
        ]
        numbers = max(found, key=len)
        if len(parents := sorted({path.parent for path in numbers})) > 1:
            raise InputError(f"{folder} holds several trainings. Name one of them, such as {parents[0]}.")
        if numbers:
            return dict(sorted((number, path) for path, number in numbers.items()))
    wanted = " or ".join(f"{each}model_N.pth" for each in kinds)
    raise InputError(f"{folder} has no {wanted}. Name the unpacked folder of the authors' checkpoints.")


def _domain_names(numbers: list[int], arguments: Mapping[str, Any], given: Sequence[str] | None) -> list[str]:
    """The user's, or else those of the folders that were trained on, or else the files' numbers."""
    if given is not None:
        if not all(given) or not len(given) == len(set(given)) == len(numbers):
            raise InputError(
                f"--domains must be {len(numbers)} different names with commas between: one for each file."
            )
        return list(given)
    data = arguments.get("data")
    folders = [PurePath(str(each).replace("\\", "/")).name for each in data] if isinstance(data, list) else []
    names = [folders[number] for number in numbers if number < len(folders)]
    return names if all(names) and len(set(names)) == len(numbers) else list(map(str, numbers))


def _fill(network: nn.Module, weights: Weights, file: Path) -> None:
    shapes = {name: tensor.shape for name, tensor in network.state_dict().items()}
    if shapes != {name: tensor.shape for name, tensor in weights.items()}:
        raise InputError(
            f"The layers in {file} are not of the sizes of the rest. Keep only one training's files there."
        )
    network.load_state_dict(weights)


def _are_equal(first: Weights, second: Weights) -> bool:
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)
