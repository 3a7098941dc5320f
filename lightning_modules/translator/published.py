"""Reading the checkpoints of facebookresearch/music-translation, as our network's weights."""

import argparse
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import torch
import torch.nn.functional as F

from timbreworks.errors import InputError
from timbreworks.progress import log

Weights = dict[str, torch.Tensor]
_USUAL_BLOCKS = {"encoder_": 3, "": 4}  # the defaults of their script
# Their arguments hold paths. These stand-ins cannot touch a file.
_PLAIN_TYPES: list[Any] = [
    argparse.Namespace,
    *((PurePosixPath, f"{module}.PosixPath") for module in ("pathlib", "pathlib._local")),
    *((PureWindowsPath, f"{module}.WindowsPath") for module in ("pathlib", "pathlib._local")),
]


def read_arguments(file: Path) -> dict[str, Any]:
    """Of their training script. Empty where the file is absent."""
    if not file.exists():
        log.warning("%s is missing, so the domains have no names and the blocks are the usual ones.", file)
        return {}
    found = _load(file)
    found = found[0] if isinstance(found, list | tuple) and found else found
    if not isinstance(found, argparse.Namespace):
        raise InputError(f"{file} does not hold the training arguments. Unpack the authors' archive again.")
    if (activation := vars(found).get("encoder_func", "relu")) != "relu":
        raise InputError(f"{file}: the encoder's activation is {activation}. Only relu can be imported.")
    return vars(found)


