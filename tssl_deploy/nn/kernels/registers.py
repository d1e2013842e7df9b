"""The innermost loops of float32 products, which keep their sums in vector registers.

Numba's own loops would store and load the sums at each term.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numpy import ndarray

from tssl_deploy.nn.kernels.numba_rows import LANES, NOT_INLINED, intrinsic

STRIP = 2 * LANES  # the columns that ``add_rows`` gives

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Sums:
    """Emits code for ``count`` vectors of sums. An array is named by its argument's position."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, count: int) -> None:
        self.context, self.builder = context, builder
        self.kinds, self.values = signature.args, values
        self.sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(count)]

    def length(self, array: int) -> Any:
        return self.builder.extract_value(self._array(array).shape, 0)

    def item(self, array: int, *at: Any) -> Any:
        return self.builder.load(self._address(array, at))

    def vector(self, array: int, *at: Any) -> Any:
        return self.builder.load(self._vector_address(array, at), align=4)

    def add(self, index: int, factor: Any, vector: Any) -> None:
        builder, total = self.builder, self.sums[index]
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
        first = builder.insert_element(_VECTOR(None), factor, cgutils.int32_t(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))
        builder.store(builder.call(fused, [spread, vector, builder.load(total)]), total)

    def store(self, index: int, array: int, *at: Any) -> None:
        total = self.builder.load(self.sums[index])
        self.builder.store(total, self._vector_address(array, at), align=4)

    def _array(self, array: int) -> Any:
        structure = self.context.make_array(self.kinds[array])
        return structure(self.context, self.builder, self.values[array])

    def _address(self, array: int, at: Any) -> Any:
        return cgutils.get_item_pointer(
            self.context, self.builder, self.kinds[array], self._array(array), at
        )

    def _vector_address(self, array: int, at: Any) -> Any:
        return self.builder.bitcast(self._address(array, at), _VECTOR.as_pointer())


@intrinsic
def add_rows(typing: Any, factors: Any, rows: Any, strip: Any, total: Any) -> Any:
    """``total[:STRIP] += factors @ strip[rows, :STRIP]``, for an even number of rows.

    Even and odd terms have their own sums, so that neither waits for the other.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        columns = [cgutils.intp_t(column) for column in range(0, STRIP, LANES)]
        even, odd = (_Sums(context, builder, signature, values, len(columns)) for _ in range(2))
        for index, column in enumerate(columns):
            builder.store(even.vector(3, column), even.sums[index])
        zero, one, two = map(cgutils.intp_t, range(3))
        with cgutils.for_range_slice(builder, zero, even.length(0), two) as (first, _):
            for sums, term in ((even, first), (odd, builder.add(first, one))):
                factor = sums.item(0, term)
                row = builder.zext(sums.item(1, term), cgutils.intp_t)
                for index, column in enumerate(columns):
                    sums.add(index, factor, sums.vector(2, row, column))
        for index, column in enumerate(columns):
            even.add(index, ir.FloatType()(1), builder.load(odd.sums[index]))
            even.store(index, 3, column)

    return types.none(factors, rows, strip, total), generate


@intrinsic(prefer_literal=True)
def _tile(typing: Any, a: Any, b: Any, c: Any, row: Any, column: Any, n_rows: Any) -> Any:
    """``n_rows`` by 16 elements of ``c = a @ b``."""
    if not isinstance(n_rows, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = [builder.add(values[3], cgutils.intp_t(i)) for i in range(n_rows.literal_value)]
        sums = _Sums(context, builder, signature, values, len(rows))
        with cgutils.for_range(builder, sums.length(1)) as term:
            vector = sums.vector(1, term.index, values[4])
            for index, at in enumerate(rows):
                sums.add(index, sums.item(0, at, term.index), vector)
        for index, at in enumerate(rows):
            sums.store(index, 2, at, values[4])

    return types.none(a, b, c, types.intp, types.intp, n_rows), generate


@njit(**NOT_INLINED)
def multiply(a: ndarray, b: ndarray, c: ndarray) -> None:
    """``c = a @ b``, for matrices so small that a call into BLAS costs as much as the work.

    The rows of ``b`` and ``c`` must be contiguous and at least 16 long.
    """
    height, width = c.shape
    for start in range(0, width, LANES):
        column, row = min(start, width - LANES), 0  # the last tile overlaps the one before
        while row < height:
            left = height - row
            if left >= 6 and left != 8:
                _tile(a, b, c, row, column, 6)
                row += 6
            elif left == 5:
                _tile(a, b, c, row, column, 5)
                row += 5
            elif left >= 4:
                _tile(a, b, c, row, column, 4)
                row += 4
            else:
                _tile(a, b, c, row, column, 1)
                row += 1
