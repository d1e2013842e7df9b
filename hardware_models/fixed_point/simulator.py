"""An event-driven simulator of fixed-point networks that shares no step with PyTorch or Lava."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.fixed_point.kernels import continue_group, run_group
from hardware_models.fixed_point.lanes import LANES
from hardware_models.fixed_point.neuron_updates import Widths
from hardware_models.fixed_point.packing import memory_shape, pack_group
from hardware_models.formats import UNBOUNDED_LIMIT, FixedPoint
from hardware_models.network import INPUT, Group, Network, Population, Source
from hardware_models.synapses import Shape

CHUNK_SPIKES = 2**22  # in the widest population, so that the next one finds them in the cache
MIN_CHUNK_SAMPLES = 16


class _PackedNetwork:
    """A network as the kernels read it.

    Args:
        bounded: Wrap and saturate as the chip does. Without, the outputs are those that the
            network would give if nothing overflowed.
    """

    def __init__(self, network: Network, formats: FixedPoint, *, bounded: bool = True) -> None:
        self.network = network
        limit = formats.state_limit if bounded else UNBOUNDED_LIMIT
        self._voltage_type = np.int32 if bounded else np.int64
        self._widths = Widths(formats.decay_bits, formats.input_shift, limit)
        self._offsets: dict[Source, int] = {INPUT: 0}
        start = 0
        for population in network.step_order:
            self._offsets[population.name] = start
            start += population.size
        self._packed = [
            pack_group(network, group, self._offsets, limit, bounded) for group in network.schedule
        ]
        self._largest_sums = {each: each.synapses.largest_sum() for each in network.projections}
        self._most_spikes = {each.name: each.neurons.most_spikes for each in network.populations}

    def _output_type(self, population: Population) -> type:
        return np.uint8 if population.neurons.spiking else self._voltage_type

    def _by_sample(self, inputs: np.ndarray) -> np.ndarray:
        """int16 ``(batch, steps, inputs)``, channels last."""
        steps, batch = inputs.shape[:2]
        shaped = inputs.swapaxes(0, 1).reshape(batch, steps, *memory_shape(self.network, INPUT))
        sources = np.require(np.moveaxis(shaped, 2, -1), np.int16, ["C", "W"])
        return sources.reshape(batch, steps, -1)

    def _no_drive(self, group: Group, largest_input: int) -> np.ndarray:
        """Zeros of the type to sum in. 32 bits are twice as fast, where they cannot overflow."""
        largest_drive = 0
        for population in group.populations:
            bound = 0
            for projection in self.network.into(population.name):
                source = projection.source
                most = largest_input if source is INPUT else self._most_spikes[source]
                bound += self._largest_sums[projection] * most
            largest_drive = max(largest_drive, bound)
        size = sum(population.size for population in group.populations)
        return np.zeros(size + LANES, np.int32 if largest_drive < 2**31 else np.int64)

    def _by_population(
        self, group: Group, spikes: np.ndarray, voltages: np.ndarray
    ) -> Iterator[tuple[Population, np.ndarray, np.ndarray]]:
        """Views, time first, of the network's spikes and of the group's voltages."""
        for population in group.populations:
            start = self._offsets[population.name]
            yield (
                population,
                _time_first(spikes, start, population.shape),
                _time_first(voltages, start - self._offsets[group.names[0]], population.shape),
            )

    def _check(self, inputs: np.ndarray, n_steps: int) -> None:
        """The compiled loops check no bounds, so every size is checked here."""
        if inputs.ndim < 3 or len(inputs) not in (1, n_steps) or n_steps < 1:
            raise TsslError(
                f"The input, {inputs.shape}, is not (steps, batch, ...) with 1 or {n_steps} steps."
            )
        if math.prod(inputs.shape[2:]) != math.prod(self.network.input_shape):
            raise TsslError(
                f"The network takes {self.network.input_shape}, but {inputs.shape[2:]} arrives."
            )


class NativeSimulator(_PackedNetwork):
    """A :class:`Simulator` that runs samples in parallel on Numba's threads."""

    def run(self, inputs: np.ndarray, n_steps: int, *, all_layers: bool) -> dict[str, np.ndarray]:
        self._check(inputs, n_steps)
        network, batch = self.network, inputs.shape[1]
        outputs: dict[str, np.ndarray] = {
            each.name: np.empty((n_steps, batch, *each.shape), self._output_type(each))
            for each in (network.populations if all_layers else [network.output])
        }
        readouts = [name for name in outputs if not network[name].neurons.spiking]
        widest = max(population.size for population in network.populations)
        chunk = max(CHUNK_SPIKES // (widest * n_steps), MIN_CHUNK_SAMPLES)
        for start in range(0, batch, chunk):
            samples = slice(start, start + chunk)
            for population, spikes, voltages in self._run(inputs[:, samples], n_steps, readouts):
                if population.name in outputs:
                    is_spiking = population.neurons.spiking
                    outputs[population.name][:, samples] = spikes if is_spiking else voltages
        return outputs

    def probe(self, inputs: np.ndarray, n_steps: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each population, its spikes and its voltages after the reset."""
        self._check(inputs, n_steps)
        names = [population.name for population in self.network.populations]
        results = self._run(inputs, n_steps, names)
        return {each.name: (spikes, voltages) for each, spikes, voltages in results}

    def _run(
        self, inputs: np.ndarray, n_steps: int, probed: Collection[str]
    ) -> Iterator[tuple[Population, np.ndarray, np.ndarray]]:
        network, batch, sources = self.network, inputs.shape[1], self._by_sample(inputs)
        largest_input = _largest(sources)
        spikes = np.empty((batch, n_steps, network.size), np.int16)
        for group, packed in zip(network.schedule, self._packed, strict=True):
            no_drive = self._no_drive(group, largest_input)
            recorded_steps = n_steps if any(name in probed for name in group.names) else 0
            voltages = np.empty((batch, recorded_steps, packed.size), np.int64)
            run_group(packed, self._widths, no_drive, sources, spikes, voltages)
            yield from self._by_population(group, spikes, voltages)


class NativeStream(_PackedNetwork):
    """A :class:`StreamSimulator` for a batch of one."""

    def __init__(self, network: Network, formats: FixedPoint, *, bounded: bool = True) -> None:
        super().__init__(network, formats, bounded=bounded)
        self._states = [np.zeros((3, packed.size), np.int64) for packed in self._packed]
        self._longest_delay = max(each.delay_steps for each in network.projections)
        # The last steps, from which delayed spikes are still to arrive.
        self._past_inputs = np.zeros((0, math.prod(network.input_shape)), np.int16)
        self._past_spikes = np.zeros((0, network.size), np.int16)

    def feed(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        self._check(inputs, len(inputs))
        network, past = self.network, len(self._past_inputs)
        (arriving,) = self._by_sample(inputs)
        sources = np.concatenate([self._past_inputs, arriving])
        spikes = np.concatenate(
            [self._past_spikes, np.empty((len(inputs), network.size), np.int16)]
        )
        largest_input = _largest(sources)
        outputs: dict[str, np.ndarray] = {}
        for group, packed, state in zip(network.schedule, self._packed, self._states, strict=True):
            no_drive = self._no_drive(group, largest_input)
            voltages = np.empty((len(spikes), packed.size), np.int64)
            continue_group(packed, self._widths, no_drive, sources, spikes, voltages, state, past)
            for each, fired, voltage in self._by_population(group, spikes[None], voltages[None]):
                output = fired if each.neurons.spiking else voltage
                outputs[each.name] = output[past:].astype(self._output_type(each))
        first_kept = max(len(spikes) - self._longest_delay, 0)
        self._past_inputs, self._past_spikes = sources[first_kept:], spikes[first_kept:]
        return {each.name: outputs[each.name] for each in network.populations}


def _largest(inputs: np.ndarray) -> int:
    return max(int(inputs.max()), -int(inputs.min()))


def _time_first(values: np.ndarray, start: int, shape: Shape) -> np.ndarray:
    """A view of one population's part of ``(batch, steps, neurons)``."""
    own = values[:, :, start : start + math.prod(shape)]
    return np.moveaxis(own.reshape(*own.shape[:2], *shape[1:], shape[0]), -1, 2).swapaxes(0, 1)
