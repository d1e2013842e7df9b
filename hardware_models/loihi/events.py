"""Counts what each Loihi core does at each step of the chip.

The input of step ``t`` is sent at chip step ``t``. A population updates on it, and sends, later by
its lag. Synapses are read in the step in which a spike is sent, whatever their delay.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hardware_models.costs.chip import Counts
from hardware_models.costs.ledger import Events, overlap
from hardware_models.costs.neurobench import Workload
from hardware_models.fixed_point.simulator import NativeSimulator
from hardware_models.loihi.blocks import Blocks, Reach
from hardware_models.loihi.formats import LOIHI
from hardware_models.loihi.placement import LoihiPlacement
from hardware_models.loihi.timing import pad_with_silence, pipeline_lags, reset_interval
from hardware_models.network import INPUT, Source
from hardware_models.quantized import Quantized
from hardware_models.synapses import Synapses

INPUT_TILE = np.zeros((1, 2), np.int64)
STATE_BYTES = 2 * LOIHI.state_bits // 8  # current and voltage
BIAS_BYTES = (LOIHI.bias_bits + LOIHI.bias_exponent_bits) // 8


@dataclass(frozen=True)
class _Cores:
    """Where the input or a population lies. ``span`` gives its columns in the counts."""

    blocks: Blocks
    tiles: np.ndarray
    span: slice


class _Route:
    """One connection between placed populations."""

    def __init__(
        self, synapses: Synapses, source: _Cores, target: _Cores, skips_zeros: bool
    ) -> None:
        self.source, self.target, self.skips_zeros = source, target, skips_zeros
        self.reach = Reach(synapses, target.blocks)
        self.spike_costs = {
            "message_out": self.reach.targets,
            "hop_x": self._hops(0),
            "hop_y": self._hops(1),
        }

    def _hops(self, axis: int) -> np.ndarray:
        """For each source neuron, the hops along one axis that all its messages take."""
        starts, start_of_block = np.unique(self.source.tiles[:, axis], return_inverse=True)
        by_pixel = np.stack(
            [self.reach.over_targets(abs(self.target.tiles[:, axis] - start)) for start in starts]
        )
        blocks = self.source.blocks.block_of_neuron
        return by_pixel[start_of_block[blocks], np.arange(len(blocks)) % by_pixel.shape[1]]

    def count(self, fired: np.ndarray, steps: slice, counts: Counts) -> None:
        messages, events = self.reach.arrivals(fired)
        if self.skips_zeros:
            events = self.reach.nonzero_events(fired)
        counts["message_in"][steps, :, self.target.span] += messages
        counts[self.reach.event][steps, :, self.target.span] += events
        for operation, per_spike in self.spike_costs.items():
            by_core = self.source.blocks.total(fired * per_spike)
            counts[operation][steps, :, self.source.span] += by_core


class EventCounter:
    """Runs batches bit-exactly, and counts their events on a placement."""

    def __init__(self, quantized: Quantized, placement: LoihiPlacement, n_steps: int) -> None:
        network = self.network = quantized.network
        self.n_steps, self.lags = n_steps, pipeline_lags(network)
        self.interval = reset_interval(quantized.scheme, n_steps)
        self.workload = Workload(network, _footprint_bytes(quantized))
        self._simulator = NativeSimulator(network, LOIHI)
        whole_input = Blocks((math.prod(network.input_shape), 1, 1), (1, 1, 1))
        self._cores: dict[Source, _Cores] = {
            INPUT: _Cores(whole_input, INPUT_TILE, slice(-1, None))
        }
        for blocks, layer, span in zip(
            placement.blocks, placement.layers, placement.spans, strict=True
        ):
            self._cores[layer.name] = _Cores(blocks, layer.tiles, span)
        self._routes: list[tuple[Source, _Route]] = []
        for projection in network.projections:
            source, target = self._cores[projection.source], self._cores[projection.target]
            route = _Route(projection.synapses, source, target, placement.chip.skips_zero_weights)
            self._routes.append((projection.source, route))
        by_layer = [blocks.neurons for blocks in placement.blocks]
        self._neurons = np.concatenate([*by_layer, [0]])  # the input's port has none

    def count(self, inputs: np.ndarray) -> Events:
        """The events of a batch, which is also added to ``workload``."""
        interval, batch, lag = self.interval, inputs.shape[1], max(self.lags.values())
        if interval > self.n_steps:
            inputs = pad_with_silence(inputs, self.n_steps, interval)
        shape = (interval + lag, batch, len(self._neurons))
        counts: Counts = defaultdict(lambda: np.zeros(shape))
        waiting = np.zeros(shape)
        sent: dict[Source, np.ndarray] = {INPUT: inputs.reshape(len(inputs), batch, -1)}
        for name, (spikes, voltages) in self._simulator.probe(inputs, interval).items():
            own, steps = self._cores[name], self._steps_of(name)
            sent[name] = spikes.reshape(interval, batch, -1)
            fired = sent[name] != 0
            charged = (voltages != 0).reshape(interval, batch, -1)
            active = fired | charged
            active[1:] |= charged[:-1]
            counts["spike"][steps, :, own.span] = own.blocks.total(fired)
            counts["active_update"][steps, :, own.span] = own.blocks.total(active)
            waiting[steps.stop :, :, own.span] = own.blocks.total(charged[-1])
        for source, route in self._routes:
            route.count(sent[source] != 0, self._steps_of(source), counts)
        sent[INPUT] = np.broadcast_to(sent[INPUT], (interval, *sent[INPUT].shape[1:]))
        self.workload.add({source: x[: self.n_steps] for source, x in sent.items()})
        streamed = overlap(counts, interval)
        # Alone, a population that is done keeps its charge until the last one is.
        counts["active_update"] += waiting
        # The answer does not wait for the padding.
        alone = {operation: values[: self.n_steps + lag] for operation, values in counts.items()}
        for each in (alone, streamed):
            each["neuron_update"] = np.broadcast_to(self._neurons, each["spike"].shape)
        return Events(alone, streamed, fill_steps=self.lags[self.network.output.name])

    def _steps_of(self, source: Source) -> slice:
        return slice(self.lags[source], self.lags[source] + self.interval)


def _footprint_bytes(quantized: Quantized) -> int:
    network, total = quantized.network, 0
    for population in network.populations:
        neurons = population.neurons
        weights = sum(each.synapses.weight.size for each in network.into(population.name))
        biases = [bias for bias in (neurons.bias, neurons.current_bias) if np.any(bias)]
        total += math.ceil(weights * quantized.scheme.weight_bits / 8)
        total += population.size * (STATE_BYTES + BIAS_BYTES * len(biases))
    return total
