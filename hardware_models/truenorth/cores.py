"""Configured and placed TrueNorth cores. Building them checks that the chip could hold them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.truenorth.profile import TRUENORTH, Profile

OUTPUT_BUS = -1


class Reset(IntEnum):
    """What a spike does to the potential: ``gamma`` in Cassidy's model of the neuron."""

    NORMAL = 0
    LINEAR = 1
    NONE = 2


class Neurons(NamedTuple):
    """Every neuron on the chip, as int32 arrays with one entry each. In a tick::

        V += sum(weights[type of axon] for each active, connected axon)
        V += leak * sign(V) if leak_reversal else leak
        V  = clip(V, the range of the membrane)
        if V >= threshold:              # fires
            V = reset_potential (normal),   V - threshold (linear),            V (none)
        elif V < -negative_threshold:
            V = -negative_threshold if saturates, else
                -reset_potential (normal),  V + negative_threshold (linear),   V (none)

    Attributes:
        core: The core that the neuron lives on.
        target_core, target_axon: The one axon that its spikes go to. With ``OUTPUT_BUS`` as the
            core, the axon is the number of an output line.
        delay_ticks: From firing until the target integrates the spike. The bus ignores it.
    """

    core: np.ndarray
    threshold: np.ndarray
    negative_threshold: np.ndarray
    leak: np.ndarray
    leak_reversal: np.ndarray
    reset: np.ndarray
    reset_potential: np.ndarray
    saturates: np.ndarray
    initial_potential: np.ndarray
    target_core: np.ndarray
    target_axon: np.ndarray
    delay_ticks: np.ndarray

    @classmethod
    def of(cls, count: int, **fields: np.ndarray | int) -> Neurons:
        """A number holds for all neurons. A field left out is 0, or 1 for the delay."""
        values = dict.fromkeys(cls._fields, 0) | {"delay_ticks": 1} | fields
        wide = {name: np.broadcast_to(value, count) for name, value in values.items()}
        # Clipped, so that a huge value is refused and does not wrap into range.
        return cls(**{k: v.clip(-(2**31), 2**31 - 1).astype(np.int32) for k, v in wide.items()})


@dataclass(frozen=True, eq=False)
class Cores:
    """A whole chip's configuration.

    Attributes:
        positions: ``(cores, 2)``: x and y on the mesh.
        axon_types: ``(cores, axons)``.
        crossbar: bool ``(neurons, axons)``: which axons of its own core each neuron listens to.
        weights: ``(neurons, axon types)``.
        inputs: Rows of (input line, core, axon). The host may copy a line to many axons.
        bus_position: Where output spikes leave the mesh.
    """

    positions: np.ndarray
    axon_types: np.ndarray
    crossbar: np.ndarray
    weights: np.ndarray
    neurons: Neurons
    inputs: np.ndarray
    n_inputs: int
    n_outputs: int
    bus_position: tuple[int, int]
    profile: Profile = TRUENORTH

    def __post_init__(self) -> None:
        self._check_shapes()
        self._check_cores()
        self._check_neurons()
        self._check_routes()

    def __len__(self) -> int:
        return len(self.positions)

    def offsets(self) -> np.ndarray:
        """``(neurons, 2)``: how far each neuron's spikes travel in x and in y."""
        places = np.vstack([self.positions, self.bus_position])  # OUTPUT_BUS indexes the last
        return places[self.neurons.target_core] - places[self.neurons.core]

    def _check_shapes(self) -> None:
        count, profile = len(self.neurons.core), self.profile
        if not 1 <= len(self) <= profile.cores:
            raise _refusal(f"There are {len(self):,} cores", f"1 to {profile.cores:,}")
        expected = {
            "positions": (len(self), 2),
            "axon_types": (len(self), profile.axons),
            "crossbar": (count, profile.axons),
            "weights": (count, profile.axon_types),
            "inputs": (len(self.inputs), 3),
        }
        for name, shape in expected.items():
            if getattr(self, name).shape != shape:
                raise _refusal(f"The shape of {name} is {getattr(self, name).shape}", str(shape))
        _check_range("The core of neuron", self.neurons.core, 0, len(self) - 1)

    def _check_cores(self) -> None:
        profile = self.profile
        _check_range("The x of core", self.positions[:, 0], 0, profile.mesh_width - 1)
        _check_range("The y of core", self.positions[:, 1], 0, profile.mesh_height - 1)
        places, sharing = np.unique(
            np.vstack([self.positions, self.bus_position]), axis=0, return_counts=True
        )
        if sharing.max() > 1:
            place = tuple(places[sharing.argmax()].tolist())
            raise _refusal(f"{sharing.max()} cores or buses stand at {place}", "one in a place")
        _check_range("The neuron count of core", np.bincount(self.neurons.core), 0, profile.neurons)
        _check_range("An axon type of core", self.axon_types, 0, profile.axon_types - 1)

    def _check_neurons(self) -> None:
        profile, neurons = self.profile, self.neurons
        _check_range("A crossbar bit of neuron", self.crossbar, 0, 1)
        _check_range("A weight of neuron", self.weights, -profile.max_weight, profile.max_weight)
        ranges = {
            "threshold": (0, profile.max_threshold),
            "negative_threshold": (0, profile.max_threshold),
            "leak": (-profile.max_leak, profile.max_leak),
            "leak_reversal": (0, 1),
            "reset": (Reset.NORMAL.value, Reset.NONE.value),
            "reset_potential": (-profile.potential_range[1], profile.potential_range[1]),
            "saturates": (0, 1),
            "initial_potential": profile.potential_range,
            "target_core": (OUTPUT_BUS, len(self) - 1),
            "delay_ticks": (1, profile.max_delay_ticks),
        }
        for name, (low, high) in ranges.items():
            _check_range(f"The {name} of neuron", getattr(neurons, name), low, high)
        magnitude = np.abs(neurons.reset_potential)
        off_grid = np.flatnonzero(magnitude & (magnitude + 1))  # 0 only for 2**n - 1
        if len(off_grid) and not profile.any_reset_potential:
            raise _refusal(
                f"The reset_potential of neuron {off_grid[0]} is "
                f"{neurons.reset_potential[off_grid[0]]}",
                "0, +/-1, +/-3, +/-7 and so on",
            )

    def _check_routes(self) -> None:
        profile, neurons = self.profile, self.neurons
        to_bus = neurons.target_core == OUTPUT_BUS
        axons = np.where(to_bus, 0, neurons.target_axon)
        lines = np.where(to_bus, neurons.target_axon, 0)
        _check_range("The target_axon of neuron", axons, 0, profile.axons - 1)
        _check_range("The output line of neuron", lines, 0, self.n_outputs - 1)
        reach = profile.reach_cores
        _check_range("The distance to the target of neuron", self.offsets(), -reach, reach)
        _check_range("The line of input", self.inputs[:, 0], 0, self.n_inputs - 1)
        _check_range("The core of input", self.inputs[:, 1], 0, len(self) - 1)
        _check_range("The axon of input", self.inputs[:, 2], 0, profile.axons - 1)


def _check_range(what: str, values: np.ndarray, low: int, high: int) -> None:
    if values.size and (values.min() < low or values.max() > high):
        where = np.argwhere((values < low) | (values > high))[0]
        raise _refusal(f"{what} {where[0]} is {values[tuple(where)]:,}", f"{low:,} to {high:,}")


def _refusal(problem: str, allowed: str) -> TsslError:
    return TsslError(f"{problem}, and the chip holds {allowed}. Change it, or widen the profile.")
