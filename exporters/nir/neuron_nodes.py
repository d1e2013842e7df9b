"""Our neurons as NIR nodes: the opposite of :mod:`exporters.nir.neurons`."""

from __future__ import annotations

from typing import Any

import nir
import numpy as np

from hardware_models.neurons import Neurons, Parameter
from hardware_models.synapses import Shape

ENDLESS_STEPS = 2.0**60  # a time constant that float64 cannot tell from no leak at all


def neuron_node(neurons: Neurons, shape: Shape, dt_seconds: float) -> nir.NIRNode:
    """The simplest node whose Euler step has the neurons' decays and a gain of 1."""

    def each(values: Parameter) -> np.ndarray:
        return np.full(shape, values, dtype=np.float64)

    spiking, has_current = neurons.spiking, np.any(neurons.current_keep)
    fields: dict[str, Any] = {"metadata": {}}
    for name, value in _beyond_nir(neurons).items():
        fields["metadata"][name] = each(value) if np.ndim(value) else value
    if spiking:
        fields |= {"v_threshold": each(neurons.threshold), "v_reset": each(neurons.reset_to)}
    if not has_current and np.all(neurons.voltage_keep == 1) and not np.any(neurons.bias):
        node_type = nir.IF if spiking else nir.I
        return node_type(r=each(1), **fields)
    membrane = _time_constant_steps(each(neurons.voltage_keep))
    fields |= {"r": membrane, "v_leak": membrane * neurons.bias}
    if not has_current:
        node_type = nir.LIF if spiking else nir.LI
        return node_type(tau=membrane * dt_seconds, **fields)
    synapse = _time_constant_steps(each(neurons.current_keep))
    node_type = nir.CubaLIF if spiking else nir.CubaLI
    return node_type(
        tau_mem=membrane * dt_seconds, tau_syn=synapse * dt_seconds, w_in=synapse, **fields
    )


def _time_constant_steps(keep: np.ndarray) -> np.ndarray:
    return np.divide(1, 1 - keep, out=np.full_like(keep, ENDLESS_STEPS), where=keep != 1)


def _beyond_nir(neurons: Neurons) -> dict[str, Any]:
    """The node's metadata: what the neurons do that NIR has no field for."""
    stated: dict[str, Any] = {}
    if neurons.reset_by is not None:
        stated["reset"] = "subtract"
        if np.any(neurons.reset_by != neurons.threshold):
            stated["reset_by"] = neurons.reset_by
    if neurons.floor is not None:
        stated["floor"] = neurons.floor
    for name, neutral in (("current_bias", 0), ("refractory_steps", 0), ("max_spikes", 1)):
        if np.any(getattr(neurons, name) != neutral):
            stated[name] = getattr(neurons, name)
    if neurons.fires_at_threshold:
        stated["fires_at_threshold"] = 1
    return stated
