"""snnTorch 1.0::

    i = alpha * i + x                       # Synaptic and RSynaptic only
    v = beta * v + i - threshold * z_before
    z = v > threshold

The file has ``tau = 1e-4 / (1 - beta)``, and no trace of the kind of reset. By default a reset
comes a step late. When it is to zero, all but the plain ``Leaky`` then lose that step's input.
"""

from __future__ import annotations

from dataclasses import replace

import nir
import numpy as np

from exporters.nir.frameworks.choices import Choices, with_choices
from exporters.nir.frameworks.framework import Framework
from exporters.nir.neurons import SPIKING_NODES, SteppedNeurons, discretize, time_constants
from exporters.nir.nodes import Node
from hardware_models.synapses import Shape

DT_SECONDS = 1e-4  # fixed in the exporter


def stepped(node: Node, shape: Shape, dt: float | None, choices: Choices) -> SteppedNeurons:
    neurons = with_choices(discretize(_clamped(node), shape, DT_SECONDS), choices)
    values = dict(neurons.parameters)
    if not (neurons.spiking and choices["reset_delay"]):
        return neurons
    if choices["reset"] == "subtract":
        if not values["voltage_keep"].all():
            raise node.refusal(
                "a beta is 0, so there is no voltage for the late reset to be taken from. "
                "Keep beta above 0 in training, or train with reset_mechanism='zero'."
            )
        values["reset_by"] = values["threshold"] / values["voltage_keep"]
    elif choices["reset"] == "zero":
        is_recurrent = node.name.endswith(".lif")  # its name within a recurrent cell's graph
        if is_recurrent or isinstance(node.content, nir.CubaLIF):
            values.setdefault("refractory_steps", np.ones_like(neurons.gain))
    return replace(neurons, parameters=values)


def _clamped(node: Node) -> Node:
    """snnTorch keeps a learned decay from 0 to 1 when it steps, and exports it as it is."""
    for tau_field, gain_field in time_constants(node).items():
        tau, gain = (node.numbers(x, allow_infinity=True) for x in (tau_field, gain_field))
        held = np.where(tau < 0, np.inf, np.maximum(tau, DT_SECONDS))
        node = node.restated(
            {tau_field: held, gain_field: np.where(held == tau, gain, held / DT_SECONDS)}
        )
    return node


def defaults(node: Node, dt: float | None) -> Choices:
    is_spiking = isinstance(node.content, SPIKING_NODES)
    return {"reset": "subtract", "reset_delay": True} if is_spiking else {}


def could_write(node: Node) -> bool:
    return isinstance(node.content, nir.LIF | nir.CubaLIF) and all(
        np.allclose(
            node.numbers(tau, allow_infinity=True) / DT_SECONDS,
            node.numbers(gain, allow_infinity=True),
            rtol=1e-4,
        )
        for tau, gain in time_constants(node).items()
    )


FRAMEWORK = Framework(
    name="snntorch",
    title="snnTorch",
    stepped=stepped,
    defaults=defaults,
    could_write=could_write,
    alternatives={"reset": ("subtract", "zero", "none"), "reset_delay": (True, False)},
    stated_dt=lambda node: DT_SECONDS,
    usual_dts=(DT_SECONDS,),
)
