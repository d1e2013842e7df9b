"""The linear map between two populations, for float and for integer weights."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from hardware_models.errors import TsslError

Shape = tuple[int, ...]
Pair = tuple[int, int]


def pooled_shape(shape: Shape, pool: Pair) -> Shape:
    """Rows and columns that do not fill a window are dropped."""
    if pool == (1, 1):
        return shape
    return (shape[0], shape[1] // pool[0], shape[2] // pool[1])


def conv_shape(shape: Shape, channels: int, kernel: Shape, stride: Pair, padding: Pair) -> Shape:
    height, width = ((shape[1 + i] + 2 * padding[i] - kernel[i]) // stride[i] + 1 for i in (0, 1))
    return (channels, height, width)


@dataclass(frozen=True, eq=False)
class Synapses:
    """Sum pooling over windows that do not overlap, then a dense matrix or a cross-correlation.

    Attributes:
        weight: ``(outputs, inputs)``, which sees the pooled input flattened as channel, row,
            column; or ``(output channels, input channels, rows, columns)``.
        input_shape: Shape of the source before pooling. Pooling and convolution need
            ``(channels, rows, columns)``.
        pool: Rows and columns of the pooling window.
        stride, padding: Of the convolution, in pooled pixels.
    """

    weight: np.ndarray
    input_shape: Shape
    pool: Pair = (1, 1)
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)

    def __post_init__(self) -> None:
        if self.is_spatial and len(self.input_shape) != 3:
            raise TsslError(
                f"Pooling and convolution need (channels, rows, columns), not {self.input_shape}."
            )
        arriving = self.pooled_shape[0] if self.is_conv else math.prod(self.pooled_shape)
        if self.weight.shape[1] != arriving or min(self.output_shape) < 1:
            raise TsslError(
                f"Weights of shape {self.weight.shape} do not fit an input of {self.pooled_shape}."
            )

    @property
    def is_conv(self) -> bool:
        return self.weight.ndim == 4

    @property
    def is_spatial(self) -> bool:
        """Whether rows and columns matter to it."""
        return self.is_conv or self.pool != (1, 1)

    @property
    def pooled_shape(self) -> Shape:
        return pooled_shape(self.input_shape, self.pool)

    @property
    def output_shape(self) -> Shape:
        if not self.is_conv:
            return (len(self.weight),)
        kernel = self.weight.shape[2:]
        return conv_shape(self.pooled_shape, len(self.weight), kernel, self.stride, self.padding)

    def with_weight(self, weight: np.ndarray) -> Synapses:
        return replace(self, weight=weight)

    def largest_sum(self) -> int:
        """The highest drive that integer weights give for inputs from -1 to 1."""
        by_neuron = np.abs(self.weight).reshape(len(self.weight), -1).sum(1, dtype=np.int64)
        return int(by_neuron.max()) * math.prod(self.pool)

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """The drive ``(batch, *output_shape)`` for inputs of ``(batch, ...)``."""
        pooled = inputs.reshape(-1, *self.input_shape)
        if self.pool != (1, 1):
            windows = sliding_window_view(pooled, self.pool, axis=(2, 3))
            pooled = windows[:, :, :: self.pool[0], :: self.pool[1]].sum(axis=(4, 5))
        if not self.is_conv:
            return pooled.reshape(len(pooled), -1) @ self.weight.T
        padded = np.pad(pooled, [(0, 0), (0, 0), *((margin, margin) for margin in self.padding)])
        patches = sliding_window_view(padded, self.weight.shape[2:], axis=(2, 3))
        patches = patches[:, :, :: self.stride[0], :: self.stride[1]]
        return np.einsum("bcyxij,ocij->boyx", patches, self.weight, optimize=True)

    def folded(self) -> Synapses | None:
        """An equal map without a pooling stage, or None if no one convolution equals it.

        That happens when pooling drops a row or column that the widened kernel would reach
        where the original saw padding. :meth:`matrix` covers that case.
        """
        if self.pool == (1, 1):
            return self
        (pool_y, pool_x), (_, height, width) = self.pool, self.input_shape
        kernels = self.weight if self.is_conv else self.weight.reshape(-1, *self.pooled_shape)
        wide = kernels.repeat(pool_y, axis=2).repeat(pool_x, axis=3)
        dropped = (height % pool_y, width % pool_x)
        if not self.is_conv:
            wide = np.pad(wide, ((0, 0), (0, 0), (0, dropped[0]), (0, dropped[1])))
            return Synapses(wide.reshape(len(wide), -1), self.input_shape)
        if any(rest and padding for rest, padding in zip(dropped, self.padding, strict=True)):
            return None
        return Synapses(
            wide,
            self.input_shape,
            stride=(self.stride[0] * pool_y, self.stride[1] * pool_x),
            padding=(self.padding[0] * pool_y, self.padding[1] * pool_x),
        )

    def matrix(self) -> sparse.csr_matrix:
        """Every synapse by itself: ``(neurons, sources)``, both as channel, row, column."""
        weights = self._unrolled_kernels() if self.is_conv else sparse.csr_matrix(self.weight)
        if self.pool == (1, 1):
            return weights
        channels, height, width = self.input_shape
        rows, columns = _window_sums(height, self.pool[0]), _window_sums(width, self.pool[1])
        pooling = sparse.kron(sparse.identity(channels), sparse.kron(rows, columns))
        return (weights @ pooling.astype(self.weight.dtype)).tocsr()

    def _unrolled_kernels(self) -> sparse.csr_matrix:
        shape = (math.prod(self.output_shape), math.prod(self.pooled_shape))
        total = sparse.csr_matrix(shape, dtype=self.weight.dtype)
        for y, x in np.ndindex(*self.weight.shape[2:]):
            positions = sparse.kron(self._tap(0, y), self._tap(1, x)).astype(self.weight.dtype)
            total += sparse.kron(self.weight[:, :, y, x], positions, format="csr")
        return total.astype(self.weight.dtype)

    def _tap(self, axis: int, offset: int) -> sparse.csr_matrix:
        """Which pooled pixel each output pixel sees through one kernel offset."""
        seen = np.arange(self.output_shape[1 + axis]) * self.stride[axis] - self.padding[axis]
        return sparse.csr_matrix((seen + offset)[:, None] == np.arange(self.pooled_shape[1 + axis]))


def _window_sums(size: int, window: int) -> sparse.csr_matrix:
    """The matrix that pools along one axis."""
    return sparse.csr_matrix(np.arange(size // window)[:, None] == np.arange(size) // window)
