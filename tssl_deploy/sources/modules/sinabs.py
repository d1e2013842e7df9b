"""Sinabs' neurons, with ``alpha = exp(-1 / tau)``::

i = alpha_syn * (i + x)                     # or x, without tau_syn
v = alpha_mem * v + (1 - alpha_mem) * i     # or + i, without norm_input
z = max(0, floor(v / spike_threshold))      # ExpLeak gives v
v = max(v - z * spike_threshold, min_v_mem)
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from hardware_models.errors import TsslError
from hardware_models.neurons import MAX_SPIKES, Neurons
from tssl_deploy.sources.modules.cells import Cell, Layout, LiveFramework, numbers

_TOO_MANY = (
    f"A chip's neuron fires at most {MAX_SPIKES} spikes in a step. If this one fires more, scale "
    "its weights down."
)


def _cell(layout: Layout, module: Any) -> Cell:
    voltage_keep, alpha_syn = numbers(module.alpha_mem_calculated), module.alpha_syn_calculated
    gain = 1 - voltage_keep if module.norm_input else np.float64(1)
    current_keep = 0.0 if alpha_syn is None else numbers(alpha_syn)
    if alpha_syn is not None:
        gain = gain * current_keep
    floor = None if module.min_v_mem is None else numbers(module.min_v_mem)
    if module.spike_fn is None:
        if floor is not None:
            raise TsslError("it gives its voltage from below min_v_mem. Use min_v_mem=None.")
        return Cell(Neurons(current_keep, voltage_keep, spiking=False), gain, layout)
    threshold, max_spikes = numbers(module.spike_threshold), _max_spikes(module.spike_fn)
    neurons = Neurons(
        current_keep,
        voltage_keep,
        threshold,
        reset_by=_subtracted(module.reset_fn, threshold, max_spikes),
        floor=floor,
        max_spikes=max_spikes,
        fires_at_threshold=True,
    )

    def feedback(spikes: Tensor) -> Tensor:
        return module.rec_connect(spikes).reshape(spikes.shape)

    return Cell(
        neurons,
        gain,
        layout,
        feedback=feedback if hasattr(module, "rec_connect") else None,
        feedback_from_start=False,
        caveat=_TOO_MANY if max_spikes == MAX_SPIKES else None,
    )


def _max_spikes(spike_fn: Any) -> int:
    name = _name(spike_fn)
    if name not in ("SingleSpike", "MultiSpike", "MaxSpike"):
        raise TsslError(f"its spike_fn is {name}. Use SingleSpike, MultiSpike or MaxSpike.")
    most = 1 if name == "SingleSpike" else getattr(spike_fn, "max_num_spikes_per_bin", None)
    return min(most or MAX_SPIKES, MAX_SPIKES)


def _subtracted(reset_fn: Any, threshold: np.ndarray, max_spikes: int) -> np.ndarray | None:
    if _name(reset_fn) == "MembraneReset" and not numbers(reset_fn.reset_value).any():
        return None
    if _name(reset_fn) != "MembraneSubtract":
        raise TsslError(f"its reset_fn is {reset_fn}. Use MembraneSubtract() or MembraneReset().")
    amount = threshold if reset_fn.subtract_value is None else numbers(reset_fn.subtract_value)
    if max_spikes > 1 and not np.allclose(amount, threshold):
        raise TsslError(
            "a chip counts the spikes of a step by what each subtracts, and this layer by its "
            "threshold. Leave out subtract_value, or use spike_fn=SingleSpike."
        )
    return amount


def _name(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _reset(module: Any) -> None:
    """Empty state is made anew for the next input. Other buffers keep what they have learned."""
    if hasattr(module, "is_state_initialised"):
        for name, state in list(module.named_buffers(recurse=False)):
            module.register_buffer(name, state.new_zeros(0))


def _batch_size(module: nn.Module) -> int | None:
    """The batch size that a layer was built for, to unfold time from the batch, if any was."""
    for submodule in module.modules():
        if FRAMEWORK.classes(submodule):
            size = getattr(submodule, "batch_size", None)
            if size is not None and size > 0:
                return size
    return None


_BATCH_FIRST = ("IAF", "LIF", "IAFRecurrent", "LIFRecurrent", "ExpLeak")
_FLAT = ("IAFSqueeze", "LIFSqueeze", "ExpLeakSqueeze")

FRAMEWORK = LiveFramework(
    "sinabs",
    "Sinabs",
    cells={
        **dict.fromkeys(_BATCH_FIRST, partial(_cell, Layout.BATCH_FIRST)),
        **dict.fromkeys(_FLAT, partial(_cell, Layout.FLAT)),
    },
    stateful=("StatefulLayer",),
    reset=_reset,
    batch_size=_batch_size,
)
