"""Generation at the paper's size, beside the cached Conv1d loop. Speed needs no trained weights."""

import tempfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from benchmarks.measuring import median_seconds, print_table, run_command
from benchmarks.plain_wavenet import PlainDecoder
from benchmarks.recordings import excerpt
from lightning_modules.translator.task import TRANSLATOR
from timbreworks.audio.write import write_clip
from timbreworks.generation.sampling import SamplingConfig, encode, generate
from timbreworks.generation.tensor_streams import TensorStreams
from timbreworks.hardware import torch_threads
from timbreworks.models.wavenet import TranslatorNetwork
from timbreworks.runs.model_file import write_model
from timbreworks.trained.translator import KIND

_SECONDS, _LOOP_SAMPLES, _TENSOR_STREAMS = 10, 300, 64


def main() -> None:
    config = TRANSLATOR.resolve("paper").model
    model, plain, clip = TranslatorNetwork(config, 2), PlainDecoder(config), excerpt("violin A", _SECONDS)
    rate, decoder, samples = config.sample_rate, model.decoder(0), clip.at_rate(config.sample_rate)
    latents = model.latents_of(samples)

    def loop(threads: int) -> None:
        with torch_threads(threads):
            plain.generate(torch.from_numpy(latents[:1, :, None]), _LOOP_SAMPLES)

    def ours(frames: int, **settings: object) -> tuple[int, Callable[[], object]]:
        sampling = SamplingConfig(**settings)
        return frames * config.frame_samples, lambda: generate(decoder, latents[:frames], rate, sampling)

    def tensors() -> None:
        uniforms = np.full((config.frame_samples, _TENSOR_STREAMS), 0.5, np.float32)
        TensorStreams(decoder, _TENSOR_STREAMS).frame(latents[:_TENSOR_STREAMS], uniforms, 1.0)

    with tempfile.TemporaryDirectory() as scratch:
        file, source, output = (Path(scratch, name) for name in ("model.safetensors", "in.wav", "out.wav"))
        write_model(file, KIND, {"model": asdict(config), "domains": ["a", "b"]}, model.state_dict())
        write_clip(source, clip)
        paths = {
            "The cached Conv1d loop, one thread": (_LOOP_SAMPLES, lambda: loop(1)),
            "The same, two threads": (_LOOP_SAMPLES, lambda: loop(2)),
            "`method=exact`": ours(6, method="exact"),
            f"The path for a GPU, {_TENSOR_STREAMS} streams, on these cores": (
                config.frame_samples * _TENSOR_STREAMS,
                tensors,
            ),
            "Parallel chunks, `weights=float32`": ours(len(latents), weights="float32"),
            "Parallel chunks, the default": ours(len(latents)),
            "The encoder alone, in PyTorch": (len(samples), lambda: model.latents_of(samples)),
            "The encoder alone, the default": (
                len(samples),
                lambda: encode(model, samples, SamplingConfig()),
            ),
            "**The whole command**": (
                len(samples),
                lambda: run_command("translate", file, source, "--to", "b", "-o", output),
            ),
        }
        seconds = median_seconds(*(function for _, function in paths.values()), rounds=3)
    speeds = [count / taken for (count, _), taken in zip(paths.values(), seconds, strict=True)]
    print_table(
        ["Path", "Samples a second", "Times the faster loop", f"Seconds for {_SECONDS} s"],
        (
            [name, round(speed), round(speed / max(speeds[:2]), 1), round(len(samples) / speed, 1)]
            for name, speed in zip(paths, speeds, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
