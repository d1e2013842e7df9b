"""Norse's neurons, which start at ``v_leak``::

i = i + x                                   # the box neurons have no current: i = x
v = v + dt * tau_mem_inv * (v_leak - v + i)
i = i - dt * tau_syn_inv * i
z = v > v_th                                # the leaky integrators give v
v = v_reset where z
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from hardware_models.errors import TsslError
from hardware_models.neurons import Neurons
from tssl_deploy.sources.modules.cells import Cell, Layout, LiveFramework, numbers


def _leaky(layout: Layout, module: Any) -> Cell:
    """Our voltage counts from ``v_leak``."""
    p = getattr(module.p, "lif", module.p)
    rate, rest = module.dt * numbers(p.tau_mem_inv), numbers(p.v_leak)
    current_keep = 1 - module.dt * numbers(p.tau_syn_inv) if hasattr(p, "tau_syn_inv") else 0.0
    if hasattr(p, "v_th"):
        reset_method = getattr(p, "reset_method", None)
        subtracts = getattr(reset_method, "__name__", "") == "reset_subtract"
        neurons = Neurons(
            current_keep,
            1 - rate,
            numbers(p.v_th) - rest,
            reset_to=numbers(p.v_reset) - rest,
            reset_by=numbers(p.v_th) if subtracts else None,
            refractory_steps=np.ceil(numbers(getattr(module.p, "rho_reset", 0))),
        )
    elif rest.any():
        raise TsslError("it starts at its v_leak, and a chip's readout starts at 0. Use v_leak=0.")
    else:
        neurons = Neurons(current_keep, 1 - rate, spiking=False)
    return Cell(
        neurons,
        rate,
        layout,
        input_weights=_weights(module, "input_weights"),
        feedback=_weights(module, "recurrent_weights"),
        dt_seconds=module.dt,
    )


def _integrating(layout: Layout, module: Any) -> Cell:
    """``v = v + x``, from ``v_reset``."""
    threshold = numbers(module.p.v_th) - numbers(module.p.v_reset)
    return Cell(Neurons(0, 1, threshold), layout=layout, dt_seconds=module.dt)


def _encoder(module: Any) -> Cell:
    """A box neuron for each value of a still sample. It starts at 0."""
    p = module.p
    rate = module.dt * numbers(p.tau_mem_inv)
    neurons = Neurons(0, 1 - rate, numbers(p.v_th), reset_to=numbers(p.v_reset))
    neurons = replace(neurons, bias=rate * numbers(p.v_leak))
    return Cell(neurons, rate, Layout.TIME_FIRST, holds_input=True, dt_seconds=module.dt)


def _weights(module: Any, name: str) -> partial[Tensor] | None:
    if not hasattr(module, name):
        return None
    return partial(functional.linear, weight=getattr(module, name))


_CELLS = ("LIFCell", "LIFRecurrentCell", "LIFBoxCell", "LIFRefracCell", "LIFRefracRecurrentCell")
_READOUT_CELLS = ("LICell", "LILinearCell", "LIBoxCell")
_SEQUENCES = ("LIF", "LIFRecurrent", "LIFRefracRecurrent", "LI")

FRAMEWORK = LiveFramework(
    "norse",
    "Norse",
    cells={
        **dict.fromkeys((*_CELLS, *_READOUT_CELLS), partial(_leaky, Layout.ONE_STEP)),
        **dict.fromkeys(_SEQUENCES, partial(_leaky, Layout.TIME_FIRST)),
        "IAFCell": partial(_integrating, Layout.ONE_STEP),
        "IAF": partial(_integrating, Layout.TIME_FIRST),
        "ConstantCurrentLIFEncoder": _encoder,
    },
    stateful=("SNNCell", "SNNRecurrentCell", "SNN", "SNNRecurrent", "CobaLIFCell"),
)
