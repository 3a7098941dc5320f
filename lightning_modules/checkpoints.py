"""The files in a run's checkpoints/: Lightning checkpoints of plain tensors, named for their step."""

import pickle
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch

from timbreworks.errors import InputError
from timbreworks.files import whole_file
from timbreworks.progress import log
from timbreworks.text_files import check_version

FORMAT_VERSION = 1


def checkpoint_path(folder: Path, step: int) -> Path:
    return folder / f"step-{step:09d}.ckpt"


def saved_steps(folder: Path) -> list[int]:
    return sorted(
        int(path.stem.removeprefix("step-")) for path in folder.glob("step-" + "[0-9]" * 9 + ".ckpt")
    )


def latest_sound_step(folder: Path) -> int:
    """0 where there is no checkpoint. One that has been damaged since it was written is set aside."""
    for step in reversed(saved_steps(folder)):
        path = checkpoint_path(folder, step)
        try:
            with zipfile.ZipFile(path) as archive:  # torch's own reader checks no checksum
                if archive.testzip() is None:
                    return step
        except (zipfile.BadZipFile, EOFError):
            pass
        log.warning("%s is damaged, so the run goes on from before it.", path)
        path.replace(path.with_suffix(".damaged"))
    return 0


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    with whole_file(path) as file:
        try:
            torch.save(checkpoint | {"format_version": FORMAT_VERSION}, file)
        except RuntimeError as error:
            # torch reports a full disk as a fault of its own; the cause is the error before.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, pickle.UnpicklingError):
        raise InputError(f"{path} is missing or is not a checkpoint. Restore it from a copy.") from None
    check_version(checkpoint, path, FORMAT_VERSION)
    return checkpoint


def prune(folder: Path, keep_latest: int, also_keep: Collection[int | None]) -> None:
    for step in saved_steps(folder)[:-keep_latest]:
        if step not in also_keep:
            checkpoint_path(folder, step).unlink()
