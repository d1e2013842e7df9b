"""Compiled cores, with what it takes to read a network's layers off them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from hardware_models.truenorth.cores import Cores

if TYPE_CHECKING:
    from hardware_models.truenorth.simulator import Events, Simulator


@dataclass(frozen=True, eq=False)
class PlacedLayer:
    """Where a layer is on the chip.

    Attributes:
        cores: The cores that hold it, copies included.
        neurons: For each of its neurons, flat, the number on the chip of one copy.
    """

    name: str
    shape: Shape
    cores: np.ndarray
    neurons: np.ndarray


@dataclass(frozen=True, eq=False)
class CompiledNetwork:
    """Layer ``i``, counted from 0, takes step ``t`` in tick ``t + i``.

    The last layer's neurons have the first lines of the output bus.
    """

    cores: Cores
    layers: tuple[PlacedLayer, ...]
    n_steps: int

    def __post_init__(self) -> None:
        count = len(self.cores.neurons.core)
        for layer in self.layers:
            on_chip = (layer.neurons >= 0) & (layer.neurons < count)
            if layer.neurons.shape != (math.prod(layer.shape),) or not on_chip.all():
                raise TsslError(f"Layer '{layer.name}' names neurons that the cores do not have.")
        if not self.layers or len(self.layers[-1].neurons) > self.cores.n_outputs:
            raise TsslError("The output bus does not carry a last layer.")

    @property
    def n_ticks(self) -> int:
        """From a sample's first input to its last output. The next sample starts afresh."""
        return self.n_steps + len(self.layers) - 1

    def check_steps(self, n_steps: int) -> None:
        if n_steps != self.n_steps:
            raise TsslError(
                f"The cores were compiled for {self.n_steps} steps, and the input has {n_steps}. "
                "Give input of that length."
            )

    def run(self, inputs: np.ndarray, n_steps: int, *, all_layers: bool) -> dict[str, np.ndarray]:
        """Each layer's spikes, or the last one's, as ``(steps, batch, *shape)``."""
        self.check_steps(n_steps)
        hidden = self.layers[:-1] if all_layers else ()
        watched = np.concatenate([np.zeros(0, np.intp), *(layer.neurons for layer in hidden)])
        outputs, spikes = self._simulator.run(self._lines(inputs), self.n_ticks, watched)
        found, start = {}, 0
        for depth, layer in enumerate(hidden):
            found[layer.name] = self._steps_of(depth, spikes[:, :, start:])
            start += len(layer.neurons)
        found[self.layers[-1].name] = self._steps_of(len(self.layers) - 1, outputs)
        return found

    def count_events(self, inputs: np.ndarray) -> Events:
        return self._simulator.count_events(self._lines(inputs), self.n_ticks)

    @cached_property
    def _simulator(self) -> Simulator:
        from hardware_models.truenorth.simulator import Simulator  # compiling needs no Numba

        return Simulator(self.cores)

    def _lines(self, inputs: np.ndarray) -> np.ndarray:
        """The input as ``(steps, batch, input lines)``, with a single step held for all."""
        flat = inputs.reshape(*inputs.shape[:2], -1)
        return np.broadcast_to(flat, (self.n_steps, *flat.shape[1:]))

    def _steps_of(self, depth: int, ticks: np.ndarray) -> np.ndarray:
        """A layer's spikes by step, from ``(ticks, batch, n)`` that starts with its neurons."""
        layer = self.layers[depth]
        steps = ticks[depth : depth + self.n_steps, :, : len(layer.neurons)]
        return steps.reshape(self.n_steps, -1, *layer.shape)
