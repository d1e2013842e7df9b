"""Convolution and its gradients by way of ``planes.py``, a few tiles at a time.

Maps are ``(images, rows, columns, channels)``. Planes are ``(row planes, column planes, tiles,
channels)``, and a kernel's planes have its input channels in the place of tiles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit, prange
from numpy import float32, ndarray

from tssl_deploy.nn.kernels.numba_rows import NOT_INLINED, OPTIONS, accumulate
from tssl_deploy.nn.kernels.planes import Axis
from tssl_deploy.nn.kernels.registers import multiply

CHUNK_TILES = 30  # enough to reuse a kernel's planes, few enough to stay in the cache


class Transform(NamedTuple):
    """A matrix with a row per plane. Tile ``i`` begins at pixel ``start + i * step``."""

    matrix: ndarray
    n_tiles: int = 1
    start: int = 0
    step: int = 0


@njit(cache=True)
def _of_inputs(axis: Axis) -> Transform:
    return Transform(axis.input, axis.n_tiles, -axis.padding, axis.step)


@njit(cache=True)
def _of_outputs(axis: Axis) -> Transform:
    return Transform(axis.output, axis.n_tiles, 0, axis.step)


@njit(**OPTIONS)
def _tile(transform: Transform, index: int, size: int) -> tuple[slice, slice]:
    """The matrix's columns that lie on a map of this size, and the pixels under them."""
    start = transform.start + index * transform.step
    first, last = max(start, 0), min(start + transform.matrix.shape[1], size)
    return slice(first - start, last - start), slice(first, last)


@njit(**NOT_INLINED)
def _band_to_planes(band: ndarray, columns: Transform, planes: ndarray, at: int) -> None:
    for index in range(columns.n_tiles):
        inside, pixels = _tile(columns, index, band.shape[1])
        for row in range(len(band)):
            multiply(columns.matrix[:, inside], band[row, pixels], planes[row, :, at + index])


@njit(cache=True)
def to_planes(maps: ndarray, rows: Transform, columns: Transform, planes: ndarray) -> None:
    n_images, height, width, channels = maps.shape
    band = np.empty((len(rows.matrix), width, channels), float32)
    flat_band, lines = band.reshape(len(band), -1), maps.reshape(n_images, height, -1)
    for image in range(n_images):
        for index in range(rows.n_tiles):
            inside, pixels = _tile(rows, index, height)
            multiply(rows.matrix[:, inside], lines[image, pixels], flat_band)
            _band_to_planes(band, columns, planes, (image * rows.n_tiles + index) * columns.n_tiles)


@njit(**OPTIONS)
def _multiply_over(a: ndarray, b: ndarray, c: ndarray, n_shared: int, kept: ndarray) -> None:
    """``c = a @ b``, except that the first ``n_shared`` rows are added to."""
    for row in range(n_shared):
        for j in range(c.shape[1]):
            kept[row, j] = c[row, j]
    multiply(a, b, c)
    for row in range(n_shared):
        accumulate(c[row], float32(1), kept[row, : c.shape[1]])


@njit(**NOT_INLINED)
def _band_from_planes(
    planes: ndarray, at: int, columns: Transform, band: ndarray, kept: ndarray
) -> None:
    written = 0
    for index in range(columns.n_tiles):
        inside, pixels = _tile(columns, index, band.shape[1])
        back, n_shared = columns.matrix[:, inside].T, written - pixels.start
        for row in range(len(band)):
            _multiply_over(back, planes[row, :, at + index], band[row, pixels], n_shared, kept)
        written = pixels.stop


@njit(cache=True)
def from_planes(planes: ndarray, rows: Transform, columns: Transform, maps: ndarray) -> None:
    """The transpose of ``to_planes``: where tiles overlap, they add up."""
    n_images, height, width, channels = maps.shape
    band = np.empty((len(rows.matrix), width, channels), float32)
    flat_band, lines = band.reshape(len(band), -1), maps.reshape(n_images, height, -1)
    kept = np.empty((max(len(rows.matrix), len(columns.matrix)), width * channels), float32)
    for image in range(n_images):
        written = 0
        for index in range(rows.n_tiles):
            at = (image * rows.n_tiles + index) * columns.n_tiles
            _band_from_planes(planes, at, columns, band, kept)
            inside, pixels = _tile(rows, index, height)
            back, n_shared = rows.matrix[:, inside].T, written - pixels.start
            _multiply_over(back, flat_band, lines[image, pixels], n_shared, kept)
            written = pixels.stop


