"""A layer cut into blocks of channels, rows and columns, and which sources reach each block.

Rows and columns are independent, so nothing here lists synapses one by one. A layer without
rows and columns is treated as ``(neurons, 1, 1)``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hardware_models.synapses import Shape, Synapses


def as_volume(shape: Shape) -> Shape:
    return shape if len(shape) == 3 else (math.prod(shape), 1, 1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Nearly equal blocks, one for each core, numbered as channel, row, column.

    Attributes:
        splits: Into how many parts each axis of ``shape`` is cut.
    """

    shape: Shape
    splits: Shape

    def __len__(self) -> int:
        return math.prod(self.splits)

    def edges(self, axis: int) -> np.ndarray:
        return np.arange(self.splits[axis] + 1) * self.shape[axis] // self.splits[axis]

    def sizes(self, axis: int) -> np.ndarray:
        return np.diff(self.edges(axis))

    @property
    def neurons(self) -> np.ndarray:
        return outer(self.sizes(0), self.sizes(1), self.sizes(2))

    @property
    def block_of_neuron(self) -> np.ndarray:
        parts = [np.repeat(np.arange(self.splits[axis]), self.sizes(axis)) for axis in range(3)]
        return np.ravel_multi_index(np.ix_(*parts), self.splits).ravel()

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each block: from ``(..., neurons)`` to ``(..., blocks)``."""
        leading = values.shape[:-1]
        values = values.reshape(*leading, *self.shape)
        for axis in range(3):
            values = np.add.reduceat(values, self.edges(axis)[:-1], axis - 3, dtype=np.int64)
        return values.reshape(*leading, -1)


def outer(channels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The product for each channel, row and column, flat."""
    return (channels[:, None, None] * rows[:, None] * columns).ravel()


@dataclass(frozen=True, eq=False)
class Reach:
    """Synapses, seen from the blocks of the layer that they lead to.

    The sources of one pooling window share an input axon and its weights. Each of their spikes
    is still a message of its own.
    """

    synapses: Synapses
    blocks: Blocks

    @cached_property
    def taps(self) -> tuple[np.ndarray, np.ndarray]:
        """For rows and for columns, ``[part, source]``: the part's positions that it reaches."""
        return self._taps(1), self._taps(2)

    @property
    def source_shape(self) -> Shape:
        return as_volume(self.synapses.input_shape)

    @property
    def event(self) -> str:
        """The operation under which a chip file prices these synapses."""
        return "conv_event" if self.synapses.is_conv else "dense_event"

    @property
    def input_axons(self) -> np.ndarray:
        rows, columns = (
            np.count_nonzero(taps, axis=1) // window
            for taps, window in zip(self.taps, self.synapses.pool, strict=True)
        )
        return outer(np.full(self.blocks.splits[0], self.source_shape[0]), rows, columns)

    @property
    def weights(self) -> np.ndarray:
        """How many each block stores. A kernel is stored once for all of a block's positions."""
        owners = self.blocks.neurons
        if self.synapses.is_conv:
            owners = np.repeat(self.blocks.sizes(0), len(self.blocks) // self.blocks.splits[0])
        return owners * math.prod(self.synapses.weight.shape[1:])

    @property
    def targets(self) -> np.ndarray:
        """For each source, how many blocks it reaches."""
        rows, columns = (np.count_nonzero(taps, axis=0) for taps in self.taps)
        return outer(np.full(self.source_shape[0], self.blocks.splits[0]), rows, columns)

    def over_targets(self, values: np.ndarray) -> np.ndarray:
        """For each source pixel, the sum of ``values`` over the blocks that it reaches."""
        rows, columns = (np.sign(taps) for taps in self.taps)
        return (rows.T @ values.reshape(self.blocks.splits).sum(axis=0) @ columns).ravel()

    def arrivals(self, fired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Messages and synaptic events ``(..., blocks)``, from spikes ``(..., sources)``."""
        leading = fired.shape[:-1]
        by_pixel = fired.reshape(*leading, 1, *self.source_shape).sum(axis=-3, dtype=np.float64)
        rows, columns = self.taps
        messages = (np.sign(rows) @ by_pixel @ np.sign(columns).T).repeat(self.blocks.splits[0], -3)
        events = (rows @ by_pixel @ columns.T) * self.blocks.sizes(0)[:, None, None]
        return messages.reshape(*leading, -1), events.reshape(*leading, -1)

    def nonzero_events(self, fired: np.ndarray) -> np.ndarray:
        """The synaptic events of :meth:`arrivals` without those whose weight is zero."""
        synapses, leading = self.synapses, fired.shape[:-1]
        pooled = fired.reshape(-1, *self.source_shape).astype(np.float64)
        if synapses.pool != (1, 1):
            (channels, height, width), (down, across) = synapses.pooled_shape, synapses.pool
            windows = pooled[:, :, : height * down, : width * across]
            pooled = windows.reshape(-1, channels, height, down, width, across).sum(axis=(3, 5))
        if synapses.is_conv:
            rows, columns = self._seen_through_kernel(1), self._seen_through_kernel(2)
            events = np.einsum(
                "nchw,yih,xjw,bcij->nbyx", pooled, rows, columns, self._nonzero, optimize=True
            )
        else:
            events = pooled.reshape(len(pooled), -1) @ self._nonzero.T
        return events.reshape(*leading, -1)

    @cached_property
    def _nonzero(self) -> np.ndarray:
        """For each part of the channels, how many of them have a weight at each input and tap."""
        parts = np.split(self.synapses.weight, self.blocks.edges(0)[1:-1])
        return np.array([np.count_nonzero(part, axis=0) for part in parts], np.float64)

    def _seen_through_kernel(self, axis: int) -> np.ndarray:
        """``[part, kernel offset, pooled pixel]``: whether one of the part's outputs joins them."""
        synapses, edges = self.synapses, self.blocks.edges(axis)[:, None, None]
        padded = np.arange(synapses.pooled_shape[axis]) + synapses.padding[axis - 1]
        offsets = np.arange(synapses.weight.shape[axis + 1])[:, None]
        output, rest = np.divmod(padded - offsets, synapses.stride[axis - 1])
        return ((rest == 0) & (edges[:-1] <= output) & (output < edges[1:])).astype(np.float64)

    def _taps(self, axis: int) -> np.ndarray:
        synapses, window = self.synapses, self.synapses.pool[axis - 1]
        pooled = np.arange(self.source_shape[axis]) // window
        kept = pooled < self.source_shape[axis] // window
        if not synapses.is_conv:
            return np.outer(self.blocks.sizes(axis), kept)
        # Output o sees pooled pixel p if 0 <= p + padding - o * stride < kernel.
        padded, stride = pooled + synapses.padding[axis - 1], synapses.stride[axis - 1]
        first = (padded - synapses.weight.shape[axis + 1]) // stride + 1
        stop = padded // stride + 1
        edges = self.blocks.edges(axis)[:, None]
        return (np.minimum(stop, edges[1:]) - np.maximum(first, edges[:-1])).clip(0) * kept
