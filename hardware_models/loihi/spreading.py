"""Spreads a placed network over the idle cores of its chips, so that a step ends sooner.

Placement has no data, so every neuron is taken to fire at one rate.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from hardware_models.loihi.blocks import Blocks, Reach
from hardware_models.loihi.cutting import Cutter
from hardware_models.network import INPUT, Population, Source

ASSUMED_RATE = 0.1  # spikes of a neuron in a step. Graded input is sent at every step.
LEAST_GAIN = 0.02  # the share of the time that more cores must save to be worth it


def spread(cutter: Cutter, graded_input: bool) -> None:
    """Cut the slowest population finer again and again, and keep the cuts with the shortest step.

    More cores also mean more messages from their sources, so the last cuts need not be the best.
    """
    timer, chip = _Timer(cutter, graded_input), cutter.chip
    available = math.ceil(timer.cores / chip.cores) * chip.cores
    shortest, best = math.inf, dict(cutter.cuts)
    while True:
        busy = {each: timer.busy_seconds(each) for each in cutter.network.populations}
        slowest = max(busy, key=busy.__getitem__)
        barrier = chip.barrier(math.ceil(timer.cores / chip.cores_per_tile))
        seconds = max(busy[slowest], timer.input_seconds()) + barrier
        if seconds < (1 - LEAST_GAIN) * shortest:
            shortest, best = seconds, dict(cutter.cuts)
        if timer.input_seconds() >= busy[slowest]:
            break
        if (blocks := _faster_cut(timer, slowest, available - timer.cores)) is None:
            break
        cutter.cuts[slowest.name] = blocks
    cutter.cuts = best


class _Timer:
    """The times of a step with the cutter's present cuts."""

    def __init__(self, cutter: Cutter, graded_input: bool) -> None:
        self.cutter = cutter
        self.input_rate = 1.0 if graded_input else ASSUMED_RATE

    @property
    def cores(self) -> int:
        return sum(map(len, self.cutter.cuts.values()))

    def busy_seconds(self, population: Population) -> float:
        """The time that the population's slowest core takes for a step."""
        cutter, blocks = self.cutter, self.cutter.cuts[population.name]
        counts = {
            "neuron_update": blocks.neurons,
            "active_update": blocks.neurons,
            "spike": ASSUMED_RATE * blocks.neurons,
            "message_out": ASSUMED_RATE * cutter.usage(population, blocks)["output_axons"],
        }
        for projection in cutter.network.into(population.name):
            reach = Reach(projection.synapses, blocks)
            fired = np.full(math.prod(reach.source_shape), self._rate(projection.source))
            messages, events = reach.arrivals(fired)
            counts["message_in"] = counts.get("message_in", 0) + messages
            counts[reach.event] = counts.get(reach.event, 0) + events
        return float(cutter.chip.busy_seconds(counts).max())

    def input_seconds(self) -> float:
        """The time that the port takes to send one step of input."""
        cutter = self.cutter
        messages = sum(
            int(Reach(each.synapses, cutter.cuts[each.target]).targets.sum())
            for each in cutter.network.out_of(INPUT)
        )
        return self.input_rate * messages * cutter.chip.message_out_seconds

    def _rate(self, source: Source) -> float:
        return self.input_rate if source is INPUT else ASSUMED_RATE


def _faster_cut(timer: _Timer, population: Population, spare_cores: int) -> Blocks | None:
    """The fastest of the cuts with the fewest cores that gain anything and keep every limit."""
    cutter, name = timer.cutter, population.name
    present = cutter.cuts[name]
    seconds_to_beat = (1 - LEAST_GAIN) * timer.busy_seconds(population)
    sources = [cutter.network[x.source] for x in cutter.network.into(name) if x.source is not INPUT]
    faster: dict[Blocks, float] = {}
    for cores, equally_many in itertools.groupby(cutter.candidates(population), key=len):
        if faster or cores > len(present) + spare_cores:
            break
        for blocks in equally_many:
            cutter.cuts[name] = blocks
            seconds = timer.busy_seconds(population)
            if seconds < seconds_to_beat and all(map(cutter.is_placed, [population, *sources])):
                faster[blocks] = seconds
    cutter.cuts[name] = present
    return min(faster, key=faster.__getitem__, default=None)
