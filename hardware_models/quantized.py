"""A network in a chip's integers, and how those relate to the float network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from hardware_models.errors import TsslError
from hardware_models.network import INPUT, Network, Projection

POWER_OF_TWO_RESET = "power_of_two_reset"
"""The key of :attr:`Scheme.layout` that pads each sample with silence, to a power of two."""


@dataclass(frozen=True)
class Scheme:
    """How a float network becomes integers. With the float network, it settles every one of them.

    Attributes:
        arithmetic: A name in the table of arithmetics.
        scales: For each population, the integer drive that stands for 1.0.
        input_scale: The graded input that stands for 1.0. None where the input is binary spikes.
        steady_state_bias: A bias in the synaptic current goes to the voltage instead, at the
            value that it would settle to. That is for targets without such a bias.
        channel_gains: For some populations, a factor for each channel's weights and voltages,
            which is applied before rounding and changes none of its spikes.
        bias_corrections: For some populations, what is added to each channel's bias after that:
            to the one in the synaptic current if there is one.
        fine_bias: If True, the voltage's bias has the chip's full precision. If False, it is a
            whole number of units of the drive, which every target can load.
        weight_offsets: For each projection, packed, the steps by which each weight lies off the
            nearest value. Empty if none does.
        layout: What the chip's compiler needs beyond the network, as plain data.
    """

    arithmetic: str
    scales: Mapping[str, float]
    input_scale: float | None = None
    weight_bits: int = 8
    steady_state_bias: bool = False
    channel_gains: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    bias_corrections: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    fine_bias: bool = False
    weight_offsets: tuple[bytes, ...] = field(default=(), repr=False)
    layout: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        input_scale = 1.0 if self.input_scale is None else self.input_scale
        for scale in (*self.scales.values(), input_scale, *chain(*self.channel_gains.values())):
            if not 0 < scale < math.inf:
                raise TsslError(f"A scale is {scale}, so the file is damaged. Export it again.")

    def once_prepared(self) -> Scheme:
        """The scheme without gains, corrections and offsets, for a network that includes them."""
        return Scheme(
            self.arithmetic, self.scales, self.input_scale, self.weight_bits, layout=self.layout
        )

    def weight_gain(self, projection: Projection) -> float:
        """The integer weight that stands for 1.0."""
        scale = self.scales[projection.target]
        return scale / (self.input_scale or 1) if projection.source is INPUT else scale


@dataclass(frozen=True, eq=False)
class Quantized:
    """A :class:`Network` whose every number is an integer of the scheme's arithmetic."""

    network: Network
    scheme: Scheme

    def __post_init__(self) -> None:
        names = [population.name for population in self.network.populations]
        if list(self.scheme.scales) != names:
            raise TsslError(
                f"There are scales for {list(self.scheme.scales)}, and the layers are {names}. "
                "Export the model again."
            )

    @property
    def graded_input(self) -> bool:
        return self.scheme.input_scale is not None
