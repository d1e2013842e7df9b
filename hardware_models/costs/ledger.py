"""From counted events to energy and time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hardware_models.costs.chip import Counts
from hardware_models.costs.placement import Placement

REPORTED_AS = {
    "dense_event": "synaptic_events",
    "conv_event": "synaptic_events",
    "neuron_update": "neuron_updates",
    "active_update": "active_updates",
    "spike": "spikes",
    "message_out": "messages",
    "hop": "hops",
    "hop_x": "hops",
    "hop_y": "hops",
}
COUNT_NAMES = tuple(dict.fromkeys(REPORTED_AS.values()))
ENERGY_PARTS = {
    "synapses": ("dense_event", "conv_event"),
    "neurons": ("neuron_update", "active_update", "spike"),
    "network": ("message_in", "message_out", "hop", "hop_x", "hop_y"),
}
CHUNK_UPDATES = 2**22  # neurons times steps times samples that are in memory at once


@dataclass(frozen=True)
class Events:
    """What a batch caused.

    Attributes:
        alone: Each sample on an otherwise idle chip, from its first input to its last output.
        streamed: Each sample's share of a full pipeline, in which it follows itself.
        fill_steps: The steps that pass before the first output.
    """

    alone: Counts
    streamed: Counts
    fill_steps: int


def in_chunks(batches: Iterable[np.ndarray], updates_per_sample: int) -> Iterator[np.ndarray]:
    """Batches ``(steps, batch, ...)``, cut small enough to count."""
    size = max(CHUNK_UPDATES // updates_per_sample, 1)
    for inputs in batches:
        for start in range(0, inputs.shape[1], size):
            yield inputs[:, start : start + size]


def overlap(counts: Counts, period: int) -> Counts:
    """The counts of a pipeline that starts the same sample every ``period`` steps."""
    return {
        operation: np.stack([values[step::period].sum(axis=0) for step in range(period)])
        for operation, values in counts.items()
    }


@dataclass(frozen=True)
class Costs:
    """Energy and time of counted events.

    Attributes:
        dynamic_joules: For each of ``ENERGY_PARTS``, shaped as the counts.
        busy_seconds: Shaped as the counts.
        step_seconds, static_joules: ``(steps, batch)``.
    """

    dynamic_joules: dict[str, np.ndarray]
    busy_seconds: np.ndarray
    step_seconds: np.ndarray
    static_joules: np.ndarray

    @property
    def step_joules(self) -> np.ndarray:
        return self.static_joules + sum(part.sum(axis=2) for part in self.dynamic_joules.values())


def price(counts: Counts, placement: Placement) -> Costs:
    chip, nothing = placement.chip, np.zeros(counts["spike"].shape)
    dynamic = {
        part: sum((counts[name] * chip.joules(name) for name in names if name in counts), nothing)
        for part, names in ENERGY_PARTS.items()
    }
    busy, seconds = chip.times(counts, tiles=len(np.unique(placement.tiles, axis=0)))
    return Costs(dynamic, busy, seconds, seconds * placement.static_watts)


class Ledger:
    """Adds up batches in memory that does not grow with the cores times the samples."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.samples = 0
        self.fill_steps = 0
        self._sums: dict[str, Any] = defaultdict(float)
        self._by_sample: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, events: Events) -> None:
        alone = price(events.alone, self.placement)
        streamed = price(events.streamed, self.placement)
        joules, seconds = alone.step_joules, alone.step_seconds
        self.samples += seconds.shape[1]
        self.fill_steps = events.fill_steps
        for name in COUNT_NAMES:  # a count that this chip lacks is reported as 0
            self._add_samples(name, np.zeros(alone.busy_seconds.shape))
        for operation, counts in events.alone.items():
            if operation in REPORTED_AS:
                self._add_samples(REPORTED_AS[operation], counts)
        layers_and_port = [*self.placement.spans, slice(-1, None)]
        slowest = [alone.busy_seconds[..., span].max(axis=2) for span in layers_and_port]
        costs = {
            **alone.dynamic_joules,
            "busy_seconds": alone.busy_seconds,
            "layer_seconds": np.stack(slowest, axis=2),
            "static_joules": alone.static_joules,
            "seconds": seconds,
            "seconds_squared": seconds**2,
            "joules_squared": joules**2,
            "streamed_joules": streamed.step_joules,
            "streamed_seconds": streamed.step_seconds,
        }
        for name, values in costs.items():
            self._add_samples(name, values)
        self._by_sample["energy_joules"].append(joules.sum(axis=0))
        self._by_sample["latency_seconds"].append(seconds.sum(axis=0))

    def means(self) -> dict[str, np.ndarray]:
        """Means over samples, each ``(steps, ...)``."""
        return {name: total / self.samples for name, total in self._sums.items()}

    def by_sample(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self._by_sample.items()}

    def _add_samples(self, name: str, values: np.ndarray) -> None:
        """Add ``(steps, batch, ...)`` to a running sum over samples."""
        self._sums[name] += values.sum(axis=1)
