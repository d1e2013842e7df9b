"""A layered network in TrueNorth's integers, before it is cut into cores."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hardware_models.synapses import Shape, Synapses


@dataclass(frozen=True, eq=False)
class TrueNorthLayer:
    """Integrate-and-fire neurons and the synapses into them. With ``v`` starting at 0::

        v    += synapses(input[t]) + leak
        spike = v > threshold
        v     = 0 (or v - threshold) where spike

    Attributes:
        synapses: Integers. A neuron has one positive and one negative value, besides 0.
        leak, threshold: Integers, one for each neuron, flat.
        groups: Channels whose numbers are equal modulo ``groups`` share their sources. This
            only guides the packing into cores.
    """

    name: str
    synapses: Synapses
    leak: np.ndarray
    threshold: np.ndarray
    reset: Literal["zero", "subtract"]
    groups: int = 1

    @property
    def shape(self) -> Shape:
        return self.synapses.output_shape
