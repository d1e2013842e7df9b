"""The estimated cost of one inference, by step, by layer and by core."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hardware_models.costs.ledger import COUNT_NAMES, ENERGY_PARTS, Ledger
from hardware_models.costs.placement import Placement
from hardware_models.display import html_table

EVERY = slice(None)
Row = dict[str, Any]
Ends = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Means over samples for one inference that has the chip to itself. Nothing is measured.

    Attributes:
        fill_steps: The steps that pass before the first output.
        by_sample: ``energy_joules`` and ``latency_seconds`` of each sample.
        neurobench: Sparsity, effective operations and footprint.
    """

    placement: Placement
    fill_steps: int
    by_sample: dict[str, np.ndarray]
    neurobench: dict[str, float]
    _means: dict[str, np.ndarray]

    @classmethod
    def of(cls, ledger: Ledger, neurobench: dict[str, float]) -> Estimate:
        """The estimate for all samples whose events the ledger has counted."""
        return cls(
            ledger.placement, ledger.fill_steps, ledger.by_sample(), neurobench, ledger.means()
        )

    @property
    def energy_joules(self) -> float:
        """The energy of one inference: its events, and the static power of the cores in use."""
        return float(self.by_sample["energy_joules"].mean())

    @property
    def latency_seconds(self) -> float:
        """The time that one inference takes, from its first input to its last output."""
        return float(self.by_sample["latency_seconds"].mean())

    @property
    def whole_chip_energy_joules(self) -> float:
        """What a power meter would show: idle cores draw their static power too."""
        return self._dynamic_joules + self._whole_chip_static_joules

    @property
    def expected(self) -> dict[str, Ends | None]:
        """For each figure, the range in which a measurement should lie, or None if unknown."""
        chip, totals = self.placement.chip, self._totals(EVERY, EVERY)
        latency = _scaled(self.latency_seconds, chip.latency_range)
        overhead_joules = chip.overhead_watts * self.placement.chips * self.latency_seconds
        dynamic = _sum(_scaled(self._dynamic_joules, chip.dynamic_range), (0, overhead_joules))
        whole_chip = _scaled(self._whole_chip_static_joules, chip.static_range, chip.latency_range)
        in_use = _scaled(totals["static_joules"], chip.static_range, chip.latency_range)
        period = _scaled(float(self._means["streamed_seconds"].sum()), chip.latency_range)
        return {
            "latency_seconds": latency,
            "throughput_per_second": None if period is None else (1 / period[1], 1 / period[0]),
            "dynamic_joules": dynamic,
            "whole_chip_static_joules": whole_chip,
            "energy_joules": _sum(dynamic, in_use),
            "whole_chip_energy_joules": _sum(dynamic, whole_chip),
        }

    @property
    def notes(self) -> list[str]:
        """What a reader must know before quoting the figures."""
        placement = self.placement
        notes = [*placement.missing_features, *placement.notes, *placement.chip.notes]
        if self.placement.chips > 1:
            notes.append(
                f"The network spans {self.placement.chips} chips. Links between chips are costed "
                "as ordinary hops with no further delay, so expect more time than this."
            )
        return notes

    @property
    def steps(self) -> list[Row]:
        """The counts, energy and latency of each step of the chip."""
        rows = []
        for step, seconds in enumerate(self._means["seconds"].tolist()):
            row = {"step": step, "latency_seconds": seconds}
            row |= self._totals(slice(step, step + 1), EVERY)
            row["energy_std_joules"] = self._std("joules_squared", step, row["energy_joules"])
            row["latency_std_seconds"] = self._std("seconds_squared", step, seconds)
            rows.append(row)
        return rows

    @property
    def layers(self) -> list[Row]:
        """The cores, counts and energy of each layer.

        ``busy_seconds`` is the time of the layer's slowest core. Layers work side by side.
        """
        busy = self._means["layer_seconds"].sum(axis=0).tolist()
        described = self.placement.to_dict()["layers"]
        return [
            layer | self._totals(EVERY, span) | {"busy_seconds": seconds}
            for layer, span, seconds in zip(described, self.placement.spans, busy, strict=False)
        ]

    @property
    def input_port(self) -> Row:
        """Sending the input across the mesh. With the layers it adds up to the total."""
        busy = float(self._means["layer_seconds"][:, -1].sum())
        return self._totals(EVERY, slice(self.placement.cores, None)) | {"busy_seconds": busy}

    def core_steps(self) -> list[Row]:
        """One row for each core at each step."""
        owners = [layer.name for layer in self.placement.layers for _ in range(len(layer))]
        return [
            {"step": step, "core": core, "layer": owners[core], "column": column, "row": row}
            | self._totals(slice(step, step + 1), slice(core, core + 1))
            | {"busy_seconds": float(self._means["busy_seconds"][step, core])}
            for step in range(len(self._means["seconds"]))
            for core, (column, row) in enumerate(self.placement.tiles.tolist())
        ]

    def to_dict(self) -> Row:
        """All figures as plain data, with the keys of ``tssl estimate --json``."""
        placement = self.placement
        joules, seconds = self.by_sample["energy_joules"], self.by_sample["latency_seconds"]
        streamed_seconds = float(self._means["streamed_seconds"].sum())
        streamed_joules = float(self._means["streamed_joules"].sum())
        idle_watts = self._whole_chip_watts - placement.static_watts
        return {
            **placement.to_dict(),
            "samples": len(joules),
            **self._totals(EVERY, EVERY),
            "latency_seconds": self.latency_seconds,
            "energy_delay_joule_seconds": float((joules * seconds).mean()),
            "whole_chip_static_joules": self._whole_chip_static_joules,
            "whole_chip_energy_joules": self.whole_chip_energy_joules,
            "pipeline_fill_steps": self.fill_steps,
            "pipeline_fill_seconds": float(self._means["seconds"][: self.fill_steps].sum()),
            "throughput_per_second": 1 / streamed_seconds,
            "streamed_energy_joules": streamed_joules,
            "streamed_whole_chip_energy_joules": streamed_joules + idle_watts * streamed_seconds,
            "expected": self.expected,
            "spread": {name: _spread(values) for name, values in self.by_sample.items()},
            "neurobench": self.neurobench,
            "steps": self.steps,
            "layers": self.layers,
            "input_port": self.input_port,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return f"<{self._headline()}>"

    def _repr_html_(self) -> str:
        rows = [(x["name"], x["cores"], f"{1e6 * x['energy_joules']:.4g}") for x in self.layers]
        return html_table(self._headline(), ("Layer", "Cores", "Energy in uJ"), rows, self.notes)

    def _headline(self) -> str:
        return (
            f"Estimate for one inference on {self.placement.chip.name}: "
            f"{1e6 * self.energy_joules:.4g} uJ and {1e3 * self.latency_seconds:.4g} ms; "
            f"{1e6 * self.whole_chip_energy_joules:.4g} uJ on the whole chip"
        )

    @property
    def _dynamic_joules(self) -> float:
        return self._totals(EVERY, EVERY)["dynamic_joules"]

    @property
    def _whole_chip_watts(self) -> float:
        return self.placement.chips * self.placement.chip.static_watts

    @property
    def _whole_chip_static_joules(self) -> float:
        return self._whole_chip_watts * self.latency_seconds

    def _totals(self, steps: slice, columns: slice) -> Row:
        """Energies and counts over some steps and some columns: the cores, then the input port."""

        def total(name: str) -> float:
            return float(self._means[name][steps, columns].sum())

        parts = {f"{part}_joules": total(part) for part in ENERGY_PARTS}
        chosen_cores = range(self.placement.cores)[columns]  # the port draws no static power
        share = len(chosen_cores) / self.placement.cores
        static = float(self._means["static_joules"][steps].sum()) * share
        dynamic = sum(parts.values())
        return {
            "energy_joules": dynamic + static,
            "dynamic_joules": dynamic,
            "static_joules": static,
            **parts,
            **{name: total(name) for name in COUNT_NAMES},
        }

    def _std(self, squares: str, step: int, mean: float) -> float:
        variance = self._means[squares][step] - mean**2
        if variance > 1e-12 * mean**2:  # anything smaller is rounding error
            return float(np.sqrt(variance))
        return 0.0


def _scaled(value: float, *ranges: Ends | None) -> Ends | None:
    """The value times all the low factors, and times all the high. None if a range is unknown."""
    low = high = value
    for factors in ranges:
        if factors is None:
            return None
        low, high = low * factors[0], high * factors[1]
    return low, high


def _sum(first: Ends | None, second: Ends | None) -> Ends | None:
    if first is None or second is None:
        return None
    return first[0] + second[0], first[1] + second[1]


def _spread(values: np.ndarray) -> dict[str, float]:
    names = ("min", "p5", "median", "p95", "max")
    points = np.percentile(values, (0, 5, 50, 95, 100)).tolist()
    return {"std": float(values.std()), **dict(zip(names, points, strict=True))}
