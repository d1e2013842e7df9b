"""The compiled loops of the TrueNorth simulator.

The last axis of every state array runs over samples, so that one vector instruction serves many.
Indices in inner loops are unsigned: Numba's check for negative ones would stop vectorization.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from hardware_models.truenorth.cores import OUTPUT_BUS, Neurons, Reset

MAX_RUN = 255  # the active axons of a run are counted in one byte
BLOCK_NEURONS = 256
NORMAL, LINEAR = Reset.NORMAL.value, Reset.LINEAR.value


class Dendrites(NamedTuple):
    """The set bits of the crossbars, as runs of one neuron's axons that share a weight.

    Attributes:
        first_run: By neuron, with one more entry at the end.
        first_axon: By run, likewise.
        weight: By run.
        axons: Numbered across the chip.
    """

    first_run: np.ndarray
    first_axon: np.ndarray
    weight: np.ndarray
    axons: np.ndarray


@njit(cache=True)
def list_dendrites(
    crossbar: np.ndarray, core: np.ndarray, axon_types: np.ndarray, weights: np.ndarray
) -> Dendrites:
    count, width = crossbar.shape
    most_runs = count * (weights.shape[1] + width // MAX_RUN)
    first_run = np.zeros(count + 1, np.uint32)
    first_axon = np.zeros(most_runs + 1, np.uint32)
    weight = np.zeros(most_runs, np.int32)
    axons = np.zeros(np.count_nonzero(crossbar), np.uint32)
    runs = listed = 0
    for neuron in range(count):
        for kind in range(weights.shape[1]):
            length = 0
            for axon in range(width):
                if crossbar[neuron, axon] and axon_types[core[neuron], axon] == kind:
                    if length % MAX_RUN == 0:
                        weight[runs] = weights[neuron, kind]
                        runs += 1
                    axons[listed] = core[neuron] * width + axon
                    listed += 1
                    length += 1
                    first_axon[runs] = listed
        first_run[neuron + 1] = runs
    return Dendrites(first_run, first_axon, weight, axons)


@njit(cache=True, parallel=True)
def update_neurons(
    active: np.ndarray,
    dendrites: Dendrites,
    neurons: Neurons,
    potential_range: tuple[int, int],
    potential: np.ndarray,
    fired: np.ndarray,
) -> None:
    """One tick of every neuron, given the ``active`` axons. The equations are in ``Neurons``."""
    count, samples = potential.shape
    for block in prange((count + BLOCK_NEURONS - 1) // BLOCK_NEURONS):
        hits = np.empty(samples, np.uint8)
        for neuron in range(block * BLOCK_NEURONS, min((block + 1) * BLOCK_NEURONS, count)):
            for run in range(dendrites.first_run[neuron], dendrites.first_run[neuron + 1]):
                axons = dendrites.axons[dendrites.first_axon[run] : dendrites.first_axon[run + 1]]
                _integrate(active, axons, dendrites.weight[run], hits, potential[neuron])
            _leak_and_fire(neurons, neuron, potential_range, potential[neuron], fired[neuron])


@njit(inline="always")
def _integrate(
    active: np.ndarray, axons: np.ndarray, weight: int, hits: np.ndarray, potential: np.ndarray
) -> None:
    samples = np.uint64(len(hits))
    hits[:] = 0
    whole = len(axons) - len(axons) % 4
    for i in range(0, whole, 4):
        a, b, c, d = axons[i], axons[i + 1], axons[i + 2], axons[i + 3]
        for s in range(samples):
            hits[s] += active[a, s] + active[b, s] + active[c, s] + active[d, s]
    for i in range(whole, len(axons)):
        a = axons[i]
        for s in range(samples):
            hits[s] += active[a, s]
    for s in range(samples):
        potential[s] += weight * hits[s]


@njit(inline="always")
def _leak_and_fire(
    neurons: Neurons,
    neuron: int,
    potential_range: tuple[int, int],
    potential: np.ndarray,
    fired: np.ndarray,
) -> None:
    lowest, highest = np.int32(potential_range[0]), np.int32(potential_range[1])
    threshold, floor = neurons.threshold[neuron], -neurons.negative_threshold[neuron]
    leak, reverses = neurons.leak[neuron], neurons.leak_reversal[neuron]
    leak_at_zero, leak_below = (
        np.int32(0 if reverses else leak),
        np.int32(leak - 2 * leak * reverses),
    )

    # Every reset is V = V * keep + add, which leaves the loop below free of branches.
    keep_above, add_above, keep_below, add_below = 1, 0, 1, 0
    if neurons.reset[neuron] == NORMAL:
        keep_above, add_above = 0, neurons.reset_potential[neuron]
        keep_below, add_below = 0, -add_above
    elif neurons.reset[neuron] == LINEAR:
        add_above, add_below = -threshold, -floor
    if neurons.saturates[neuron]:
        keep_below, add_below = 0, floor

    for s in range(np.uint64(len(potential))):
        v = potential[s]
        v = np.int32(v + (leak if v > 0 else leak_below if v < 0 else leak_at_zero))
        v = min(max(v, lowest), highest)
        above, below = np.int32(v * keep_above + add_above), np.int32(v * keep_below + add_below)
        fired[s] = v >= threshold
        potential[s] = above if v >= threshold else below if v < floor else v


@njit(cache=True)
def route(
    fired: np.ndarray,
    neurons: Neurons,
    axons_per_core: int,
    tick: int,
    scheduled: np.ndarray,
    bus: np.ndarray,
) -> None:
    """Send each spike to the ring of ``scheduled`` ticks, or to the bus. Spikes that meet merge."""
    for neuron in range(len(fired)):
        core, axon = neurons.target_core[neuron], neurons.target_axon[neuron]
        if core == OUTPUT_BUS:
            target = bus[axon]
        else:
            due = (tick + neurons.delay_ticks[neuron]) % len(scheduled)
            target = scheduled[due, core * axons_per_core + axon]
        spikes = fired[neuron]
        for s in range(np.uint64(len(target))):
            target[s] |= spikes[s]


@njit(cache=True)
def inject(lines: np.ndarray, inputs: np.ndarray, axons_per_core: int, active: np.ndarray) -> None:
    """Copy the host's input ``lines`` to their axons."""
    for row in range(len(inputs)):
        spikes, target = (
            lines[inputs[row, 0]],
            active[inputs[row, 1] * axons_per_core + inputs[row, 2]],
        )
        for s in range(np.uint64(len(target))):
            target[s] |= spikes[s]
