"""Generation in torch operations, replayed as a CUDA graph on a GPU.

A GPU is limited by its number of kernels, so a layer takes three: one matrix product, one tanh and one
multiply-add. The product does a layer's residual and both taps of the next layer's convolution. The gate's
sigmoid comes from the same tanh, as sigmoid(x) = (1 + tanh(x / 2)) / 2.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch

from timbreworks.audio import mu_law
from timbreworks.models.wavenet import Decoder
from timbreworks.progress import log

_MAX_CHUNK_SAMPLES = 32  # in one graph. Each holds its own activations, and a replay adds about 15 kernels
_CHECKED_CHUNKS = 2
_MIN_AGREEMENT = 0.75  # of the streams: rounding may change a draw, and then the rest of that stream


class TensorStreams:
    """The counterpart of `CompiledStreams`, on the decoder's own device.

    `_activations` is (samples + 1, 5 x width, layers, streams). Its five blocks of rows are the past tap's
    share of a later sample's signal and gate, this sample's signal, its gate (then the gated output), and the
    layer's input. A code is held as a mask of the codes below it, so the next input is linear in it.
    """

    @torch.no_grad()
    def __init__(self, decoder: Decoder, count: int) -> None:
        self._decoder, self._width, layers = decoder, decoder.width, len(decoder.dilations)
        self._chunk = max(n for n in range(1, _MAX_CHUNK_SAMPLES + 1) if decoder.frame_samples % n == 0)
        self._device, width, chunk = decoder.first.weight.device, decoder.width, self._chunk
        self._fuse_weights()
        self._index_queues()
        zeros = decoder.first.weight.new_zeros
        self._activations = zeros(chunk + 1, 5 * width, layers, count)
        self._start = self._biases[:, :, None].repeat(1, 1, count)  # with the frame's conditioning
        self._head_conditioning, self._uniforms = zeros(count, width), zeros(chunk, count, 1)
        self._skips, self._heads = zeros(chunk, count, width), zeros(chunk, count, width)
        self._logits, self._chances = zeros(chunk, count, mu_law.CODES), zeros(chunk, count, mu_law.CODES)
        self._queues = zeros(sum(decoder.dilations) + 2, 2 * width, count)
        self._masks = zeros(chunk + 2, count, mu_law.CODES)  # the two before the chunk, then its own
        self._masks[-2:] = decoder.inputs[0] / (decoder.inputs[0] - decoder.inputs[-1])  # an input of zero
        self._codes = torch.arange(mu_law.CODES, device=self._device)
        self._amplitudes = decoder.amplitudes.to(self._device)
        self._outputs = zeros(2, chunk, count)
        self._graphs: dict[float, torch.cuda.CUDAGraph | None] = {}

    @torch.no_grad()
    def frame(
        self, latents: np.ndarray, uniforms: np.ndarray, temperature: float
    ) -> tuple[np.ndarray, np.ndarray]:
        self._condition(latents)
        chunks, outputs = torch.from_numpy(uniforms).to(self._device).split(self._chunk), []
        if self._device.type == "cuda" and temperature not in self._graphs:
            self._uniforms.copy_(chunks[0][..., None])
            self._graphs[temperature] = self._checked_graph(temperature)
        for chunk in chunks:
            self._uniforms.copy_(chunk[..., None])
            if graph := self._graphs.get(temperature):
                graph.replay()
            else:
                self._run_chunk(temperature)
            outputs.append(self._outputs.clone())
        codes, means = torch.cat(outputs, dim=1).cpu().numpy()
        return codes.astype(np.int16), means

    @torch.no_grad()
    def logits(self, latents: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """With these codes in place of the draws."""
        self._condition(latents)
        logits = []
        for given in torch.from_numpy(codes).to(self._device).split(self._chunk):
            self._run_chunk(1.0, given)
            logits.append(self._logits.clone())
        return torch.cat(logits).cpu().numpy()

    def _fuse_weights(self) -> None:
        decoder, width = self._decoder, self._width
        identity = torch.eye(width, device=self._device)
        steps = decoder.inputs.diff(append=decoder.inputs[-1:])
        # How a layer's input follows from the layer before, or from the mask: a matrix and a constant.
        *earlier, matrix = (tap[:, None] * steps for tap in decoder.first.weight.T)
        constant = decoder.first(decoder.inputs[:1].expand(decoder.first.in_features))
        self._matrices, biases = list[torch.Tensor](), []
        for layer in decoder.each_layer():
            past, present = torch.cat([layer.signal.weight, layer.gate.weight / 2]).unbind(2)
            rows = torch.cat([past, present, identity])
            if not self._matrices:
                self._earlier_tap = rows @ earlier[0] if earlier else None
            self._matrices.append(rows @ matrix)
            biases.append(rows @ constant)
            matrix, constant = torch.cat([layer.residual.weight / 2, identity], 1), layer.residual.bias
        self._biases = torch.stack(biases, 1)
        # One product sums all the skips: over each layer's gated output, and the first layer's input.
        gated = torch.stack([layer.skip.weight.T / 2 for layer in decoder.each_layer()], 1)
        inputs = torch.zeros_like(gated)
        first_bias = decoder.first_skip(0 * identity[0])
        inputs[:, 0] = decoder.first_skip(identity) - first_bias
        self._skip_matrix = torch.cat([gated, inputs]).flatten(0, 1)
        self._skip_bias = torch.stack([first_bias, *(layer.skip.bias for layer in decoder.each_layer())]).sum(
            0
        )

    def _index_queues(self) -> None:
        """Where each past tap waits: among the activations if this chunk needs it, and else in a queue."""
        chunk, rows = self._chunk, 2 * self._width
        dilations, samples = torch.tensor(self._decoder.dilations), torch.arange(chunk)[:, None]
        layers = len(dilations)
        due = (samples + dilations).clamp(max=chunk) - samples - 1  # the spare sample takes what is not
        row_of_tap = (rows + torch.arange(rows))[:, None] * layers + torch.arange(layers)
        self._tap_rows = (due[:, None] * 5 * self._width * layers + row_of_tap).flatten(1).to(self._device)
        # For reading and for writing. The last two slots give zeros, and take what is not queued.
        is_queued = torch.stack([samples < dilations, samples + dilations >= chunk])
        spare = dilations.sum() + torch.arange(2)[:, None, None]
        self._first_slots = torch.where(is_queued, dilations.cumsum(0) - dilations, spare).to(self._device)
        self._periods = torch.where(is_queued, dilations, 1).to(self._device)
        self._times = samples.repeat(2, 1, layers).to(self._device)

    def _condition(self, latents: np.ndarray) -> None:
        width, conditioning = (
            self._width,
            self._decoder.conditioning(torch.from_numpy(latents).to(self._device)),
        )
        self._head_conditioning.copy_(conditioning[:, -width:])
        for_layers = conditioning[:, :-width].unflatten(1, (-1, 2 * width)).permute(2, 1, 0)
        for_layers[width:] /= 2
        self._start[2 * width : 4 * width] = self._biases[2 * width : 4 * width, :, None] + for_layers

    def _run_chunk(self, temperature: float, given: torch.Tensor | None = None) -> None:
        """Fit for capture: all that lasts is written in place, and nothing depends on a value."""
        width, activations = self._width, self._activations[:-1]
        reads, writes = self._times % self._periods + self._first_slots
        self._times += self._chunk
        activations.copy_(self._start)
        activations[:, 2 * width : 4 * width].add_(self._queues[reads].transpose(1, 2))
        self._masks[:2] = self._masks[-2:].clone()  # they overlap in a chunk of one sample
        self._skips.copy_(self._skip_bias)
        self._heads.copy_(self._head_conditioning)
        self._logits.copy_(self._decoder.last.bias)
        for sample in range(self._chunk):
            logits, mask = self._next_logits(sample, temperature or 1.0), self._masks[sample + 2]
            if given is not None or not temperature:
                torch.lt(
                    self._codes, (logits.argmax(1) if given is None else given[sample])[:, None], out=mask
                )
            else:  # the first code at which the cumulative probability passes the uniform draw
                chances = torch.softmax(logits, 1, out=self._chances[sample])
                torch.le(chances.cumsum(1), self._uniforms[sample], out=mask)
        self._queues[writes] = activations[:, : 2 * width].transpose(1, 2)
        codes, means = self._outputs
        torch.sum(self._masks[2:, :, :-1], 2, out=codes)
        means.copy_(self._chances @ self._amplitudes if temperature else self._amplitudes[codes.long()])

    def _next_logits(self, sample: int, temperature: float) -> torch.Tensor:
        decoder, width, now = self._decoder, self._width, self._activations[sample]
        before = self._masks[sample + 1].T
        if self._earlier_tap is not None:
            now[:, 0].addmm_(self._earlier_tap, self._masks[sample].T)
        for matrix, layer in zip(self._matrices, now.unbind(1), strict=True):
            signal, gate = layer.addmm_(matrix, before)[2 * width : 4 * width].tanh_().chunk(2)
            torch.addcmul(signal, signal, gate, out=gate)
            before = layer[3 * width :]
        later = self._activations[sample + 1 :].flatten(0, 2)
        later.index_add_(0, self._tap_rows[sample], now[: 2 * width].flatten(0, 1))
        skips = self._skips[sample].addmm_(now[3 * width :].flatten(0, 1).T, self._skip_matrix).relu_()
        head = self._heads[sample].addmm_(skips, decoder.head.weight.T).relu_()
        return self._logits[sample].addmm_(
            head, decoder.last.weight.T, beta=1 / temperature, alpha=1 / temperature
        )

    def _checked_graph(self, temperature: float) -> "torch.cuda.CUDAGraph | None":
        """None, with a warning, where the capture fails or a replay differs from the eager path."""
        state = [(tensor, tensor.clone()) for tensor in (self._queues, self._masks, self._times)]

        def outputs_of(run_chunk: Callable[[], None]) -> torch.Tensor:
            try:
                for _ in range(_CHECKED_CHUNKS):
                    self._outputs.fill_(torch.nan)
                    run_chunk()
                return self._outputs.clone()
            finally:
                for tensor, saved in state:
                    tensor.copy_(saved)

        run_eagerly = functools.partial(self._run_chunk, temperature)
        expected = outputs_of(run_eagerly)  # it also sets cuBLAS up, which a capture cannot
        try:
            graph = torch.cuda.CUDAGraph()
            stream = torch.cuda.Stream(self._device)
            with torch.cuda.device(self._device), torch.cuda.graph(graph, None, stream, "thread_local"):
                run_eagerly()
            agrees = torch.isclose(outputs_of(graph.replay), expected, atol=1e-4).flatten(0, 1).all(0)
            if agrees.float().mean() >= _MIN_AGREEMENT:
                return graph
            fault = "its replay differs from the eager result"
        except RuntimeError as error:
            fault = str(error).splitlines()[0].rstrip(".")
        log.warning("Generating without a CUDA graph, which is slower: %s.", fault)
        return None
