"""The geometry of a TrueNorth-style chip."""

from __future__ import annotations

from dataclasses import asdict, dataclass

from hardware_models.errors import TsslError

# The widest profile that the simulator's 32-bit sums and a machine's memory can serve.
RANGES = {
    "axons": (2, 4096),
    "neurons": (2, 4096),
    "axon_types": (2, 256),
    "weight_bits": (2, 16),
    "leak_bits": (2, 16),
    "potential_bits": (4, 30),
    "threshold_bits": (2, 29),
    "max_delay_ticks": (1, 255),
    "mesh_width": (1, 1024),
    "mesh_height": (1, 1024),
    "reach_cores": (1, 1024),
}


@dataclass(frozen=True)
class Profile:
    """What a chip can hold. The defaults are IBM's TrueNorth; an FPGA's cores may be wider.

    Unless noted, the figures are those of Merolla et al. 2014 as quoted in the research notes of
    github.com/dyigitpolat/mimarsinan.

    Attributes:
        axons, neurons: In one core.
        axon_types: A neuron has one weight for each type of axon.
        weight_bits, leak_bits: A sign and a magnitude. The leak's is from pytruenorth's source.
        potential_bits: Two's complement.
        threshold_bits: Unsigned. An assumption, not confirmed by any source.
        reach_cores: How far a spike can travel in x, and in y.
        any_reset_potential: If False, only 0, +/-1, +/-3, +/-7 and so on, as NeMo's manual says.
    """

    axons: int = 256
    neurons: int = 256
    axon_types: int = 4
    weight_bits: int = 9
    leak_bits: int = 9
    potential_bits: int = 20
    threshold_bits: int = 18
    max_delay_ticks: int = 15
    mesh_width: int = 64
    mesh_height: int = 64
    reach_cores: int = 255
    any_reset_potential: bool = False

    def __post_init__(self) -> None:
        values = asdict(self)
        for name, (low, high) in RANGES.items():
            if not isinstance(values[name], int) or not low <= values[name] <= high:
                raise TsslError(
                    f"The core profile's {name} is {values[name]!r}. "
                    f"Choose a whole number from {low} to {high:,}."
                )

    @property
    def cores(self) -> int:
        return self.mesh_width * self.mesh_height

    @property
    def max_weight(self) -> int:
        return 2 ** (self.weight_bits - 1) - 1

    @property
    def max_leak(self) -> int:
        return 2 ** (self.leak_bits - 1) - 1

    @property
    def max_threshold(self) -> int:
        return 2**self.threshold_bits - 1

    @property
    def potential_range(self) -> tuple[int, int]:
        return -(2 ** (self.potential_bits - 1)), 2 ** (self.potential_bits - 1) - 1


TRUENORTH = Profile()
