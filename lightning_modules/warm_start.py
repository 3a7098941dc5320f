"""Starting a run from another run's weights."""

from pathlib import Path

import torch
from torch import nn

from timbreworks.errors import InputError
from timbreworks.runs.model_file import read_weights


def starting_weights(
    source: Path, model: nn.Module, fresh_prefixes: tuple[str, ...]
) -> dict[str, torch.Tensor]:
    """The model's state with the source's weights, but for those that start with one of the prefixes."""
    theirs, state = read_weights(source), model.state_dict()
    for name, tensor in state.items():
        if name.startswith(fresh_prefixes):
            continue
        if name not in theirs or theirs[name].shape != tensor.shape:
            raise InputError(
                f"trainer.init_from: {source} has no {name} of shape {tuple(tensor.shape)}. "
                "Give this run the model settings of that one."
            )
        state[name] = theirs[name]
    return state