class Checkpoint:
    """One domain's file, which has a copy of the encoder too."""

    def __init__(self, file: Path) -> None:
        self.file, found = file, _load(file)
        self._tensors: Weights = {}
        for part in ("encoder", "decoder"):
            if not isinstance(found, Mapping) or not isinstance(found.get(f"{part}_state"), Mapping):
                raise InputError(f"{file} has no {part}_state. Name a folder of the authors' checkpoints.")
            for name, tensor in found[f"{part}_state"].items():
                if not (isinstance(tensor, torch.Tensor) and tensor.isfinite().all()):
                    raise InputError(f"{file}: the {part}'s {name} is not all finite numbers. It is damaged.")
                self._tensors[f"{part}.{str(name).removeprefix('module.')}"] = tensor.float()

    def model_settings(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Sizes come from the tensors. Only the dilations and the pooling leave no trace in them."""
        widths = (
            len(self._conv(f"decoder.{name}", taps)[0]) for name, taps in (("first_conv", 2), ("fc", 1))
        )
        encoder = self._stack("encoder.dilated_convs", arguments, "encoder_")
        return {
            "frame_samples": arguments.get("encoder_pool", 800),
            "latents": len(self._conv("encoder.conv_1x1")[0]),
            "encoder": encoder | {"channels": len(self._conv("encoder.start", 3)[0])},
            "decoder": self._stack("decoder.layers", arguments, "") | {"channels": max(widths)},
            "authors_code": True,
        }

    def encoder(self) -> Weights:
        first, bias = self._conv("encoder.start", 3)
        layers = {"first": (first.flatten(1), bias), "last": self._conv("encoder.conv_1x1")}
        for number in range(self._depth("encoder.dilated_convs")):
            layers[f"layers.{number}.1"] = self._conv(f"encoder.dilated_convs.{number}.dilated_conv", 3)
            layers[f"layers.{number}.3"] = self._conv(f"encoder.dilated_convs.{number}.conv_1x1")
        return _named(layers)

    def decoder(self) -> Weights:
        """Their convolutions' biases join the conditioning's, which are added at the same places.

        Ours has one width. Where their skips or residuals are narrower, channels of zeros fill them.
        """
        (first, first_bias), (head, head_bias) = self._conv("decoder.first_conv", 2), self._conv("decoder.fc")
        width = max(len(first), len(head))

        def wide(tensor: torch.Tensor, *axes: int) -> torch.Tensor:
            gaps = [width - size if axis in axes else 0 for axis, size in enumerate(tensor.shape)]
            return F.pad(tensor, [side for gap in reversed(gaps) for side in (0, gap)])

        def square(name: str) -> tuple[torch.Tensor, torch.Tensor]:
            weight, bias = self._conv(f"decoder.{name}")
            return wide(weight, 0, 1), wide(bias, 0)

        last, last_bias = self._conv("decoder.logits")
        layers = {
            "first": (wide(first.flatten(1), 0), wide(first_bias, 0)),
            "first_skip": square("skip_conv"),
        }
        layers["last"], weights, conditions = (
            (wide(last, 1), last_bias),
            {"head.weight": wide(head, 0, 1)},
            [],
        )
        for number in range(self._depth("decoder.layers")):
            at = f"layers.{number}"
            layers |= {f"{at}.{name}": square(f"{at}.{name}") for name in ("residual", "skip")}
            causal, bias = self._conv(f"decoder.{at}.causal", 2)
            condition, more = self._conv(f"decoder.{at}.condition")
            for name, half in (("signal", 1), ("gate", 0)):
                weights[f"{at}.{name}.weight"] = wide(causal.chunk(2)[half], 0, 1)
                conditions.append((condition.chunk(2)[half], (bias + more).chunk(2)[half]))
        condition, more = self._conv("decoder.condition")
        rows, biases = zip(*conditions, (condition, head_bias + more), strict=True)
        layers["conditioning"] = (
            torch.cat([wide(w, 0) for w in rows]),
            torch.cat([wide(b, 0) for b in biases]),
        )
        return weights | _named(layers)

    def _conv(self, name: str, taps: int = 1) -> tuple[torch.Tensor, torch.Tensor]:
        """The weight and the bias. A weight of one tap is a matrix."""
        weight, bias = (self._tensors.get(f"{name}.{part}") for part in ("weight", "bias"))
        if weight is None or bias is None:
            raise InputError(f"{self.file} has no weight and bias for {name}. It is of another network.")
        if weight.ndim != 3 or weight.shape[2] != taps or bias.shape != weight.shape[:1]:
            raise InputError(
                f"{self.file}: {name} has the shape {tuple(weight.shape)}, and only kernels of {taps} can be "
                "imported there."
            )
        return weight[..., 0] if taps == 1 else weight, bias

    def _depth(self, stack: str) -> int:
        found = (re.match(rf"{re.escape(stack)}\.(\d+)\.", name) for name in self._tensors)
        return len({match[1] for match in found if match})

    def _stack(self, stack: str, arguments: Mapping[str, Any], prefix: str) -> dict[str, int]:
        depth, layers = self._depth(stack), arguments.get(f"{prefix}layers")
        blocks = arguments.get(f"{prefix}blocks", _USUAL_BLOCKS[prefix])
        if isinstance(layers, int) and 0 < layers <= depth and not depth % layers:
            blocks = depth // layers
        if not (isinstance(blocks, int) and 0 < blocks <= depth) or depth % blocks:
            raise InputError(
                f"{self.file} has {depth} layers in {stack}, which make no {blocks} equal blocks. Put the "
                "args.pth of the same training beside it."
            )
        return {"blocks": blocks, "layers": depth // blocks}


def _named(layers: Mapping[str, tuple[torch.Tensor, torch.Tensor]]) -> Weights:
    return {
        f"{name}.{part}": tensor
        for name, pair in layers.items()
        for part, tensor in zip(("weight", "bias"), pair, strict=True)
    }


def _load(file: Path) -> Any:
    """Tensors and plain data only: nothing in the file is run."""
    try:
        with torch.serialization.safe_globals(_PLAIN_TYPES), warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except OSError as error:
        if error.filename:
            raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except pickle.UnpicklingError as error:
        if named := re.search(r"GLOBAL (\S+)", str(error)):
            raise InputError(
                f"{file} asks for {named[1]} to be run, and only tensors and plain data are loaded. Use the "
                "authors' own files."
            ) from None
    except Exception:  # a damaged pickle can raise anything
        pass
    raise InputError(f"{file} is not a PyTorch file, or is cut off. Download and unpack it again.")
