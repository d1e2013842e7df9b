"""Products of small float32 matrices in Numba, where a call into BLAS costs as much as the work."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numpy import ndarray

from tssl_deploy.neuron.numba_rows import LANES, OPTIONS, intrinsic

_NOT_INLINED: dict[str, Any] = OPTIONS | {"forceinline": False}


@intrinsic(prefer_literal=True)
def _tile(typing: Any, a: Any, b: Any, c: Any, row: Any, column: Any, n_rows: Any) -> Any:
    """``n_rows`` by 16 elements of ``c = a @ b``, summed in registers."""
    if not isinstance(n_rows, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        arrays = [
            context.make_array(signature.args[i])(context, builder, values[i]) for i in range(3)
        ]

        def address(matrix: int, *at: Any, kind: Any = vector) -> Any:
            item = cgutils.get_item_pointer(
                context, builder, signature.args[matrix], arrays[matrix], at
            )
            return builder.bitcast(item, kind.as_pointer())

        rows = [builder.add(values[3], cgutils.intp_t(i)) for i in range(n_rows.literal_value)]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        with cgutils.for_range(builder, builder.extract_value(arrays[1].shape, 0)) as inner:
            lanes = builder.load(address(1, inner.index, values[4]), align=4)
            for at, total in zip(rows, sums, strict=True):
                factor = builder.load(address(0, at, inner.index, kind=ir.FloatType()))
                spread = builder.insert_element(vector(None), factor, cgutils.int32_t(0))
                spread = builder.shuffle_vector(spread, spread, first_lane)
                builder.store(
                    builder.call(multiply_add, [spread, lanes, builder.load(total)]), total
                )
        for at, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), address(2, at, values[4]), align=4)

    return types.none(a, b, c, types.intp, types.intp, n_rows), generate


@njit(**_NOT_INLINED)
def multiply(a: ndarray, b: ndarray, c: ndarray) -> None:
    """``c = a @ b``. The rows of ``b`` and ``c`` must be contiguous and at least 16 long."""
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
