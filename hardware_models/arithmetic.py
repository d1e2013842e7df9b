"""What generic code may ask of a family of chips."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from pydantic import BaseModel

from hardware_models.costs.chip import Chip
from hardware_models.costs.estimate import Estimate
from hardware_models.costs.placement import Placement
from hardware_models.errors import TsslError
from hardware_models.formats import FixedPoint
from hardware_models.network import Network
from hardware_models.quantized import Quantized, Scheme
from hardware_models.stream_simulator import StreamSimulator


class Simulator(Protocol):
    def run(self, inputs: np.ndarray, n_steps: int, *, all_layers: bool) -> dict[str, np.ndarray]:
        """Run each sample from a state of zero.

        Args:
            inputs: ``(n_steps, batch, ...)``, or one step that broadcasts over all.

        Returns:
            By name, each population's output or only the last one's, as ``(steps, batch, *shape)``:
            uint8 spikes, or the voltages of a readout.
        """


@dataclass(frozen=True)
class Arithmetic(ABC):
    """The integers of a family of chips. :mod:`hardware_models.arithmetics` lists them all.

    Attributes:
        name: Its key in the table, and the ``family`` of its chip files.
        title: For messages, as in "Loihi's arithmetic".
        default_chip: The name of the chip that estimates are for, unless the user names another.
        chip_type: The schema of this family's chip files.
        settings_type: The schema of the config section called ``name``, if there is one.
    """

    name: str
    title: str
    default_chip: ClassVar[str | None] = None
    chip_type: ClassVar[type[Chip] | None] = None
    settings_type: ClassVar[type[BaseModel] | None] = None

    @property
    def fixed_point(self) -> FixedPoint | None:
        """The formats that a float network is rounded to. None if it must be trained anew."""
        return None

    @abstractmethod
    def to_float(self, quantized: Quantized) -> Network:
        """The integers in the float network's units, as a NIR graph holds them."""

    @abstractmethod
    def to_integers(self, network: Network, scheme: Scheme) -> Quantized:
        """The opposite of :meth:`to_float`."""

    @abstractmethod
    def simulator(self, quantized: Quantized) -> Simulator:
        """A bit-exact simulator."""

    def unbounded_simulator(self, quantized: Quantized) -> Simulator | None:
        """A simulator whose state cannot overflow. None if the chip's cannot either."""
        return None

    def stream_simulator(self, quantized: Quantized, *, bounded: bool = True) -> StreamSimulator:
        """A bit-exact simulator that is never reset. Unless ``bounded``, it cannot overflow."""
        raise TsslError(
            f"A network in {self.title}'s arithmetic takes whole samples and no stream. "
            "Use `tssl run`."
        )

    def programmable_layers(self, network: Network) -> dict[str, list[str]]:
        """The populations that the chip's stock neuron cannot run, and what each has beyond it."""
        return {}

    def obstacles(self, network: Network, scheme: Scheme, n_steps: int) -> dict[str, str]:
        """By kind, what keeps a network that the simulators run from a real chip."""
        return {}

    def place(self, network: Network, scheme: Scheme, chip: Chip) -> Placement:
        """Put the network on the chip's cores, or raise ``DoesNotFitError``."""
        raise self.without_costs()

    def estimate(
        self, quantized: Quantized, batches: Iterable[np.ndarray], n_steps: int, chip: Chip
    ) -> Estimate:
        """Count the events of a bit-exact run on the simulator's input, and price them."""
        raise self.without_costs()

    def without_costs(self) -> TsslError:
        """The error to raise where a placement or an estimate is asked for and there is no chip."""
        return TsslError(f"{self.title}'s arithmetic has no model of a chip to place it on.")
