"""Synapses arranged by their source, so that an event adds a few unbroken runs of weights.

Activity is kept as row, column, channel. The neurons that one source reaches in one output row
are then neighbours in memory, and so are the weights that lead to them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hardware_models.fixed_point.lanes import LANES
from hardware_models.synapses import Shape, Synapses

Run = tuple[int, int, int]  # first neuron, first weight, length
Tap = tuple[int, int]  # output position, kernel offset


class Fanout(NamedTuple):
    """One projection's weights, listed by site, which is a pixel of the pooled source.

    A dense matrix is the case of one site, with a channel for each source.

    Attributes:
        weights: int16, with spare lanes at the end.
        row_length: How far the weights of a source channel lie after those of the one before.
        runs: Rows of first neuron, first weight and length, which is at most ``LANES``.
        site_runs: The runs of pooled pixel ``i`` are ``site_runs[i]:site_runs[i + 1]``.
        window: How far each source of a pooling window lies from the window's first.
        corners: ``(sites, channels)``: the first source of each window.
    """

    weights: np.ndarray
    row_length: int
    runs: np.ndarray
    site_runs: np.ndarray
    window: np.ndarray
    corners: np.ndarray


def channels_last_order(shape: Shape) -> np.ndarray:
    """For each place in channels-last memory, the index as channel, row, column."""
    return np.moveaxis(np.arange(math.prod(shape)).reshape(shape), 0, -1).ravel()


def arrange(synapses: Synapses, source_shape: Shape, neuron_shape: Shape) -> Fanout:
    """The two shapes say which channels-last order the sources and the neurons are in."""
    places: np.ndarray = np.arange(math.prod(source_shape), dtype=np.uint32)
    window, corners = places[:1], places
    if synapses.is_spatial:
        (channels, rows, columns), (down, across) = synapses.input_shape, synapses.pool
        places = places.reshape(rows, columns, channels)
        window = places[:down, :across, 0]
        corners = places[: rows - down + 1 : down, : columns - across + 1 : across]
        source_shape = synapses.pooled_shape
    if synapses.is_conv:
        weights, sites = _kernel_runs(synapses)
    else:
        by_neuron = synapses.weight.astype(np.int16)[channels_last_order(neuron_shape)]
        weights, sites = _matrix_runs(by_neuron.T[channels_last_order(source_shape)])
    return Fanout(
        np.pad(weights.astype(np.int16).ravel(), (0, LANES)),
        weights.shape[1],
        np.array([run for site in sites for run in site], dtype=np.uint32).reshape(-1, 3),
        np.cumsum([0, *map(len, sites)], dtype=np.uint32),
        window.flatten(),
        corners.flatten().reshape(len(sites), -1),
    )


def _matrix_runs(by_source: np.ndarray) -> tuple[np.ndarray, list[list[Run]]]:
    """The matrix in strips of ``LANES`` neurons, so that each run reads one stretch of memory."""
    sources, neurons = by_source.shape
    padded = np.pad(by_source, ((0, 0), (0, -neurons % LANES)))
    strips = padded.reshape(sources, -1, LANES).swapaxes(0, 1)
    runs = [(first, first * sources, length) for first, _, length in _cut(0, 0, neurons)]
    return strips.reshape(-1, LANES), [runs]


def _cut(neuron: int, weight: int, length: int) -> list[Run]:
    """A stretch of any length as runs of at most ``LANES``."""
    return [(neuron + i, weight + i, min(length - i, LANES)) for i in range(0, length, LANES)]


def _kernel_runs(synapses: Synapses) -> tuple[np.ndarray, list[list[Run]]]:
    channels, _, kernel_rows, kernel_columns = synapses.weight.shape
    output_columns = synapses.output_shape[2]
    # A source meets every stride-th kernel column, the last of them at its leftmost neuron.
    order = sorted(range(kernel_columns), key=lambda x: (x % synapses.stride[1], -x))
    weights = synapses.weight[..., order].transpose(1, 2, 3, 0)
    column_taps = _taps(synapses, 1, kernel_columns)

    def runs_of(down: list[Tap], across: list[Tap]) -> list[Run]:
        """One source pixel reaches a stretch of neighbouring neurons in each of some rows."""
        if not across:
            return []
        column, kernel_column = across[0]
        runs = []
        for row, kernel_row in down:
            first_neuron = (row * output_columns + column) * channels
            first_weight = (kernel_row * kernel_columns + order.index(kernel_column)) * channels
            runs += _cut(first_neuron, first_weight, len(across) * channels)
        return runs

    row_taps = _taps(synapses, 0, kernel_rows)
    sites = [runs_of(down, across) for down in row_taps for across in column_taps]
    return weights.reshape(len(weights), -1), sites


def _taps(synapses: Synapses, axis: int, kernel: int) -> list[list[Tap]]:
    """For each source position on an axis, the output positions it reaches and by which offset."""
    taps: list[list[Tap]] = [[] for _ in range(synapses.pooled_shape[1 + axis])]
    for output, offset in np.ndindex(synapses.output_shape[1 + axis], kernel):
        source = output * synapses.stride[axis] - synapses.padding[axis] + offset
        if 0 <= source < len(taps):
            taps[source].append((output, offset))
    return taps
