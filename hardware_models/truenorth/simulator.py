"""Runs configured cores tick by tick. It knows crossbars, axons and routes, and no layers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hardware_models.errors import TsslError
from hardware_models.truenorth import kernels
from hardware_models.truenorth.cores import Cores

CHUNK_SAMPLES = 128  # keeps the active axons of a core close to the first-level cache


@dataclass(frozen=True)
class Tick:
    """The chip after one tick. Samples run along the last axis, and the next tick overwrites all.

    Attributes:
        axons: ``(cores * axons, samples)``: the axons that were active.
        potentials, fired: ``(neurons, samples)``.
        outputs: ``(output lines, samples)``.
    """

    axons: np.ndarray
    potentials: np.ndarray
    fired: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class Events:
    """What each core did in each tick, as int64 counts of ``(ticks, samples, cores)``.

    Attributes:
        synaptic_events: Pairs of an active axon and a neuron that is connected to it.
        spikes: Fired by the core's neurons, every copy counted.
        hops: Steps over the mesh that those spikes took. The host's input takes none.
    """

    synaptic_events: np.ndarray
    spikes: np.ndarray
    hops: np.ndarray


class Simulator:
    """Each sample starts with the neurons' initial potentials and no spike in flight.

    Inputs are ``(steps, samples, input lines)``, non-zero for a spike. Step t is integrated in
    tick t, and the input is silent after its last step.
    """

    def __init__(self, cores: Cores) -> None:
        self.cores = cores
        self._inputs = np.ascontiguousarray(cores.inputs, np.int32)
        self._dendrites = kernels.list_dendrites(
            np.ascontiguousarray(cores.crossbar, bool),
            cores.neurons.core,
            np.ascontiguousarray(cores.axon_types, np.int32),
            np.ascontiguousarray(cores.weights, np.int32),
        )

    def ticks(self, inputs: np.ndarray, n_ticks: int) -> Iterator[Tick]:
        cores, neurons, profile = self.cores, self.cores.neurons, self.cores.profile
        if inputs.ndim != 3 or inputs.shape[2] != cores.n_inputs:
            raise TsslError(
                f"The cores take (steps, samples, {cores.n_inputs}) spikes, not {inputs.shape}."
            )
        samples = inputs.shape[1]
        lines = np.ascontiguousarray((inputs != 0).swapaxes(1, 2), np.uint8)
        ring = int(neurons.delay_ticks.max(initial=1)) + 1
        scheduled = np.zeros((ring, len(cores) * profile.axons, samples), np.uint8)
        potentials = neurons.initial_potential[:, None].repeat(samples, axis=1)
        fired = np.zeros(potentials.shape, np.uint8)
        outputs = np.zeros((cores.n_outputs, samples), np.uint8)
        for tick in range(n_ticks):
            active = scheduled[tick % ring]
            if tick < len(lines):
                kernels.inject(lines[tick], self._inputs, profile.axons, active)
            kernels.update_neurons(
                active, self._dendrites, neurons, profile.potential_range, potentials, fired
            )
            kernels.route(fired, neurons, profile.axons, tick, scheduled, outputs)
            yield Tick(active, potentials, fired, outputs)
            active[:] = outputs[:] = 0

    def run(
        self, inputs: np.ndarray, n_ticks: int, watched: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output bus and the ``watched`` neurons' spikes, as uint8 ``(ticks, samples, n)``."""
        watched = np.zeros(0, np.intp) if watched is None else watched
        outputs = np.empty((n_ticks, inputs.shape[1], self.cores.n_outputs), np.uint8)
        spikes = np.empty((n_ticks, inputs.shape[1], len(watched)), np.uint8)
        for chunk in _chunks(inputs):
            for number, tick in enumerate(self.ticks(inputs[:, chunk], n_ticks)):
                outputs[number, chunk] = tick.outputs.T
                spikes[number, chunk] = tick.fired[watched].T
        return outputs, spikes

    def count_events(self, inputs: np.ndarray, n_ticks: int) -> Events:
        cores, home = self.cores, self.cores.neurons.core
        listeners = np.bincount(self._dendrites.axons, minlength=cores.axon_types.size)
        by_axon = _sum_by_core(np.arange(len(listeners)) // cores.profile.axons, listeners, cores)
        by_neuron = _sum_by_core(home, np.ones(len(home)), cores)
        by_distance = _sum_by_core(home, np.abs(cores.offsets()).sum(axis=1), cores)
        events = Events(*np.zeros((3, n_ticks, inputs.shape[1], len(cores)), np.int64))
        for chunk in _chunks(inputs):
            for number, tick in enumerate(self.ticks(inputs[:, chunk], n_ticks)):
                events.synaptic_events[number, chunk] = (by_axon @ tick.axons).T
                events.spikes[number, chunk] = (by_neuron @ tick.fired).T
                events.hops[number, chunk] = (by_distance @ tick.fired).T
        return events


def _sum_by_core(core: np.ndarray, factor: np.ndarray, cores: Cores) -> sparse.csr_matrix:
    """The matrix that adds up ``factor`` times the rows that belong to each core."""
    entries = (factor.astype(np.int32), (core, np.arange(len(core))))
    return sparse.csr_matrix(entries, shape=(len(cores), len(core)))


def _chunks(inputs: np.ndarray) -> list[slice]:
    return [slice(at, at + CHUNK_SAMPLES) for at in range(0, inputs.shape[1], CHUNK_SAMPLES)]
