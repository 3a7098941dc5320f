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

FORMAT_VERSION = 2
DATA_POSITION = "data_position"  # Lightning would file it under the data module's class name


def checkpoint_path(folder: Path, step: int) -> Path:
    return folder / f"step-{step:09d}.ckpt"


def saved_steps(folder: Path) -> list[int]:
    return sorted(
        int(path.stem.removeprefix("step-")) for path in folder.glob("step-" + "[0-9]" * 9 + ".ckpt")
    )


def latest_intact_step(folder: Path) -> int:
    """0 where there is no checkpoint. One that has been damaged since it was written is set aside."""
    for step in reversed(saved_steps(folder)):
        path = checkpoint_path(folder, step)
        try:
            with zipfile.ZipFile(path) as archive:  # torch's own reader checks no checksum
                if archive.testzip() is None:
                    return step
        except (zipfile.BadZipFile, EOFError):
            pass
        log.warning("%s is damaged, so the run continues from an earlier checkpoint.", path)
        path.replace(path.with_suffix(".damaged"))
    return 0


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    with whole_file(path) as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:
            # torch reports a full disk as a fault of its own; the cause is the error before.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, pickle.UnpicklingError):
        raise InputError(f"{path} is missing or is not a checkpoint. Restore it from a copy.") from None
    upgrade(checkpoint, path)
    return checkpoint


def upgrade(checkpoint: dict[str, Any], path: Path) -> None:
    """To the present format, in place. Version 1 held the step in one callback, and none of Lightning's."""
    check_version({"format_version": FORMAT_VERSION} | checkpoint, path, FORMAT_VERSION)
    if checkpoint.get("format_version") != 1:
        return
    state = checkpoint["callbacks"].pop("Recorder")
    step, row = state.pop("step"), state.pop("open_row")
    checkpoint |= {"format_version": FORMAT_VERSION, "global_step": step, "lr_schedulers": [{}]}
    checkpoint |= {"skipped_steps": state.pop("skipped_steps"), "loops": loops_after(step)}
    checkpoint["callbacks"]["ExactResume"] = state | {"row": row, "is_validation_due": row is not None}
    checkpoint[DATA_POSITION] = {"step": step, "shuffle_shards": None}
    for optimizer in checkpoint["optimizer_states"]:
        for group in optimizer["param_groups"]:
            group |= {"initial_lr": group["lr"]} | ({"fused": True} if "fused" in group else {})


def loops_after(step: int) -> dict[str, Any]:
    """Lightning's loop counters as they are in `on_train_batch_end` of that step of a first epoch."""

    def progress(**counts: int) -> dict[str, Any]:
        return {"total": counts, "current": dict(counts)}

    batches = progress(ready=step, started=step, processed=step, completed=step - 1)
    optimizer = {
        "step": progress(ready=step, completed=step),
        "zero_grad": progress(ready=step, started=step, completed=step),
    }
    fit_loop = {
        "epoch_progress": progress(ready=1, started=1, processed=0, completed=0),
        "epoch_loop.state_dict": {"_batches_that_stepped": step - 1},
        "epoch_loop.batch_progress": batches | {"is_last_batch": False},
        "epoch_loop.automatic_optimization.optim_progress": {"optimizer": optimizer},
    }
    return {"fit_loop": fit_loop, "validate_loop": {}, "test_loop": {}, "predict_loop": {}}


def prune(folder: Path, keep_latest: int, also_keep: Collection[int | None]) -> None:
    for step in saved_steps(folder)[:-keep_latest]:
        if step not in also_keep:
            checkpoint_path(folder, step).unlink()
