"""The encoder on the decoder's integer tiles. At the paper's size it has a third of all products."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.hardware import torch_threads
from timbreworks.models.wavenet import Encoder
from timbreworks.numba_cache import first_call, numba_guard

with numba_guard():
    from timbreworks.generation import kernels, tiles

_ROWS_AT_A_TIME = 32  # with a panel of weights, they stay in the nearest cache


class CompiledEncoder:
    """Stands in for an `Encoder` on a CPU, for a batch of one."""

    @torch.no_grad()
    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self._spare = encoder, -encoder.first.out_features % tiles.PANEL
        self._width = encoder.first.out_features + self._spare
        self._layers = [self._laid_out(*layer.children()) for layer in encoder.layers]
        self._reach = max(layer[0] for layer in self._layers)
        with first_call("the encoder"):
            self._run_layers(tiles.zeros(0, self._width))

    @torch.no_grad()
    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        hidden = F.pad(self._encoder.embedded(values), (0, self._spare))
        self._run_layers(hidden[0].numpy())
        with torch_threads(1):  # BLAS rounds a few rows differently on several threads
            return self._encoder.pooled(hidden[..., : self._width - self._spare])

    def _laid_out(self, *modules: Any) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The dilation; the three taps and the linear layer, packed; their scales; the two biases."""
        conv, linear = modules[1::2]
        matrices = F.pad(torch.stack([*conv.weight.unbind(2), linear.weight]), (0, self._spare) * 2)
        biases = F.pad(torch.stack([conv.bias, linear.bias]), (0, self._spare)).numpy()
        weights, scales = map(tiles.aligned, tiles.packed(matrices.numpy(), "int16"))
        return conv.dilation[0], weights, scales, biases

    def _run_layers(self, hidden: np.ndarray) -> None:
        """In place. Each thread takes a part of the samples, and all meet after each layer."""
        reach, width, largest = self._reach, self._width, float(tiles.largest_integer(self._width))
        floor = 0.0 if self._encoder.rectifies else -1e30
        rectified, following = (self._inputs(len(hidden) + 2 * reach) for _ in range(2))
        kernels.as_inputs(hidden, 0, floor, rectified[0][reach:-reach], rectified[1][reach:-reach], largest)
        edges = np.linspace(0, len(hidden), torch.get_num_threads() + 1).astype(int).tolist()
        parts = [
            (
                hidden[first:last],
                reach + first,
                (tiles.zeros(_ROWS_AT_A_TIME, width), *self._inputs(_ROWS_AT_A_TIME)),
            )
            for first, last in pairwise(edges)
        ]
        with ThreadPoolExecutor(len(parts)) as pool:
            for layer in self._layers:
                tasks = [
                    pool.submit(kernels.run_encoder_layer, *part, layer, rectified, following, floor, largest)
                    for part in parts
                ]
                for task in tasks:
                    task.result()
                rectified, following = following, rectified

    def _inputs(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        return tiles.zeros(rows, self._width, dtype="int16"), tiles.zeros(rows)
