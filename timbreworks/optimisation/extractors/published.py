"""VGG-19 and SoundNet-8 with their published weights, as Grinstein and others use them (section 3.1)."""

import pickle
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import safetensors.torch
import torch
from torch import nn

from timbreworks.errors import InputError, describe
from timbreworks.models import soundnet
from timbreworks.models.vgg import vgg19
from timbreworks.optimisation.config import ExtractorConfig
from timbreworks.optimisation.extractors.base import Extractor, layer_names, missing_hub_extra, tap
from timbreworks.optimisation.extractors.pictures import as_picture


class Vgg19(Extractor):
    content_layers = ("relu4_2",)
    style_layers = ("pool1", "pool2", "pool3", "pool4", "pool5")
    min_frames = 32

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        if rows < self.min_frames:
            raise InputError(f"VGG-19 needs 32 spectrogram rows, not {rows}. Raise representation.bands.")
        self.body = vgg19()
        self.layers = layer_names(self.body)
        _load(self.body, config, self._published_key, "timm/vgg19.tv_in1k", "model.safetensors")

    def _published_key(self, key: str) -> str:
        layer, part = key.split(".")
        return f"features.{self.layers.index(layer)}.{part}"

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        return tap(self.body, as_picture(sound), layers)


class SoundNet(Extractor):
    content_layers = ("relu4",)
    style_layers = (*(f"relu{n}" for n in range(1, 8)), "conv8")
    waveform_rate = soundnet.SAMPLE_RATE
    min_seconds = 0.5

    def __init__(self, config: ExtractorConfig, rows: int, frames: int) -> None:
        super().__init__(config, rows, frames)
        self.body = soundnet.soundnet8()
        self.layers = layer_names(self.body)
        _load(self.body, config, self._published_key, "OWNER/REPOSITORY", "sound8.pth")

    @staticmethod
    def _published_key(key: str) -> str:
        key = re.sub(r"^conv([1-7])\.", r"conv\1.0.", key)
        key = re.sub(r"^norm(\d)\.", r"conv\1.1.", key)
        return key.replace("conv8.objects", "conv8.0").replace("conv8.scenes", "conv8_2.0")

    def forward(self, sound: torch.Tensor, layers: Sequence[str]) -> dict[str, torch.Tensor]:
        if "conv8" in layers:  # a loop has the same texture, and is long enough for the last kernel
            sound = sound.repeat(-(-soundnet.SAMPLES_FOR_LAYER_8 // len(sound)))
        return tap(self.body, 256 * sound[None, None], layers)


def _load(
    body: nn.Module,
    config: ExtractorConfig,
    published_key: Callable[[str], str],
    repository: str,
    filename: str,
) -> None:
    if config.random:
        return
    if not config.weights and not config.hub:
        raise InputError(
            f"{config.name} needs its weights. Set extractor.weights to the published {filename}, "
            f"extractor.hub={repository} to download it, or extractor.random=true to do without."
        )
    path = Path(config.weights) if config.weights else _download(str(config.hub), filename)
    tensors = _read_tensors(path)
    with torch.no_grad():
        for key, tensor in body.state_dict().items():
            if key.endswith("num_batches_tracked"):
                continue
            found = tensors.get(published_key(key))
            # SoundNet is published as 2-D convolutions of width one.
            if not isinstance(found, torch.Tensor) or found.shape not in (tensor.shape, (*tensor.shape, 1)):
                raise InputError(
                    f"{path} is not {config.name}'s {filename}: it lacks {published_key(key)} of shape "
                    f"{tuple(tensor.shape)}. Check extractor.weights."
                )
            tensor.copy_(found.reshape(tensor.shape))


def _read_tensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        if is_safetensors:
            return safetensors.torch.load_file(path)
        content = torch.load(path, map_location="cpu", weights_only=True)
        return dict(content.get("state_dict", content))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check extractor.weights.") from None
    except (
        pickle.UnpicklingError,
        safetensors.SafetensorError,
        RuntimeError,
        EOFError,
        LookupError,
        AttributeError,
    ):
        raise InputError(f"{path} is not a file of plain tensors. Check extractor.weights.") from None


def _download(repository: str, filename: str) -> Path:
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        raise missing_hub_extra("extractor.hub") from None
    try:
        return Path(hf_hub_download(repository, filename))
    except Exception as error:  # the client's errors have no common base
        raise InputError(
            f"Cannot download {filename} from {repository} ({describe(error).splitlines()[0]}). "
            "Check extractor.hub, or set extractor.weights to a copy."
        ) from None
