"""Kernels that torch has for CUDA alone. Each is written in other operations, and counts as one launch."""

import functools

import torch

from tests.cuda_stand_in import library

_aten = torch.library.Library("aten", "IMPL")


def kernel(function):
    name = function.__name__

    @functools.wraps(function)
    def counted_once(*arguments, **keywords):
        library().note_event(b"kernel", name.encode())
        library().mute(1)
        try:
            return function(*arguments, **keywords)
        finally:
            library().mute(-1)

    _aten.impl(name, counted_once, "CUDA")


_aten.impl("record_stream", lambda tensor, stream: None, "CUDA")


@kernel
def native_dropout(values, chance, is_training):
    kept = torch.empty_like(values, dtype=torch.bool).bernoulli_(1 - chance)
    return values * kept / (1 - chance), kept


def _softmax_kernels(name):
    """CUDA's can take half precision and give float32, which autocast relies on."""
    forward, backward = getattr(torch.ops.aten, name), getattr(torch.ops.aten, f"{name}_backward_data")

    def run_forward(values, dim, half_to_float):
        values = values.float() if half_to_float else values
        return forward.out(values, dim, False, out=values.new_empty(values.shape))

    def run_backward(gradient, output, dim, dtype):
        into = gradient.new_empty(gradient.shape)
        return backward(gradient, output, dim, gradient.dtype, **{_OUTS[name]: into}).to(dtype)

    run_forward.__name__, run_backward.__name__ = name, f"{name}_backward_data"
    kernel(run_forward)
    kernel(run_backward)


_OUTS = {"_softmax": "grad_input", "_log_softmax": "out"}
for _name in _OUTS:
    _softmax_kernels(_name)


@kernel
def _thnn_fused_lstm_cell(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    gates = from_input.float() + from_hidden
    entry, forget, candidate, out = (gates if input_bias is None else gates + input_bias + hidden_bias).chunk(
        4, 1
    )
    gates = entry, forget, candidate, out = entry.sigmoid(), forget.sigmoid(), candidate.tanh(), out.sigmoid()
    new_cell = forget * cell + entry * candidate
    return tuple(part.to(from_input.dtype) for part in (out * new_cell.tanh(), new_cell, torch.cat(gates, 1)))


@kernel
def _thnn_fused_lstm_cell_backward_impl(of_hidden, of_cell, cell, new_cell, gates, has_bias):
    (entry, forget, candidate, out), squashed = gates.float().chunk(4, 1), new_cell.float().tanh()
    of_hidden, of_cell = (0 if gradient is None else gradient for gradient in (of_hidden, of_cell))
    of_cell = of_cell + of_hidden * out * (1 - squashed**2)
    parts = [
        of_cell * candidate * entry * (1 - entry),
        of_cell * cell * forget * (1 - forget),
        of_cell * entry * (1 - candidate**2),
        of_hidden * squashed * out * (1 - out),
    ]
    of_gates = torch.cat(parts, 1).to(gates.dtype)
    return of_gates, (of_cell * forget).to(gates.dtype), of_gates.sum(0) if has_bias else None


# SyncBatchNorm's five.


def _others(values):
    return [0, *range(2, values.dim())]


def _along(per_channel, values):
    return per_channel.view(-1, *[1] * (values.dim() - 2))


@kernel
def batch_norm_stats(values, eps):
    variance, mean = torch.var_mean(values.float(), _others(values), correction=0)
    return mean, (variance + eps).rsqrt()


@kernel
def batch_norm_gather_stats_with_counts(
    values, means, invstds, running_mean, running_var, momentum, eps, counts
):
    total = counts.float().sum()
    weights = counts.float()[:, None] / total
    mean = (weights * means).sum(0)
    variance = (weights * (invstds**-2 - eps + (means - mean) ** 2)).sum(0)
    if running_mean is not None:
        running_mean.lerp_(mean, momentum)
        running_var.lerp_(variance * total / (total - 1), momentum)
    return mean, (variance + eps).rsqrt()


@kernel
def batch_norm_elemt(values, weight, bias, mean, invstd, eps):
    scaled = (values - _along(mean, values)) * _along(invstd if weight is None else invstd * weight, values)
    return (scaled if bias is None else scaled + _along(bias, values)).to(values.dtype)


@kernel
def batch_norm_backward_reduce(gradient, values, mean, invstd, weight, *wanted):
    plain = gradient.float().sum(_others(values))
    centred = (gradient * (values - _along(mean, values))).sum(_others(values))
    return plain, centred, centred * invstd, plain.clone()


@kernel
def batch_norm_backward_elemt(gradient, values, mean, invstd, weight, plain, centred, counts):
    total = counts.sum()
    slope = (values - _along(mean, values)) * _along(invstd**2 * centred / total, values)
    scale = _along(invstd if weight is None else invstd * weight, values)
    return ((gradient - _along(plain / total, values) - slope) * scale).to(values.dtype)
