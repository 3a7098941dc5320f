"""The inner loop of a small matrix product, written in LLVM's vector types so that it stays in registers.

BLAS repacks its weights at every call, which at a handful of rows costs more than the product does. These
are packed once, as panels of `PANEL` columns. Only portable instructions are named: on x86, LLVM turns the
integer form into pmaddwd, or into vpdpwssd where the CPU has that.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROWS = 4
_CACHE_LINE = 64
_VECTORS_AHEAD = 128  # of the weights, which come from the last cache: a CPU stops reading ahead at each page
_FLOAT, _BYTE, _INT16, _INT32 = ir.FloatType(), ir.IntType(8), ir.IntType(16), ir.IntType(32)


def _vector_shape() -> tuple[int, int]:
    """Floats in a register, and registers across a panel: `ROWS` rows of sums take half of all there are."""
    features = binding.get_host_cpu_features()
    return (16, 4) if features.get("avx512bw") else (8, 2) if features.get("avx2") else (4, 4)


_LANES, _VECTORS = _vector_shape()
PANEL = _LANES * _VECTORS


def zeros(*shape: int, dtype: str = "float32") -> np.ndarray:
    """Starting on a cache line, since a vector that straddles two takes two loads."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def aligned(array: np.ndarray) -> np.ndarray:
    copy = zeros(*array.shape, dtype=array.dtype.name)
    copy[...] = array
    return copy


def largest_integer(inputs: int) -> int:
    """For weights and activations alike, so that no sum of `inputs` products overflows 32 bits."""
    return int(((2**31 - 1) / inputs) ** 0.5)


