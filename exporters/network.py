"""What a NIR graph means in discrete time: in floats, and on Loihi's grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from exporters.interface import Interface
from hardware_models.loihi.network import LoihiNetwork
from hardware_models.synapses import Shape, Synapses


@dataclass(frozen=True, eq=False)
class FloatLayer:
    """A population of current-based LIF neurons and the synapses into it.

    With all state starting at 0::

        i     = current_keep * i + synapses(input[t]) + recurrent(spike[t-1]) + current_bias
        v     = voltage_keep * v + i + bias
        spike = v > threshold
        v     = 0 where spike        # or v - threshold, with reset = "subtract"

    Attributes:
        threshold: None for a readout that never fires and whose output is ``v``.
        bias, current_bias: In the shape of the layer. ``current_bias`` is None unless
            ``current_keep`` is above 0, since the two are otherwise the same thing.
    """

    name: str
    synapses: Synapses
    current_keep: float
    voltage_keep: float
    threshold: float | None
    bias: np.ndarray | None = None
    current_bias: np.ndarray | None = None
    recurrent: Synapses | None = None
    reset: Literal["zero", "subtract"] = "zero"

    @property
    def shape(self) -> Shape:
        return self.synapses.output_shape


@dataclass(frozen=True, eq=False)
class FloatNetwork:
    """A chain of layers, in which a spike reaches the next layer within the same step."""

    layers: tuple[FloatLayer, ...]

    @property
    def input_shape(self) -> Shape:
        return self.layers[0].synapses.input_shape


@dataclass(frozen=True, eq=False)
class LoihiDeployment:
    """A quantized network with all that is needed to feed it and to read it.

    Attributes:
        scales: For each layer, the integer drive that stands for 1.0 in the float network. So
            ``threshold`` and weights are multiplied by the scale, and ``bias`` by 64 times it.
            The first layer's input weights are also divided by the encoder's scale.
    """

    network: LoihiNetwork
    scales: tuple[float, ...]
    interface: Interface
