"""What a :class:`Scheme` does to a float network before any rounding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hardware_models.network import Network, Population, Projection
from hardware_models.neurons import VOLTAGES
from hardware_models.quantized import Scheme


def prepare(network: Network, scheme: Scheme) -> Network:
    if scheme.steady_state_bias:
        network = with_steady_state_biases(network)
    network = with_channel_gains(network, scheme.channel_gains)
    return _with_bias_corrections(network, scheme.bias_corrections)


def with_steady_state_biases(network: Network) -> Network:
    """Each bias in a synaptic current as the voltage bias that it settles to."""

    def settled(population: Population) -> Population:
        neurons = population.neurons
        if not np.any(neurons.current_bias):
            return population
        if np.max(neurons.current_keep) >= 1:
            raise population.refusal(
                "it adds a bias to a current that never decays, so the bias has no steady state. "
                "Export with --target lava."
            )
        steady = np.float32(neurons.current_bias) / np.float32(1 - neurons.current_keep)
        bias: Any = steady + np.float32(neurons.bias)
        return replace(population, neurons=replace(neurons, bias=bias, current_bias=0))

    return replace(network, populations=tuple(map(settled, network.populations)))


def _with_bias_corrections(network: Network, corrections: Mapping[str, Sequence[float]]) -> Network:
    def corrected(population: Population) -> Population:
        if population.name not in corrections:
            return population
        neurons = population.neurons
        place = "current_bias" if np.any(neurons.current_bias) else "bias"
        added = _by_channel(corrections[population.name], len(population.shape))
        changes: dict[str, Any] = {place: np.float32(getattr(neurons, place)) + added}
        return replace(population, neurons=replace(neurons, **changes))

    return replace(network, populations=tuple(map(corrected, network.populations)))


def with_channel_gains(network: Network, gains: Mapping[str, Sequence[float]]) -> Network:
    """Each named population with its voltages in another unit for each channel."""

    def scaled_neurons(population: Population) -> Population:
        if population.name not in gains:
            return population
        gain = _by_channel(gains[population.name], len(population.shape)).astype(float)
        values = population.neurons.parameters()
        changes: dict[str, Any] = {name: values[name] * gain for name in VOLTAGES if name in values}
        return replace(population, neurons=replace(population.neurons, **changes))

    def scaled_weights(projection: Projection) -> Projection:
        if projection.target not in gains:
            return projection
        synapses = projection.synapses
        weight = synapses.weight * _by_channel(gains[projection.target], synapses.weight.ndim)
        return replace(projection, synapses=synapses.with_weight(weight))

    populations = tuple(map(scaled_neurons, network.populations))
    projections = tuple(map(scaled_weights, network.projections))
    return Network(network.input_shape, populations, projections)


def _by_channel(values: Sequence[float], axes: int) -> np.ndarray:
    """One value for each channel, shaped to broadcast along the first of so many axes."""
    return np.array(values, np.float32).reshape(-1, *[1] * (axes - 1))
