"""snnTorch's neurons. With ``z`` the spikes of the step before::

syn = alpha * syn + x + recurrent(z)
mem = beta * mem + syn - threshold * z
z = mem > threshold
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from hardware_models.errors import TsslError
from hardware_models.neurons import Neurons
from tssl_deploy.sources.modules.cells import Cell, LiveFramework, numbers

_LOWEST_DIVISOR = 1 / 64  # below this beta, threshold / beta would use up a chip's range
_SECOND_SPIKE = (
    "With reset_delay=False, snnTorch needs twice the threshold from a neuron that is still above "
    "it after a reset. Use reset_delay=True or reset_mechanism='zero'."
)


def _leaky(module: Any) -> Cell:
    """``Leaky`` alone clears its voltage before the next input, and so loses no step."""
    return _cell(module, 0.0, _decay(module.beta), rests=False)


def _recurrent_leaky(module: Any) -> Cell:
    return _cell(module, 0.0, _decay(module.beta))


def _synaptic(module: Any) -> Cell:
    return _cell(module, _decay(module.alpha), _decay(module.beta))


def _recurrent_synaptic(module: Any) -> Cell:
    """Its ``reset_delay=False`` has no effect."""
    return _cell(module, _decay(module.alpha), _decay(module.beta), always_late=True)


def _lapicque(module: Any) -> Cell:
    rate = numbers(module.time_step) / (numbers(module.R) * numbers(module.C))
    return _cell(module, 0.0, 1 - rate, gain=rate * numbers(module.R), always_late=True)


def _cell(
    module: Any,
    alpha: Any,
    beta: Any,
    *,
    gain: Any = 1.0,
    rests: bool = True,
    always_late: bool = False,
) -> Cell:
    if module.inhibition:
        raise TsslError("no chip lets only a layer's strongest neuron fire. Set inhibition=False.")
    if module.state_quant:
        raise TsslError("a chip rounds its state in its own way. Set state_quant=False.")
    threshold = numbers(module.threshold)
    is_late = always_late or module.reset_delay
    recurrent = getattr(module, "recurrent", None)

    def cell(**reset: Any) -> Cell:
        neurons = Neurons(alpha, beta, threshold, **reset)
        return Cell(
            neurons, gain, feedback=recurrent, spike_size=numbers(module.graded_spikes_factor)
        )

    if module.reset_mechanism == "none":
        return replace(cell(reset_by=0), voltage=lambda: module.mem)
    if module.reset_mechanism == "zero":
        return cell(refractory_steps=1 if rests and is_late else 0)
    if not is_late:
        return replace(cell(reset_by=threshold), caveat=_SECOND_SPIKE)
    # What is taken off a step late and undecayed is that much more when taken off at once.
    if beta.min() >= _LOWEST_DIVISOR:
        return cell(reset_by=threshold / beta)
    if np.any(alpha):
        raise TsslError(
            f"a beta is {beta.min():g}, and its late subtraction needs {_LOWEST_DIVISOR:g} or "
            "more on a chip. Keep beta above that, or use reset_mechanism='zero'."
        )

    def subtraction(spikes: Tensor) -> Tensor:
        taken = spikes * spikes.new_tensor(-threshold / gain / cell().spike_size)
        return taken if recurrent is None else taken + recurrent(spikes)

    return replace(cell(reset_by=0), feedback=subtraction)


def _decay(values: Tensor) -> np.ndarray:
    return numbers(values).clip(0, 1)


def _reset(module: Any) -> None:
    if hasattr(module, "reset_mem"):
        module.reset_mem()


FRAMEWORK = LiveFramework(
    "snntorch",
    "snnTorch",
    cells={
        "Leaky": _leaky,
        "RLeaky": _recurrent_leaky,
        "Synaptic": _synaptic,
        "RSynaptic": _recurrent_synaptic,
        "Lapicque": _lapicque,
    },
    stateful=("SpikingNeuron", "LeakyParallel"),
    reset=_reset,
)
