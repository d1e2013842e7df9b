"""NeuroBench's measures of a workload, which depend on no chip's costs.

They are taken on the deployed network, where pooling is part of the next layer's synapses: a
pooled spike is an accumulate, not a fraction that needs a multiply.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hardware_models.network import Network, Source
from hardware_models.synapses import Synapses


class WeightUse:
    """The weights of one projection, and the operations that they cause.

    Attributes:
        effective: For each source neuron, the non-zero weights that one of its spikes meets.
        dense: The operations of one step, if no input and no weight were zero.
    """

    def __init__(self, synapses: Synapses) -> None:
        self.weights = synapses.weight.size
        self.zero_weights = self.weights - int(np.count_nonzero(synapses.weight))
        self.effective = _fan_out(synapses, synapses.weight != 0)
        self.dense = int(_fan_out(synapses, np.broadcast_to(True, synapses.weight.shape)).sum())


def _fan_out(synapses: Synapses, counted: np.ndarray) -> np.ndarray:
    """For each source neuron, its synapses whose weights the mask ``counted`` marks."""
    totals = counted.sum(axis=0, dtype=np.int64)
    if synapses.is_conv:
        totals = _offsets_met(synapses, 0) @ totals @ _offsets_met(synapses, 1).T
    if synapses.pool != (1, 1):
        windows = np.kron(totals.reshape(synapses.pooled_shape), np.ones(synapses.pool, np.int64))
        totals = np.zeros(synapses.input_shape, np.int64)
        totals[:, : windows.shape[1], : windows.shape[2]] = windows
    return totals.ravel()


def _offsets_met(synapses: Synapses, axis: int) -> np.ndarray:
    """``[pooled position, kernel offset]``: whether some output joins the two."""
    padded = np.arange(synapses.pooled_shape[axis + 1]) + synapses.padding[axis]
    offsets = np.arange(synapses.weight.shape[axis + 2])
    output, rest = np.divmod(padded[:, None] - offsets, synapses.stride[axis])
    return (rest == 0) & (output >= 0) & (output < synapses.output_shape[axis + 1])


@dataclass
class Workload:
    """Running totals over samples."""

    network: Network
    footprint_bytes: int
    samples: int = 0
    outputs: int = 0
    spikes: int = 0
    accumulates: int = 0
    multiply_accumulates: int = 0
    dense_operations: int = 0

    def __post_init__(self) -> None:
        self._uses = {each: WeightUse(each.synapses) for each in self.network.projections}

    def add(self, activity: Mapping[Source, np.ndarray]) -> None:
        """The input and each population's spikes, all as ``(steps, batch, neurons)``."""
        steps, batch = activity[self.network.output.name].shape[:2]
        self.samples += batch
        for projection, use in self._uses.items():
            arriving = activity[projection.source][: max(steps - projection.delay_steps, 0)]
            self._add_operations(use, arriving, steps * batch)
        for population in self.network.populations:
            if population.neurons.spiking:
                self.outputs += activity[population.name].size
                self.spikes += int(np.count_nonzero(activity[population.name]))

    def _add_operations(self, use: WeightUse, arriving: np.ndarray, calls: int) -> None:
        operations = np.einsum("tbn,n->tb", arriving != 0, use.effective)
        graded = (abs(arriving) > 1).any(axis=2)
        self.multiply_accumulates += int(operations[graded].sum())
        self.accumulates += int(operations[~graded].sum())
        self.dense_operations += use.dense * calls

    def to_dict(self) -> dict[str, float]:
        """Operations are for one inference."""
        uses = self._uses.values()
        weights = sum(use.weights for use in uses)
        return {
            "activation_sparsity": 1 - self.spikes / self.outputs if self.outputs else 0.0,
            "connection_sparsity": sum(use.zero_weights for use in uses) / weights,
            "effective_acs": self.accumulates / self.samples,
            "effective_macs": self.multiply_accumulates / self.samples,
            "dense_operations": self.dense_operations / self.samples,
            "footprint_bytes": self.footprint_bytes,
        }
