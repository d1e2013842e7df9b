"""Lays a group of populations out in the flat arrays that the kernels read."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from hardware_models.fixed_point.fanout import arrange, channels_last_order
from hardware_models.fixed_point.kernels import POPULATION, PROJECTION, PackedGroup
from hardware_models.fixed_point.neuron_updates import ANY, BY_NEURON, COMMON, PARAMETERS
from hardware_models.network import INPUT, Group, Network, Population, Projection, Source
from hardware_models.neurons import Neurons
from hardware_models.synapses import Shape


def memory_shape(network: Network, source: Source) -> Shape:
    """The shape in whose channels-last order a source is kept. A flat input needs no reordering."""
    shape = network.shape_of(source)
    if source is INPUT and not any(each.synapses.is_spatial for each in network.out_of(INPUT)):
        return (math.prod(shape),)
    return shape


def pack_group(
    network: Network, group: Group, offsets: Mapping[Source, int], limit: int, bounded: bool
) -> PackedGroup:
    """``offsets`` says where each source starts. Unless ``bounded``, no readout is ever reset."""
    offset = offsets[group.names[0]]
    populations = []
    projections: list[Projection] = []
    for population in group.populations:
        start, first = offsets[population.name] - offset, len(projections)
        projections += network.into(population.name)
        update = _fastest_update(population.neurons)
        populations.append((start, start + population.size, first, len(projections), update))
    fanouts = [
        arrange(each.synapses, memory_shape(network, each.source), network[each.target].shape)
        for each in projections
    ]
    records = np.zeros(len(projections), PROJECTION)
    records["from_input"] = [each.source is INPUT for each in projections]
    records["source_start"] = [offsets[each.source] for each in projections]
    sizes = [math.prod(each.synapses.input_shape) for each in projections]
    records["source_stop"] = records["source_start"] + sizes
    records["delay_steps"] = [each.delay_steps for each in projections]
    records["sites"], records["channels"] = np.transpose([each.corners.shape for each in fanouts])
    records["row_length"] = [each.row_length for each in fanouts]
    records["window_size"] = [len(each.window) for each in fanouts]
    joined = {}
    for name in ("weights", "runs", "site_runs", "window", "corners"):
        parts = [getattr(each, name) for each in fanouts]
        if name == "corners":
            parts = [part.ravel() for part in parts]
        records[name] = np.cumsum([0, *map(len, parts[:-1])])
        joined[name] = np.concatenate(parts)
    return PackedGroup(
        offset,
        np.array(populations, POPULATION),
        records,
        np.hstack([_parameter_rows(each, limit, bounded) for each in group.populations]),
        widest_source=max(sizes),
        **joined,
    )


def _fastest_update(neurons: Neurons) -> int:
    if not neurons.features():
        return COMMON
    if neurons.most_spikes == 1 and not np.any(neurons.refractory_steps):
        return BY_NEURON
    return ANY


def _parameter_rows(population: Population, limit: int, bounded: bool) -> np.ndarray:
    neurons = population.neurons
    values = {
        "floor": -limit,
        **neurons.parameters(),
        "subtracts": neurons.reset_by is not None,
        "spike_spacing": neurons.spike_spacing,
    }
    if not bounded and not neurons.spiking:
        values["threshold"] = limit
    order = channels_last_order(population.shape)
    rows = [np.broadcast_to(values[name], population.shape).ravel()[order] for name in PARAMETERS]
    return np.array(rows, np.int64)
