"""The neuron of the public layers, in the terms of the TSSL-BP paper."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from torch import Tensor

from hardware_models.errors import TsslError
from hardware_models.neurons import Neurons
from tssl_deploy.nn.function import run_neurons
from tssl_deploy.nn.kernels.dynamics import RULES, Dynamics, Rule, dynamics_of

Reset = Literal["zero", "subtract"]


@dataclass(frozen=True)
class Neuron:
    """A leaky integrate-and-fire neuron behind a first-order synapse.

    For the weighted input ``z``, with all state starting at 0::

        i[t] = (1 - 1/tau_s) * i[t-1] + z[t] / tau_s
        u[t] = (1 - 1/tau_m) * m[t-1] + i[t] + bias
        s[t] = u[t] > threshold
        m[t] = u[t] * (1 - s[t])            # or u[t] - threshold * s[t]

    Zhang and Li filter the spikes before the weights. The filter is linear, so filtering after
    them gives the same potentials and gradients, and leaves binary spikes between layers.

    Attributes:
        tau_m, tau_s: Membrane and synaptic time constants, in steps.
        reset: ``zero`` as in the authors' code, or ``subtract`` as in the paper.
        rule: ``tsslbp`` is the authors' code: the paper's rule, with a sigmoid surrogate for
            quiet neurons. Where that would explode, in a network with a loop or over more than 30
            steps with reset by subtraction, it takes its ``bounded`` form. ``unbounded`` never
            does. ``pure`` is the paper's rule alone, and ``surrogate`` the sigmoid alone.
    """

    tau_m: float = 5.0
    tau_s: float = 3.0
    threshold: float = 1.0
    reset: Reset = "zero"
    rule: Rule = "tsslbp"

    def __post_init__(self) -> None:
        if not (self.tau_m >= 1 and 1 <= self.tau_s < math.inf and 0 < self.threshold < math.inf):
            raise TsslError(f"{self}: time constants must be 1 or more, the threshold above 0.")
        if self.rule not in RULES or self.reset not in ("zero", "subtract"):
            raise TsslError(
                f"{self}: the rules are {', '.join(RULES)}; the resets, zero and subtract."
            )

    def describe(self, spiking: bool = True) -> Neurons:
        """In a :class:`Network`'s terms, where the weights hold the factor ``1 / tau_s``."""
        return _described(self, spiking)

    def dynamics(self, gain: float = 1.0) -> Dynamics:
        """The constants that the kernels take, for an input that is multiplied by ``gain``."""
        return dynamics_of(self.describe(), self.rule, gain / self.tau_s)


@lru_cache(maxsize=256)
def _described(neuron: Neuron, spiking: bool) -> Neurons:
    """One object for equal neurons, so that what is derived from it is found again."""
    current_keep, voltage_keep = 1 - 1 / neuron.tau_s, 1 - 1 / neuron.tau_m
    if not spiking:
        return Neurons(current_keep, voltage_keep, spiking=False)
    threshold = float(neuron.threshold)
    reset_by = threshold if neuron.reset == "subtract" else None
    return Neurons(current_keep, voltage_keep, threshold, reset_by=reset_by)


def fire(
    drive: Tensor, neuron: Neuron, *, n_steps: int | None = None, bias: Tensor | None = None
) -> Tensor:
    """The spikes of a population, differentiable by the neuron's rule.

    Args:
        drive: Weighted input, ``(steps, batch, channels, ...)``.
        n_steps: How long a drive of one step is held.
        bias: Added to the potential at every step; one value for each channel.
    """
    return run_alone(drive, neuron.dynamics(), n_steps, bias)


def run_alone(
    drive: Tensor,
    dynamics: Dynamics,
    n_steps: int | None,
    bias: Tensor | None,
    feedback: Tensor | None = None,
) -> Tensor:
    """:func:`run_neurons` outside a network, with no executor to settle the steps and the rule."""
    n_steps = held_steps(drive, n_steps)
    dynamics = dynamics.for_run(n_steps, has_loop=feedback is not None)
    return run_neurons(drive, dynamics, n_steps, bias, feedback=feedback)


def held_steps(inputs: Tensor, n_steps: int | None) -> int:
    """The steps that a public module takes. It holds a tensor of one step for ``n_steps``.

    A :class:`Model` knows whether its samples are stills, and states the steps instead.
    """
    if inputs.ndim < 3:
        raise TsslError(
            f"Neurons take (steps, batch, ...), not {tuple(inputs.shape)}. "
            "Give still images one step: images[None]."
        )
    if n_steps and len(inputs) == 1:
        return n_steps
    return len(inputs)
