"""NIR's neurons in discrete time.

A forward Euler step turns ``tau * dx/dt = rest - x + gain * input`` into::

    x = (1 - dt / tau) * x + (dt / tau) * (rest + gain * input)

IF and I have no time constant, and add ``r * input`` at each step, as most frameworks do. What
NIR cannot state comes from the node's metadata, under the names of :class:`Neurons`.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import nir
import numpy as np

from exporters.nir.nodes import Node
from hardware_models.neurons import Neurons
from hardware_models.synapses import Shape

logger = logging.getLogger(__name__)

SPIKING_NODES = (nir.LIF, nir.CubaLIF, nir.IF, nir.Threshold)
NEURON_NODES = (*SPIKING_NODES, nir.LI, nir.CubaLI, nir.I)
METADATA_PARAMETERS = ("current_bias", "reset_by", "floor", "refractory_steps", "max_spikes")
ROUNDING = 1e-6  # what float32 parameters can be off by
LOWEST_STEP_RATE = 1000  # in 1/s: no IF neuron is meant to have such a gain


@dataclass(frozen=True, eq=False)
class SteppedNeurons:
    """A neuron node in steps, with a flat array for each parameter.

    Attributes:
        parameters: By their names in :class:`Neurons`.
        gain: For each neuron, what its synapses are to be multiplied by.
    """

    parameters: dict[str, np.ndarray]
    gain: np.ndarray
    spiking: bool
    fires_at_threshold: bool = False

    def neurons(self) -> Neurons:
        values: dict[str, Any] = self.parameters
        return Neurons(**values, fires_at_threshold=self.fires_at_threshold, spiking=self.spiking)


def memoryless_readout(shape: Shape) -> SteppedNeurons:
    return SteppedNeurons(_at_rest(shape), np.ones(math.prod(shape)), spiking=False)


def discretize(node: Node, shape: Shape, dt_seconds: float | None) -> SteppedNeurons:
    values, gain = _at_rest(shape), np.ones(math.prod(shape))
    if isinstance(node.content, nir.Threshold):
        values["threshold"] = node.per_element("threshold", shape)
    elif isinstance(node.content, nir.IF | nir.I):
        values["voltage_keep"], gain = np.ones_like(gain), _integrator_gain(node, shape, dt_seconds)
    else:
        has_current = isinstance(node.content, nir.CubaLIF | nir.CubaLI)
        tau_field = "tau_mem" if has_current else "tau"
        values["voltage_keep"], gain = _euler_step(node, tau_field, "r", shape, dt_seconds)
        rate = dt_seconds / node.per_element(tau_field, shape, allow_infinity=True)
        values["bias"] = rate * node.per_element("v_leak", shape)
        if has_current:
            values["current_keep"], taken = _euler_step(node, "tau_syn", "w_in", shape, dt_seconds)
            gain = gain * taken
    if isinstance(node.content, nir.LIF | nir.CubaLIF | nir.IF):
        values["threshold"] = node.per_element("v_threshold", shape)
        values["reset_to"] = node.per_element("v_reset", shape)
    stated = node.metadata()
    values |= {
        name: stated.per_element(name, shape) for name in METADATA_PARAMETERS if stated.has(name)
    }
    spiking = isinstance(node.content, SPIKING_NODES)
    if spiking and _subtracts(stated):
        values.setdefault("reset_by", values["threshold"])
    inclusive = stated.has("fires_at_threshold") and stated.numbers("fires_at_threshold").any()
    gain = np.where(np.abs(gain - 1) < ROUNDING, 1.0, gain)
    return SteppedNeurons(values, gain, spiking, bool(inclusive))


def time_constants(node: Node) -> dict[str, str]:
    """The node's fields that are time constants, each with the field of its input's gain."""
    if isinstance(node.content, nir.CubaLIF | nir.CubaLI):
        return {"tau_mem": "r", "tau_syn": "w_in"}
    return {"tau": "r"} if isinstance(node.content, nir.LIF | nir.LI) else {}


def euler_steps(node: Node, tau_field: str, dt: float) -> np.ndarray:
    """The time constant in steps whose Euler step decays by ``exp(-dt / tau)``."""
    tau = node.numbers(tau_field)
    _check_positive(node, tau_field, tau)
    return -1 / np.expm1(-dt / tau)


def _check_positive(node: Node, tau_field: str, tau: np.ndarray) -> None:
    if tau.min() <= 0:
        raise node.refusal(
            f"{tau_field} is {tau.min():g}, and a time constant must be above 0. A decay that was "
            "learned past 1 gives that: keep it in range, or for snnTorch pass --from snntorch."
        )


def _integrator_gain(node: Node, shape: Shape, dt_seconds: float | None) -> np.ndarray:
    """``r``, unless it is plainly ``1 / dt``, as NIR's own ``dv/dt = r * input`` would have it."""
    r = node.per_element("r", shape)
    if r.min() == r.max() > 1:
        exponent = math.log10(r[0])
        nearest = round(exponent)
        is_round_rate = 10**nearest >= LOWEST_STEP_RATE and abs(exponent - nearest) < ROUNDING
        if is_round_rate or (dt_seconds and math.isclose(r[0] * dt_seconds, 1, rel_tol=1e-4)):
            logger.warning(
                "Node '%s': r is %g, which is taken for 1 / dt: a gain of 1.", node.name, r[0]
            )
            return np.ones_like(r)
    return r


def _at_rest(shape: Shape) -> dict[str, np.ndarray]:
    zeros = np.zeros(math.prod(shape))
    names = ("current_keep", "voltage_keep", "bias", "current_bias")
    return dict.fromkeys(names, zeros) | {"threshold": zeros + math.inf}


def _subtracts(stated: Node) -> bool:
    reset = str(stated.value("reset")) if stated.has("reset") else "zero"
    if reset not in ("zero", "subtract"):
        raise stated.refusal(f"its metadata names the reset '{reset}'. Write zero or subtract.")
    return reset == "subtract"


def _euler_step(
    node: Node, tau_field: str, gain_field: str, shape: Shape, dt_seconds: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """What a state keeps of itself in one step, and what it takes of its input."""
    if dt_seconds is None:
        raise node.without_dt("time constants")
    tau = node.per_element(tau_field, shape, allow_infinity=True)
    _check_positive(node, tau_field, tau)
    if tau.min() < dt_seconds * (1 - ROUNDING):
        raise node.refusal(
            f"{tau_field} is {tau.min():g} s, shorter than the step of {dt_seconds:g} s. "
            "Name the framework with --from, or pass the --dt that the network was trained with."
        )
    rate, gain = dt_seconds / tau, node.per_element(gain_field, shape, allow_infinity=True)
    # snnTorch writes a gain of tau / dt, so both are infinite for a neuron without leak.
    if (np.isinf(gain) & np.isfinite(tau)).any():
        raise node.refusal(f"{gain_field} holds infinity. Check the training that made it.")
    taken = np.multiply(gain, rate, out=np.ones_like(rate), where=np.isfinite(gain))
    if np.ptp(rate) <= ROUNDING:  # then the population shares one decay
        rate = np.full_like(rate, rate[0])
    keep = 1 - rate
    return np.where(keep > ROUNDING, keep, 0.0), taken