@njit(cache=True)
def _chunk_size(rows: Axis, columns: Axis) -> tuple[int, int]:
    """The images of one chunk, and the tiles of one image."""
    n_tiles = rows.n_tiles * columns.n_tiles
    return -(-CHUNK_TILES // n_tiles), n_tiles


@njit(cache=True)
def _empty_planes(kernel: ndarray, n_tiles: int, channels: int) -> ndarray:
    """With an odd count of tiles, the planes fall into different sets of the cache."""
    return np.empty((kernel.shape[0], kernel.shape[1], n_tiles | 1, channels), float32)


@njit(cache=True)
def _forward_share(
    inputs: ndarray, kernel: ndarray, rows: Axis, columns: Axis, outputs: ndarray
) -> None:
    n_images, n_tiles = _chunk_size(rows, columns)
    x = _empty_planes(kernel, n_images * n_tiles, inputs.shape[3])
    y = _empty_planes(kernel, n_images * n_tiles, outputs.shape[3])
    for start in range(0, len(inputs), n_images):
        stop = min(start + n_images, len(inputs))
        n = (stop - start) * n_tiles
        to_planes(inputs[start:stop], _of_inputs(rows), _of_inputs(columns), x)
        for i, j in np.ndindex(kernel.shape[:2]):
            multiply(x[i, j, :n], kernel[i, j], y[i, j, :n])
        from_planes(y, _of_outputs(rows), _of_outputs(columns), outputs[start:stop])


@njit(cache=True)
def _backward_share(
    grad_outputs: ndarray,
    inputs: ndarray,
    transposed_kernel: ndarray,
    rows: Axis,
    columns: Axis,
    grad_inputs: ndarray,
    grad_kernel: ndarray,
) -> None:
    n_images, n_tiles = _chunk_size(rows, columns)
    x = _empty_planes(grad_kernel, n_images * n_tiles, inputs.shape[3])
    grad = _empty_planes(grad_kernel, n_images * n_tiles, grad_outputs.shape[3])
    part = np.empty(grad_kernel.shape[2:], float32)
    for start in range(0, len(inputs), n_images):
        stop = min(start + n_images, len(inputs))
        n = (stop - start) * n_tiles
        to_planes(grad_outputs[start:stop], _of_outputs(rows), _of_outputs(columns), grad)
        to_planes(inputs[start:stop], _of_inputs(rows), _of_inputs(columns), x)
        for i, j in np.ndindex(grad_kernel.shape[:2]):
            multiply(x[i, j, :n].T, grad[i, j, :n], part)
            accumulate(grad_kernel[i, j].reshape(-1), float32(1), part.reshape(-1))
            if len(grad_inputs):
                multiply(grad[i, j, :n], transposed_kernel[i, j], x[i, j, :n])
        if len(grad_inputs):
            from_planes(x, _of_inputs(rows), _of_inputs(columns), grad_inputs[start:stop])


@njit(parallel=True, cache=True)
def forward(
    tasks: int, inputs: ndarray, kernel: ndarray, rows: Axis, columns: Axis, outputs: ndarray
) -> None:
    for task in prange(tasks):
        first, last = len(inputs) * np.int64(task) // tasks, len(inputs) * (task + 1) // tasks
        _forward_share(inputs[first:last], kernel, rows, columns, outputs[first:last])


@njit(parallel=True, cache=True)
def backward(
    grad_outputs: ndarray,
    inputs: ndarray,
    transposed_kernel: ndarray,
    rows: Axis,
    columns: Axis,
    grad_inputs: ndarray,
    grad_kernels: ndarray,
) -> None:
    """Each task adds to its own one of ``grad_kernels``. ``grad_inputs`` may hold no images."""
    tasks = len(grad_kernels)
    for task in prange(tasks):
        first, last = len(inputs) * np.int64(task) // tasks, len(inputs) * (task + 1) // tasks
        _backward_share(
            grad_outputs[first:last],
            inputs[first:last],
            transposed_kernel,
            rows,
            columns,
            grad_inputs[first:last],
            grad_kernels[task],
        )