def packed(matrices: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """(..., outputs, inputs) as panels (..., panels, inputs * PANEL), and each output's scale."""
    *leading, outputs, inputs = matrices.shape
    scales, together = np.ones((*leading, outputs), np.float32), 1
    if dtype == "int16":
        scales = np.maximum(np.abs(matrices).max(-1), 1e-20) / np.float32(largest_integer(inputs))
        matrices, together = np.rint(matrices / scales[..., None]), 2  # a lane multiplies two at once
    panels = matrices.astype(dtype).reshape(*leading, outputs // PANEL, PANEL, inputs // together, together)
    return np.ascontiguousarray(panels.swapaxes(-2, -3)).reshape(*leading, outputs // PANEL, -1), scales


def _tile(rows: int, panels: int) -> Callable[..., None]:
    """out[row : row + rows, the panels' columns] += x[those rows] @ the panels, times both scales."""

    @intrinsic
    def tile(
        typing_context: Any, out: Any, x: Any, x_scales: Any, weights: Any, scales: Any, row: Any, panel: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            arrays = [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:5], values, strict=False)
            ]
            _Writer(builder, x.dtype == types.int16).tile(rows, panels, *arrays, *values[5:])

        return types.void(out, x, x_scales, weights, scales, types.intp, types.intp), generate

    return tile


@intrinsic
def prefetch(typing_context: Any, array: Any) -> Any:
    """Begin to read a contiguous array into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        found = context.make_array(array)(context, builder, values[0])
        start, size = (
            builder.bitcast(found.data, _BYTE.as_pointer()),
            builder.mul(found.nitems, found.itemsize),
        )
        with cgutils.for_range_slice(builder, size.type(0), size, size.type(_CACHE_LINE)) as (offset, _):
            _prefetch(builder, builder.gep(start, [offset], source_etype=_BYTE))

    return types.void(array), generate


def _prefetch(builder: Any, pointer: Any) -> None:
    """It never faults, so it may point past an array's end."""
    kind = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for_reading, nearest_cache, of_data = _INT32(0), _INT32(3), _INT32(1)
    builder.call(
        function, [builder.bitcast(pointer, _BYTE.as_pointer()), for_reading, nearest_cache, of_data]
    )


class _Writer:
    def __init__(self, builder: Any, is_integer: bool) -> None:
        self._builder, self._is_integer = builder, is_integer
        self._floats = ir.VectorType(_FLOAT, _LANES)
        # Two 16-bit integers travel as one 32-bit lane.
        self._lane = _INT32 if is_integer else _FLOAT
        self._vector = ir.VectorType(self._lane, _LANES)

    def tile(
        self, rows: int, panels: int, out: Any, x: Any, x_scales: Any, weights: Any, scales: Any, *place: Any
    ) -> None:
        builder, (row, panel) = self._builder, place
        number = row.type
        depth = builder.lshr(builder.extract_value(x.shape, 1), number(int(self._is_integer)))
        each_row = [builder.add(row, number(offset)) for offset in range(rows)]
        inputs = [self._at(x.data, self._lane, builder.mul(r, depth)) for r in each_row]
        firsts = [builder.mul(builder.add(panel, number(offset)), depth) for offset in range(panels)]
        sums = [
            [cgutils.alloca_once_value(builder, self._vector(None)) for _ in range(panels * _VECTORS)]
            for _ in inputs
        ]

        with cgutils.for_range(builder, depth) as loop:
            places = [builder.mul(builder.add(first, loop.index), number(_VECTORS)) for first in firsts]
            for at in places:
                for vector in range(0, _VECTORS, max(1, _CACHE_LINE // (4 * _LANES))):
                    ahead = builder.add(at, number(_VECTORS_AHEAD + vector))
                    _prefetch(builder, self._at(weights.data, self._vector, ahead))
            columns = [
                self._load(weights.data, self._vector, at, vector)
                for at in places
                for vector in range(_VECTORS)
            ]
            for pointer, of_row in zip(inputs, sums, strict=True):
                value = self._spread(builder.load(builder.gep(pointer, [loop.index])))
                for column, total in zip(columns, of_row, strict=True):
                    builder.store(self._multiply_add(value, column, builder.load(total)), total)

        first_column = builder.mul(panel, number(_VECTORS))
        vectors_a_row = builder.udiv(builder.extract_value(out.shape, 1), number(_LANES))
        for r, of_row in zip(each_row, sums, strict=True):
            at = builder.add(builder.mul(r, vectors_a_row), first_column)
            row_scale = self._spread(builder.load(self._at(x_scales.data, _FLOAT, r)))
            for vector, total in enumerate(of_row):
                result = builder.load(total)
                if self._is_integer:
                    scale = builder.fmul(
                        row_scale, self._load(scales.data, self._floats, first_column, vector)
                    )
                    result = builder.fmul(builder.sitofp(result, self._floats), scale)
                result = builder.fadd(result, self._load(out.data, self._floats, at, vector))
                builder.store(
                    result, self._at(out.data, self._floats, builder.add(at, number(vector))), align=4
                )

    def _multiply_add(self, a: Any, b: Any, total: Any) -> Any:
        builder = self._builder
        if not self._is_integer:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), total, flags=["contract"])
        narrow, wide = ir.VectorType(_INT16, 2 * _LANES), ir.VectorType(_INT32, 2 * _LANES)
        products = builder.mul(*(builder.sext(builder.bitcast(side, narrow), wide) for side in (a, b)))
        even, odd = (self._chosen(products, range(first, 2 * _LANES, 2)) for first in (0, 1))
        return builder.add(total, builder.add(even, odd))

    def _spread(self, value: Any) -> Any:
        vector = self._builder.insert_element(ir.VectorType(value.type, _LANES)(None), value, _INT32(0))
        return self._chosen(vector, [0] * _LANES)

    def _chosen(self, vector: Any, lanes: Any) -> Any:
        return self._builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, _LANES)(list(lanes)))

    def _at(self, data: Any, kind: Any, index: Any) -> Any:
        return self._builder.gep(self._builder.bitcast(data, kind.as_pointer()), [index], source_etype=kind)

    def _load(self, data: Any, kind: Any, index: Any, offset: int) -> Any:
        pointer = self._at(data, kind, self._builder.add(index, index.type(offset)))
        return self._builder.load(pointer, align=4, typ=kind)


# A lone row takes several panels at once, or each multiplication would wait for the one before.
tile_of_rows, tile_of_panels, single_tile = _tile(ROWS, 1), _tile(1, ROWS), _tile(1, 1)
