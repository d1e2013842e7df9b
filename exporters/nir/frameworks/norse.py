"""Norse 1.1, where a voltage starts at ``v_leak``::

    i += x                                  # LIFCell;  LIFBoxCell: i = x;  IAFCell: v += x
    v += dt / tau_mem * (v_leak - v + i)
    i *= 1 - dt / tau_syn
    z = v > threshold
    v = v_reset where z

The file has ``w_in = 1`` for that undivided input, and no ``v_reset``. Its time constants are
multiplied by dt in this release, and in seconds in later code.
"""

from __future__ import annotations

import nir
import numpy as np

from exporters.nir.frameworks.choices import Choices, starting_at, with_choices
from exporters.nir.frameworks.framework import Framework
from exporters.nir.neurons import SteppedNeurons, discretize, time_constants
from exporters.nir.nodes import Node
from hardware_models.synapses import Shape


def stepped(node: Node, shape: Shape, dt: float | None, choices: Choices) -> SteppedNeurons:
    assert dt is not None
    if choices.get("taus_times_dt"):
        node = node.restated({tau: node.numbers(tau) / dt for tau in time_constants(node)})
    if isinstance(node.content, nir.CubaLIF | nir.CubaLI):
        node = node.restated({"w_in": node.numbers("w_in") * node.numbers("tau_syn") / dt})
    neurons = with_choices(discretize(node, shape, dt), choices)
    if not time_constants(node):
        return neurons
    return starting_at(neurons, node.per_element("v_leak", shape))


def defaults(node: Node, dt: float | None) -> Choices:
    """Time constants well below the step cannot be in seconds, so they were multiplied by dt."""
    assert dt is not None
    taus = [node.numbers(tau).max() for tau in time_constants(node)]
    return {"taus_times_dt": bool(max(taus) < dt / 2)} if taus else {}


def could_write(node: Node) -> bool:
    """It writes one value for a whole layer, and gains of 1."""
    if isinstance(node.content, nir.Threshold):
        return False
    gains = [
        node.numbers(gain, allow_infinity=True) for gain in {"r", *time_constants(node).values()}
    ]
    return all(gain.size == 1 and np.all(gain == 1) for gain in gains)


FRAMEWORK = Framework(
    name="norse",
    title="Norse",
    stepped=stepped,
    defaults=defaults,
    could_write=could_write,
    alternatives={"taus_times_dt": (True, False)},
    usual_dts=(1e-3, 1e-4, 1e-2),
    lacks="a v_reset other than 0, which --neuron reset_to=VALUE supplies",
)
