"""Which cores a network takes on a chip, and how full they are."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hardware_models.costs.chip import Chip


@dataclass(frozen=True, eq=False)
class LayerCores:
    """The cores of one layer. A core serves one layer only.

    Attributes:
        tiles: ``(cores, 2)``: column and row on the mesh. Further chips continue the mesh.
        usage: For each resource, such as ``neurons``, what each core uses.
    """

    name: str
    tiles: np.ndarray
    usage: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.tiles)

    def fill(self, chip: Chip) -> dict[str, np.ndarray]:
        """Each core's share of each resource that the chip limits."""
        limits = {resource: core_limit(chip, resource) for resource in self.usage}
        return {name: self.usage[name] / limit for name, limit in limits.items() if limit}


def core_limit(chip: Chip, resource: str) -> int | None:
    return getattr(chip, f"{resource}_per_core", None)


@dataclass(frozen=True, eq=False)
class Placement:
    """Cores are numbered through the layers in order.

    Attributes:
        missing_features: What the network needs and the chip lacks, and how estimates treat it.
        notes: What else estimates for this network leave out.
        obstacles: By kind, what keeps the network from a real chip.
    """

    chip: Chip
    layers: tuple[LayerCores, ...]
    missing_features: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    obstacles: dict[str, str] = field(default_factory=dict)

    @property
    def tiles(self) -> np.ndarray:
        return np.concatenate([layer.tiles for layer in self.layers])

    @property
    def cores(self) -> int:
        return sum(map(len, self.layers))

    @property
    def expected_cores(self) -> tuple[int, int] | None:
        """The fewest and the most cores that the maker's compiler may take.

        None if that is unknown, or when placing for latency, which that compiler does not do.
        """
        if self.chip.cores_range is None or self.chip.place_for != "cores":
            return None
        low, high = self.chip.cores_range
        return math.floor(low * self.cores), math.ceil(high * self.cores)

    @property
    def chips(self) -> int:
        return len(np.unique(self.tiles // (self.chip.mesh_columns, self.chip.mesh_rows), axis=0))

    @property
    def static_watts(self) -> float:
        """The share of the chip's static power that falls on the cores in use."""
        return self.chip.static_watts * self.cores / self.chip.cores

    @property
    def spans(self) -> list[slice]:
        """For each layer, the numbers of its cores."""
        ends = np.cumsum([len(layer) for layer in self.layers]).tolist()
        return [slice(end - len(layer), end) for layer, end in zip(self.layers, ends, strict=True)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "chip": self.chip.name,
            "cores": self.cores,
            "chips": self.chips,
            "cores_per_chip": self.chip.cores,
            "placed_for": self.chip.place_for,
            "expected_cores": self.expected_cores,
            "missing_features": list(self.missing_features),
            "obstacles": self.obstacles,
            "layers": [self._describe(layer) for layer in self.layers],
        }

    def _describe(self, layer: LayerCores) -> dict[str, Any]:
        fullest = {name: float(shares.max()) for name, shares in layer.fill(self.chip).items()}
        return {
            "name": layer.name,
            "cores": len(layer),
            "neurons": int(layer.usage["neurons"].sum()),
            "fullest_core": {name: int(used.max()) for name, used in layer.usage.items()},
            "fill": fullest,
            "binding_limit": max(fullest, key=fullest.__getitem__),
        }
