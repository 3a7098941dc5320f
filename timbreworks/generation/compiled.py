"""A decoder laid out for the compiled kernel, and the state of the streams that it generates."""

import numpy as np
import torch
import torch.nn.functional as F

from timbreworks.audio import mu_law
from timbreworks.models.wavenet import Decoder
from timbreworks.numba_cache import first_call, numba_guard

with numba_guard():
    from timbreworks.generation import kernels, tiles


class CompiledDecoder:
    """`dtype` is float32, or int16: half the bytes to read, and twice the products for each instruction."""

    @torch.no_grad()
    def __init__(self, decoder: Decoder, dtype: str) -> None:
        self.dtype, self.dilations = dtype, decoder.dilations
        # Channels of zeros fill the last panel, and change nothing.
        self.width = -(-2 * decoder.width // tiles.PANEL) * tiles.PANEL // 2
        spare = self.width - decoder.width

        def side_by_side(*halves: torch.Tensor, inputs: int = spare) -> np.ndarray:
            """Two (width, inputs) matrices as one."""
            return torch.cat([F.pad(half.float().cpu(), (0, inputs, 0, spare)) for half in halves]).numpy()

        def row(*halves: torch.Tensor) -> np.ndarray:
            return side_by_side(*(half.reshape(-1, 1) for half in halves), inputs=0)[:, 0]

        # What the residual and the skips start from: the sample before the last, the last, and a constant.
        weight, bias, skip = decoder.first.weight, decoder.first.bias, decoder.first_skip
        taps = F.pad(weight, (2 - weight.shape[1], 0)).T
        sums = [*(row(tap, skip(tap) - skip(0 * tap)) for tap in taps), row(bias, skip(bias))]
        matrices = []
        for layer in decoder.each_layer():
            matrices += [
                side_by_side(layer.signal.weight[..., tap], layer.gate.weight[..., tap]) for tap in (0, 1)
            ]
            matrices.append(side_by_side(layer.residual.weight, layer.skip.weight))
            sums.append(row(layer.residual.bias, layer.skip.bias))
        matrices.append(side_by_side(decoder.head.weight, 0 * decoder.head.weight))
        last = F.pad(decoder.last.weight.float().cpu(), (0, spare)).numpy()
        parts = (
            np.array(self.dilations),
            *tiles.packed(np.stack(matrices), dtype),
            np.stack(sums),
            *tiles.packed(last, dtype),
            decoder.last.bias.float().cpu().numpy()[None],
            decoder.inputs.cpu().numpy(),
            decoder.amplitudes.numpy(),
        )
        self.arrays = tuple(map(tiles.aligned, parts))

        projection = torch.cat([decoder.conditioning.weight, decoder.conditioning.bias[:, None]], dim=1)
        halves = F.pad(projection, (0, 0, 0, decoder.width)).split(decoder.width)
        self.projection = side_by_side(*halves, inputs=0).reshape(len(self.dilations) + 1, 2 * self.width, -1)


class CompiledStreams:
    """Streams that one thread generates together, so that it reads each weight once for all of them."""

    def __init__(self, decoder: CompiledDecoder, count: int) -> None:
        self._decoder, self._time = decoder, 0
        width, slots, kind = decoder.width, sum(decoder.dilations), decoder.dtype
        self._state = (
            tiles.zeros(count, 2),
            tiles.zeros(slots, count, width, dtype=kind),
            tiles.zeros(slots, count),
        )
        self._work = (
            tiles.zeros(count, 2 * width),
            tiles.zeros(count, 2 * width),
            tiles.zeros(count, width),
            tiles.zeros(count, width, dtype=kind),
            tiles.zeros(count),
            tiles.zeros(mu_law.CODES),
        )
        self._no_logits = tiles.zeros(1, count, mu_law.CODES)
        with first_call("the decoder"):  # a frame of no samples compiles the kernel, or loads it
            self.frame(tiles.zeros(count, decoder.projection.shape[2] - 1), tiles.zeros(0, count), 1.0)

    def frame(
        self, latents: np.ndarray, uniforms: np.ndarray, temperature: float
    ) -> tuple[np.ndarray, np.ndarray]:
        codes = np.full(uniforms.shape, -1, np.int16)
        return codes, self._run(latents, uniforms, temperature, codes, self._no_logits)

    def logits(self, latents: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """(samples, streams, codes) for a frame whose codes are given: for checking the kernel."""
        logits = tiles.zeros(*codes.shape, mu_law.CODES)
        self._run(latents, tiles.zeros(*codes.shape), 1.0, np.ascontiguousarray(codes, np.int16), logits)
        return logits

    def _run(
        self,
        latents: np.ndarray,
        uniforms: np.ndarray,
        temperature: float,
        codes: np.ndarray,
        logits: np.ndarray,
    ) -> np.ndarray:
        decoder, with_one = self._decoder, np.pad(latents, ((0, 0), (0, 1)), constant_values=1)
        # einsum, because the threads of BLAS would go on spinning on the cores that the kernel needs.
        conditioning = np.einsum("lck,sk->lsc", decoder.projection, with_one, order="C")
        means = tiles.zeros(*codes.shape)
        kernels.run_frame(
            decoder.arrays,
            self._state,
            self._work,
            float(tiles.largest_integer(decoder.width)),
            self._time,
            conditioning,
            np.ascontiguousarray(uniforms),
            float(temperature),
            codes,
            means,
            logits,
        )
        self._time += len(codes)
        return means
