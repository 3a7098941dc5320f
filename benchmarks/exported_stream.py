"""The exported saxophone on a singing voice, a block at a time on one thread, beside the model in PyTorch."""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import onnxruntime
import torch

import timbreworks
from benchmarks import judges
from benchmarks.measuring import print_table
from benchmarks.recordings import excerpt
from timbreworks.audio.clip import Clip

Player = Callable[[np.ndarray], np.ndarray]


def in_onnx_runtime(file: Path) -> Player:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    state = np.zeros(session.get_inputs()[1].shape, np.float32)

    def play(block: np.ndarray) -> np.ndarray:
        nonlocal state
        made, state = session.run(None, {"audio": block[None], "state": state})
        return made[0]

    return play


def in_torchscript(file: Path) -> Player:
    module = torch.jit.load(file)
    return lambda block: module(torch.from_numpy(block)[None, None])[0, 0].numpy()


def in_pytorch() -> Player:
    model, state = timbreworks.load("saxophone").model, None

    def play(block: np.ndarray) -> np.ndarray:
        nonlocal state
        made, state = model(torch.from_numpy(block)[None], state)
        return made[0].numpy()

    return play


def row(play: Player, voice: Clip, block: int, latency: int) -> list[object]:
    blocks = voice.samples[: len(voice.samples) // block * block].reshape(-1, block)
    for _ in range(50):  # as a host does before the first note
        play(0 * blocks[0])
    made, seconds = [], []
    for samples in blocks:
        began = time.perf_counter()
        made.append(play(samples))
        seconds.append(time.perf_counter() - began)
    joined = np.concatenate(made)
    result, content = (
        Clip(part, voice.sample_rate) for part in (joined[latency:], blocks.ravel()[:-latency])
    )
    # A step at an edge would stand out in the third difference, which passes little but clicks.
    by_place = np.square(np.diff(joined, 3, prepend=[0, 0, 0])).reshape(-1, block).mean(0)
    return [
        round(block / voice.sample_rate / np.mean(seconds)),
        1000 * float(np.quantile(seconds, 0.999)),
        judges.pitch_kept(result, content),
        float(by_place[:3].mean() / by_place.mean()),
    ]


def awkward_input(voice: Clip, block: int) -> Iterator[np.ndarray]:
    """For ever: five seconds of each kind in turn."""
    random, length = np.random.default_rng(0), 5 * voice.sample_rate // block * block
    while True:
        noise = random.standard_normal(length)
        kinds = (
            voice.samples,
            noise,
            np.sign(noise),
            1e30 * noise,
            1e-40 * noise,
            [np.nan, np.inf],
            [1],
            [0],
        )
        for kind in kinds:
            yield from np.resize(np.asarray(kind, np.float32), length).reshape(-1, block)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60, help="of awkward input")
    minutes, voice = parser.parse_args().minutes, excerpt("singer B", 30)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        onnx, script = Path(scratch, "model.onnx"), Path(scratch, "model.ts")
        facts = timbreworks.export("saxophone", onnx)
        timbreworks.export("saxophone", script)
        rate, block, latency = (facts[name] for name in ("sample_rate", "block_samples", "latency_samples"))
        print(f"{rate} Hz; block {1e3 * block / rate:.1f} ms; latency {1e3 * latency / rate:.1f} ms")
        players = {
            "ONNX Runtime": in_onnx_runtime(onnx),
            "TorchScript": in_torchscript(script),
            "PyTorch": in_pytorch(),
        }
        header = [
            "Runtime",
            "Times real time",
            "Slowest block in 1,000, ms",
            "Pitch kept",
            "Edges against elsewhere",
        ]
        print_table(header, ([name, *row(play, voice, block, latency)] for name, play in players.items()))

        play, blocks = (
            in_onnx_runtime(onnx),
            itertools.islice(awkward_input(voice, block), round(60 * minutes * rate / block)),
        )
        print(f"\nThe first block of silence peaks at {np.abs(play(np.zeros(block, np.float32))).max():g}")
        peak = np.max([np.abs(play(samples)).max() for samples in blocks])
        print(f"{minutes:g} minutes of awkward input peak at {peak:.2f}")


if __name__ == "__main__":
    main()
