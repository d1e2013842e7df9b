"""Sinabs 3.1, with ``a = exp(-1 / tau)`` for a ``tau`` in steps::

    v = a * v + (1 - a) * x                 # LIF;  without norm_input: a * v + x;  IAF: v += x
    z = max(0, floor(v / threshold))
    v = max(v - z * threshold, min_v_mem)

The file has none of the last two lines.
"""

from __future__ import annotations

import nir
import numpy as np

from exporters.nir.frameworks.choices import Choices, Value, with_choices
from exporters.nir.frameworks.framework import Framework
from exporters.nir.neurons import (
    SPIKING_NODES,
    SteppedNeurons,
    discretize,
    euler_steps,
    time_constants,
)
from exporters.nir.nodes import Node
from hardware_models.neurons import MAX_SPIKES
from hardware_models.synapses import Shape


def stepped(node: Node, shape: Shape, dt: float | None, choices: Choices) -> SteppedNeurons:
    for tau_field, gain_field in time_constants(node).items():
        tau, gain = euler_steps(node, tau_field, 1.0), node.numbers(gain_field)
        if not choices["norm_input"]:
            gain = gain * tau
        node = node.restated({tau_field: tau, gain_field: gain})
    return with_choices(discretize(node, shape, 1.0), choices)


def defaults(node: Node, dt: float | None) -> Choices:
    choices: dict[str, Value] = {"norm_input": True} if time_constants(node) else {}
    if isinstance(node.content, SPIKING_NODES):
        choices |= {"reset": "subtract", "max_spikes": MAX_SPIKES, "floor": None}
        choices["fires_at_threshold"] = True
    return choices


def could_write(node: Node) -> bool:
    if not isinstance(node.content, nir.IF | nir.LIF | nir.LI):
        return False
    r = node.numbers("r", allow_infinity=True)
    if isinstance(node.content, nir.IF):
        return bool(r.size > 1 and np.all(r == 1))
    return bool(np.all(r == 1) and node.numbers("tau", allow_infinity=True).min() >= 1)


FRAMEWORK = Framework(
    name="sinabs",
    title="Sinabs",
    stepped=stepped,
    defaults=defaults,
    could_write=could_write,
    alternatives={
        "floor": (None, -1.0, 0.0),  # from_model sets -1
        "reset": ("subtract", "zero"),
        "max_spikes": (MAX_SPIKES, 1),
        "norm_input": (True, False),
    },
    usual_dts=(1e-3,),
    lacks="min_v_mem, which from_model sets to -1 and --neuron floor=-1 supplies",
)
