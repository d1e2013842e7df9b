"""Moving rows of numbers about in Numba: loads, stores, scratch space and prefetching.

Arrays are float32, or uint16 that holds bfloat16.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numpy import float32, ndarray, uint32

intrinsic: Any = extending.intrinsic  # its stubs expect callers to pass the typing context

LANES = 16  # float32 values in a cache line, and in the widest vector

# No contraction: the forward and backward pass must round alike to see the same spikes.
OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"nnan", "nsz"},
    "forceinline": True,
    "_nrt": False,  # no allocation, and so no atomic reference counts on slices
}
NOT_INLINED: dict[str, Any] = OPTIONS | {"forceinline": False}


def load(value: Any) -> Any:
    """An array element as float32."""


def like(value: Any, array: ndarray) -> Any:
    """A float32 as an element of the array."""


@extending.overload(load, strict=False)
def _compile_load(value: Any) -> Any:
    if value == types.uint16:
        return lambda value: uint32(uint32(value) << uint32(16)).view(float32)
    return lambda value: value


@extending.overload(like, strict=False)
def _compile_like(value: Any, array: Any) -> Any:
    if array.dtype == types.uint16:
        return lambda value, array: np.uint16((float32(value).view(uint32) + 0x8000) >> 16)
    return lambda value, array: value


@intrinsic
def shift_left(typing: Any, value: Any, bits: Any) -> Any:
    """In 32 bits. Numba's own shifts widen to 64, which halves the lanes of a vector."""
    return types.int32(types.int32, types.int32), lambda _, builder, __, pair: builder.shl(*pair)


@intrinsic
def shift_right(typing: Any, value: Any, bits: Any) -> Any:
    return types.int32(types.int32, types.int32), lambda _, builder, __, pair: builder.ashr(*pair)


@intrinsic
def copy_line(typing: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """``target[at : at + 16] = source[start : start + 16]`` as one move, which no loop becomes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, origin = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [index])
            for kind, array, index in ((target, *values[:2]), (source, *values[2:]))
        )
        cgutils.raw_memmove(builder, to, origin, cgutils.intp_t(LANES), 4)

    return types.none(target, types.intp, source, types.intp), generate


@intrinsic
def _prefetch_line(typing: Any, array: Any, at: Any) -> Any:
    """A hint, which is harmless even past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(prefetch, [address, *map(cgutils.int32_t, (0, 2, 1))])  # read, L2, data

    return types.none(array, types.intp), generate


@njit(**OPTIONS)
def prefetch(array: ndarray, start: int, size: int) -> None:
    """The hardware does not foresee so many short runs: one for each time step."""
    for at in range(start, start + size, 64 // array.itemsize):
        _prefetch_line(array, at)


@njit(cache=True)
def scratch(rows: int, size: int) -> ndarray:
    """Zeros whose rows start on cache lines, with a spare line for ``copy_line`` to overrun."""
    lines = (size // LANES + 2) | 1  # odd, so that rows fall into different cache sets
    stride = lines * LANES
    memory = np.zeros(rows * stride + LANES, float32)
    skip = -np.int64(memory.ctypes.data // 4) % LANES
    return memory[skip : skip + rows * stride].reshape(rows, stride)


@njit(**OPTIONS)
def clear(values: ndarray) -> None:
    for j in range(len(values)):  # several times faster than values[:] = 0
        values[j] = 0


@njit(**OPTIONS)
def read(source: ndarray, target: ndarray) -> None:
    for j in range(len(source)):
        target[j] = load(source[j])


@njit(**OPTIONS)
def write(values: ndarray, gain: float32, target: ndarray) -> None:
    for j in range(len(target)):
        target[j] = like(values[j] * gain, target)


@njit(**OPTIONS)
def accumulate(total: ndarray, keep: float32, values: ndarray) -> None:
    for j in range(len(values)):
        total[j] = keep * total[j] + values[j]
