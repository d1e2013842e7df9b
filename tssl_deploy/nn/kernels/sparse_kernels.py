"""Products of a mostly zero matrix, such as spikes, with a dense one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit, prange
from numpy import float32, ndarray, uint32

from tssl_deploy.nn.kernels import numba_rows
from tssl_deploy.nn.kernels.registers import STRIP, add_rows

_CACHED_ROWS = 192  # of a strip, which then fits a first-level cache of 32 kB
_MIN_ENTRIES = 30  # in a row of a block, on average; with fewer, starting the row costs too much


class Sparse(NamedTuple):
    """Compressed rows, for each block of ``block_width`` columns.

    In block ``b``, row ``i`` has the entries from ``starts[b, i]`` to ``starts[b, i + 1]``. A zero
    makes their number even.
    """

    values: ndarray
    columns: ndarray
    starts: ndarray
    block_width: int


@njit(cache=True)
def count_nonzero(values: ndarray) -> int:
    count = 0
    for j in range(len(values)):
        count += values[j] != 0
    return count


def compress(tasks: int, matrix: ndarray, density: float) -> tuple[Sparse, Sparse]:
    """The matrix and its transpose."""
    height, width = matrix.shape
    plain, transposed = _empty(height, width, density), _empty(width, height, density)
    _compress(tasks, matrix, plain)
    _transpose(tasks, plain, transposed)
    return plain, transposed


def _empty(height: int, width: int, density: float) -> Sparse:
    n_blocks = max(min(-(-width // _CACHED_ROWS), int(width * density / _MIN_ENTRIES)), 1)
    block_width = -(-width // n_blocks)
    n_blocks = -(-width // block_width)  # so that none is empty
    room = (n_blocks, height * (block_width + 1) + 1)  # what is never written takes no memory
    starts = np.zeros((n_blocks, height + 1), np.int64)
    return Sparse(np.empty(room, float32), np.empty(room, uint32), starts, block_width)


@njit(**numba_rows.OPTIONS)
def _compress_block(matrix: ndarray, a: Sparse, block: int) -> None:
    values, columns, starts = a.values[block], a.columns[block], a.starts[block]
    end = np.uint64(0)
    for row in range(len(matrix)):
        part, start = matrix[row][block * a.block_width : (block + 1) * a.block_width], end
        for column in range(len(part)):  # no branch: the next entry overwrites a zero
            columns[end] = column
            end += np.uint64(part[column] != 0)
        for entry in range(start, end):
            values[entry] = part[columns[entry]]
        values[end], columns[end] = 0, 0
        end += end & np.uint64(1)
        starts[row + 1] = end


@njit(parallel=True, cache=True)
def _compress(tasks: int, matrix: ndarray, a: Sparse) -> None:
    for task in prange(tasks):
        for block in range(np.int64(task), len(a.starts), tasks):
            _compress_block(matrix, a, block)


@njit(cache=True)
def _transpose_block(a: Sparse, into: Sparse, block: int) -> None:
    """Sorts the entries of some rows by column."""
    values, rows, starts = into.values[block], into.columns[block], into.starts[block]
    top = block * into.block_width
    bottom = min(top + into.block_width, a.starts.shape[1] - 1)
    for part in range(len(a.starts)):
        counts = starts[part * a.block_width + 1 :]
        for entry in range(a.starts[part, top], a.starts[part, bottom]):
            counts[a.columns[part, entry]] += a.values[part, entry] != 0
    for column in range(1, len(starts)):
        starts[column] += starts[column - 1] + starts[column] % 2
    values[: starts[-1]] = 0
    rows[: starts[-1]] = 0
    ends = starts.copy()
    for part in range(len(a.starts)):
        for row in range(top, bottom):
            for entry in range(a.starts[part, row], a.starts[part, row + 1]):
                value = a.values[part, entry]
                column = part * a.block_width + a.columns[part, entry]
                if value != 0:
                    values[ends[column]], rows[ends[column]] = value, row - top
                    ends[column] += 1


@njit(parallel=True, cache=True)
def _transpose(tasks: int, a: Sparse, transposed: Sparse) -> None:
    for task in prange(tasks):
        for block in range(np.int64(task), len(transposed.starts), tasks):
            _transpose_block(a, transposed, block)


@njit(**numba_rows.OPTIONS)
def _copy(source: ndarray, target: ndarray) -> None:
    """In blocks of rows, so that a transposed side is walked a cache line at a time."""
    height, width = target.shape
    for first in range(0, height, numba_rows.LANES):
        for column in range(width):
            for row in range(first, min(first + numba_rows.LANES, height)):
                target[np.uint64(row), column] = source[np.uint64(row), column]


@njit(**numba_rows.OPTIONS)
def _add_block(a: Sparse, block: int, strip: ndarray, sums: ndarray) -> None:
    values, columns, starts = a.values[block], a.columns[block], a.starts[block]
    for row in range(len(sums)):
        first, last = starts[row], starts[row + 1]
        add_rows(values[first:last], columns[first:last], strip, sums[row])


@njit(cache=True)
def _aligned_strip(height: int) -> ndarray:
    return numba_rows.scratch(1, height * STRIP)[0][: height * STRIP].reshape(height, STRIP)


@njit(parallel=True, cache=True)
def multiply(tasks: int, a: Sparse, b: ndarray, c: ndarray) -> None:
    """``c = a @ b``, a strip of columns at a time, which then stays in the cache."""
    n_strips = -(-b.shape[1] // STRIP)
    for task in prange(tasks):
        strip, sums = _aligned_strip(a.block_width), _aligned_strip(len(c))
        for index in range(np.int64(task), n_strips, tasks):
            first, last = index * STRIP, min((index + 1) * STRIP, b.shape[1])
            numba_rows.clear(sums.reshape(-1))
            for block in range(len(a.starts)):
                part = b[block * a.block_width : (block + 1) * a.block_width, first:last]
                _copy(part, strip[: len(part), : last - first])
                _add_block(a, block, strip, sums)
            _copy(sums, c[:, first:last])
