"""Cuts each population into as few blocks as keep the limits of a Loihi core."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hardware_models.costs.placement import core_limit
from hardware_models.errors import DoesNotFitError
from hardware_models.loihi.blocks import Blocks, Reach, as_volume
from hardware_models.loihi.chip import LoihiChip
from hardware_models.loihi.weights import declared_weight_bits
from hardware_models.network import Network, Population
from hardware_models.synapses import Shape, Synapses

WORD_BITS = 64
REMEDIES = {
    "synapse_bytes": "Give it fewer inputs (pool before it) or fewer weight bits",
    "input_axons": "Give it fewer inputs (pool before it), or choose loihi2",
    "output_axons": "Make the layer that it feeds smaller, or choose loihi2",
}

Usage = dict[str, np.ndarray]


class Cutter:
    """Cuts populations into blocks, the last first, since a cut sets the fan-out into it."""

    def __init__(self, network: Network, chip: LoihiChip, weight_bits: int) -> None:
        self.network, self.chip, self.weight_bits = network, chip, weight_bits
        self.cuts: dict[str, Blocks] = {}

    def cut_all(self) -> None:
        """In a loop, a later cut can overfill an earlier one, which then gets more cores."""
        order = self.network.step_order[::-1]
        while unplaced := [each for each in order if not self.is_placed(each)]:
            problems: list[str] = []
            for population in unplaced:
                if blocks := self._fewest_blocks(population):
                    self.cuts[population.name] = blocks
                else:
                    problems.insert(0, self._explain_misfit(population))
            if problems:
                heading = f"The network does not fit {self.chip.name}."
                raise DoesNotFitError("\n".join([heading, *problems]))

    def usage(self, population: Population, blocks: Blocks) -> Usage:
        """For each resource, how much of it the core of each block uses."""
        reaches = [Reach(each.synapses, blocks) for each in self.network.into(population.name)]
        bits = [reach.weights * self._stored_bits(reach.synapses) for reach in reaches]
        words = sum(_divide_up(each, WORD_BITS) for each in bits)
        return {
            "neurons": blocks.neurons,
            "synapse_bytes": np.asarray(words) * (WORD_BITS // 8),
            "input_axons": np.sum([reach.input_axons for reach in reaches], axis=0),
            "output_axons": blocks.total(self._targets(population, blocks)),
        }

    def is_placed(self, population: Population) -> bool:
        blocks = self.cuts.get(population.name)
        return blocks is not None and not self._exceeded(self.usage(population, blocks))

    def _stored_bits(self, synapses: Synapses) -> int:
        """The bits of a core's memory that one of these weights takes."""
        bits = declared_weight_bits(synapses, self.weight_bits)
        if not synapses.is_conv:
            bits += self.chip.dense_overhead_bits
        return bits if self.chip.shares_pooled_weights else bits * math.prod(synapses.pool)

    def _targets(self, population: Population, own: Blocks | None) -> np.ndarray:
        """For each neuron, how many cores it sends to, among those that are cut so far."""
        cuts = self.cuts | {population.name: own}
        targets = np.zeros(population.size, np.int64)
        for projection in self.network.out_of(population.name):
            if blocks := cuts.get(projection.target):
                targets += Reach(projection.synapses, blocks).targets
        return targets

    def _fewest_blocks(self, population: Population) -> Blocks | None:
        """Of the cuts with equally few cores, that with the fewest axons and so messages."""
        # No cut needs fewer input axons or less memory on a core than one neuron to each.
        if {"input_axons", "synapse_bytes"} & set(self._exceeded(self._one_each(population))):
            return None
        if self._targets(population, None).max() > (self.chip.output_axons_per_core or math.inf):
            return None
        for _, equally_many in itertools.groupby(self.candidates(population), key=len):
            axons = {}
            for blocks in equally_many:
                usage = self.usage(population, blocks)
                if not self._exceeded(usage):
                    axons[blocks] = usage["input_axons"].sum()
            if axons:
                return min(axons, key=axons.__getitem__)
        return None

    def candidates(self, population: Population) -> list[Blocks]:
        """Cuts finer than the present one that a quick look cannot rule out, fewest first."""
        chip, shape = self.chip, as_volume(population.shape)
        arriving = [each.synapses for each in self.network.into(population.name)]
        channel_bits = sum(each.weight[0].size * self._stored_bits(each) for each in arriving)
        fewest = max(
            self._targets(population, None).sum() / (chip.output_axons_per_core or math.inf),
            len(self.cuts.get(population.name, ())) + 1,  # so that cutting again comes to an end
        )

        def plausible(splits: Shape) -> bool:
            largest = [math.ceil(size / parts) for size, parts in zip(shape, splits, strict=True)]
            return (
                math.prod(largest) <= chip.neurons_per_core
                and largest[0] * channel_bits <= 8 * chip.synapse_bytes_per_core
                and math.prod(splits) >= fewest
            )

        every_cut = itertools.product(*map(_useful_splits, shape))
        return sorted((Blocks(shape, splits) for splits in filter(plausible, every_cut)), key=len)

    def _one_each(self, population: Population) -> Usage:
        """What the cores would hold with one neuron on each."""
        shape = as_volume(population.shape)
        return self.usage(population, Blocks(shape, shape))

    def _exceeded(self, usage: Usage) -> list[str]:
        limits = {resource: core_limit(self.chip, resource) or math.inf for resource in usage}
        return [resource for resource, used in usage.items() if used.max() > limits[resource]]

    def _explain_misfit(self, population: Population) -> str:
        usage = self._one_each(population)
        exceeded = self._exceeded(usage)
        resource = exceeded[0] if exceeded else "output_axons"
        return (
            f"Layer '{population.name}': one neuron needs {usage[resource].max():,} "
            f"{resource.replace('_', ' ')}, and a core has {core_limit(self.chip, resource):,}. "
            f"{REMEDIES[resource]}."
        )


def _useful_splits(size: int) -> list[int]:
    """For each size of part, the fewest parts that reach it."""
    return np.unique(_divide_up(size, np.arange(1, size + 1))).tolist()


def _divide_up(dividend: np.ndarray | int, divisor: np.ndarray | int) -> np.ndarray:
    return np.asarray((dividend + divisor - 1) // divisor)
