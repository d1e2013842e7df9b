"""Cuts one layer into cores.

A neuron can send to a single axon, so it gets one copy for each axon that needs its spikes. An
axon has a single type, so a source gets one axon on a core to excite and another to inhibit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from hardware_models.errors import TsslError
from hardware_models.network import Population
from hardware_models.synapses import Synapses
from hardware_models.truenorth.profile import Profile

SIGNS = 2  # the axon types in use: 0 excites and 1 inhibits


@dataclass
class PackedCore:
    """What one core holds of a layer.

    Attributes:
        neurons: Which of the layer's neurons is in each slot.
        axons: Sorted; ``SIGNS * source + type`` for each axon.
    """

    neurons: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    axons: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))


def axon_needs(layer: Population, synapses: Synapses) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Which axons each neuron listens to, and its weight for each of the two types."""
    matrix = synapses.matrix().tocoo()
    matrix.eliminate_zeros()
    kind = (matrix.data < 0).astype(np.intp)
    weights = np.zeros((matrix.shape[0], SIGNS), np.int32)
    weights[matrix.row, kind] = matrix.data
    mixed = matrix.row[weights[matrix.row, kind] != matrix.data]
    if len(mixed):
        raise TsslError(
            f"Layer '{layer.name}': neuron {mixed[0]} has several weights of one sign, and the "
            "compiler gives it one of each. Train the model with --target truenorth."
        )
    entries = (np.ones(matrix.nnz, bool), (matrix.row, SIGNS * matrix.col + kind))
    return sparse.csr_matrix(entries, (matrix.shape[0], SIGNS * matrix.shape[1])), weights


def pack(
    layer: Population,
    groups: int,
    needs: sparse.csr_matrix,
    copies: np.ndarray,
    profile: Profile,
    *,
    fed_by_host: bool,
) -> list[PackedCore]:
    """Fill one core after another with the neurons that share their sources.

    Spreading such neurons over two cores costs a second copy of each source, so it is avoided,
    unless the sources are the host's input, whose copies are free.
    """
    cores = [PackedCore()]
    for siblings in _siblings(layer, groups):
        waiting = siblings.repeat(copies[siblings])
        axons = np.unique(needs[siblings].indices)
        if len(axons) > profile.axons:
            raise TsslError(
                f"Layer '{layer.name}': a group of neurons needs {len(axons):,} axons, and a core "
                f"has {profile.axons}. Train the model with --target truenorth."
            )
        last = cores[-1]
        would_split = not fed_by_host and len(last.neurons) + len(waiting) > profile.neurons
        lacks_axons = len(np.union1d(last.axons, axons)) > profile.axons
        if len(last.neurons) and (would_split or lacks_axons):
            cores.append(PackedCore())
        while len(waiting):
            if len(cores[-1].neurons) == profile.neurons:
                cores.append(PackedCore())
            core = cores[-1]
            taken, waiting = np.split(waiting, [profile.neurons - len(core.neurons)])
            core.neurons = np.concatenate([core.neurons, taken])
            core.axons = np.union1d(core.axons, needs[np.unique(taken)].indices)
        if len(cores) > profile.cores:
            break  # the caller refuses; going on could take very long
    return cores


def _siblings(layer: Population, groups: int) -> Iterator[np.ndarray]:
    """The neurons of one group at one position."""
    numbers = np.arange(layer.size).reshape(layer.shape[0], -1)
    for group in range(groups):
        yield from numbers[group::groups].T
