"""A spiking network as a graph of populations and projections, in floats or in integers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Final

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hardware_models.errors import TsslError
from hardware_models.limits import (
    MAX_LAYER_NEURONS,
    MAX_LAYERS,
    MAX_PROJECTIONS,
    MAX_STEPS,
    check_limit,
)
from hardware_models.neurons import Neurons
from hardware_models.synapses import Shape, Synapses

Source = str | None
INPUT: Final = None
"""The source that stands for the network's input. Any text may name a population."""


def source_label(source: Source) -> str:
    return "the input" if source is INPUT else f"'{source}'"


@dataclass(frozen=True, eq=False)
class Population:
    """Neurons of one shape. Messages and results call a population a layer."""

    name: str
    shape: Shape
    neurons: Neurons

    def __post_init__(self) -> None:
        what = f"Layer '{self.name}': the number of neurons"
        check_limit(what, self.size, MAX_LAYER_NEURONS, "Use a smaller layer.")
        for name, values in self.neurons.parameters().items():
            try:
                np.broadcast_to(values, self.shape)
            except ValueError:
                problem = f"{name} has shape {np.shape(values)}, and the layer {self.shape}"
                raise self.refusal(f"{problem}. Make them agree.") from None
        if defect := self.neurons.problem():
            raise self.refusal(f"{defect}. Check the file or the training that it came from.")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def refusal(self, problem: str) -> TsslError:
        return TsslError(f"Layer '{self.name}': {problem}")


@dataclass(frozen=True, eq=False)
class Projection:
    """Synapses that add to the drive of ``target`` what ``source`` gave ``delay_steps`` earlier.

    Without a delay a spike arrives within its own step. Before a sample starts, all is silent.
    """

    source: Source
    target: str
    synapses: Synapses
    delay_steps: int = 0

    def __str__(self) -> str:
        return f"from {source_label(self.source)} to '{self.target}'"


@dataclass(frozen=True)
class Group:
    """One population outside any loop, which can run through all steps at once, or a whole loop.

    Attributes:
        populations: In the order in which they take a step.
    """

    populations: tuple[Population, ...]
    is_loop: bool

    @property
    def names(self) -> list[str]:
        return [population.name for population in self.populations]


@dataclass(frozen=True, eq=False)
class Network:
    """Populations, the last of which is the output, and the projections that drive them.

    Attributes:
        schedule: The groups, each after all those that it listens to.
    """

    input_shape: Shape
    populations: tuple[Population, ...]
    projections: tuple[Projection, ...]
    schedule: tuple[Group, ...] = field(init=False)

    def __post_init__(self) -> None:
        check_limit("The count of layers", len(self.populations), MAX_LAYERS, "Use fewer.")
        check_limit(
            "The count of projections", len(self.projections), MAX_PROJECTIONS, "Use fewer."
        )
        if not self.populations:
            raise TsslError("The network has no neurons. Give it at least one layer.")
        name, count = Counter(each.name for each in self.populations).most_common(1)[0]
        if count > 1:
            raise TsslError(f"Two layers are called '{name}'. Rename one.")
        for projection in self.projections:
            self._check_projection(projection)
        object.__setattr__(self, "schedule", self._schedule())
        self._check_connected()

    def __getitem__(self, name: str) -> Population:
        return self._by_name[name]

    @property
    def output(self) -> Population:
        return self.populations[-1]

    @property
    def size(self) -> int:
        """The count of neurons."""
        return sum(population.size for population in self.populations)

    @property
    def step_order(self) -> list[Population]:
        """The populations in the order in which they take a step."""
        return [population for group in self.schedule for population in group.populations]

    def shape_of(self, source: Source) -> Shape:
        return self.input_shape if source is INPUT else self[source].shape

    def into(self, name: str) -> list[Projection]:
        return [projection for projection in self.projections if projection.target == name]

    def out_of(self, source: Source) -> list[Projection]:
        return [projection for projection in self.projections if projection.source == source]

    def beyond_a_chain(self) -> Projection | None:
        """The first projection that is a skip, a branch or a loop, or that has a delay."""
        names = [population.name for population in self.populations]
        links = set(zip([INPUT, *names], names, strict=False))
        for projection in self.projections:
            link = (projection.source, projection.target)
            if projection.delay_steps or link not in links:
                return projection
            links.remove(link)
        return None

    @cached_property
    def _by_name(self) -> dict[str, Population]:
        return {population.name: population for population in self.populations}

    def _check_projection(self, projection: Projection) -> None:
        for name in (projection.source, projection.target):
            if name is not INPUT and name not in self._by_name:
                raise TsslError(f"A projection {projection} names a layer that does not exist.")
        target, synapses = self[projection.target], projection.synapses
        if not 0 <= projection.delay_steps <= MAX_STEPS:
            raise target.refusal(
                f"the delay from {source_label(projection.source)} is {projection.delay_steps:,} "
                f"steps. Keep it from 0 to {MAX_STEPS:,}."
            )
        arriving = self.shape_of(projection.source)
        if synapses.is_spatial:
            source_fits = synapses.input_shape == arriving
        else:  # a dense matrix sees any shape as flat
            source_fits = math.prod(synapses.input_shape) == math.prod(arriving)
        if not source_fits or synapses.output_shape != target.shape:
            raise target.refusal(
                f"its weights map {synapses.input_shape} to {synapses.output_shape}, but the layer "
                f"has shape {target.shape} and {source_label(projection.source)} has {arriving}. "
                "Make them agree."
            )

    def _check_connected(self) -> None:
        for group in self.schedule:
            sources = {each.source for name in group.names for each in self.into(name)}
            if sources <= set(group.names):
                raise group.populations[0].refusal("nothing leads to it. Connect or remove it.")
        for group in self.schedule:
            targets = {each.target for name in group.names for each in self.out_of(name)}
            if targets <= set(group.names) and self.output not in group.populations:
                raise group.populations[0].refusal("it leads to no output. Connect or remove it.")

    def _schedule(self) -> tuple[Group, ...]:
        """Loops are the graph's strongly connected components."""
        number = {population.name: index for index, population in enumerate(self.populations)}
        edges = [
            (number[projection.source], number[projection.target], projection.delay_steps)
            for projection in self.projections
            if projection.source is not INPUT
        ]
        links = sparse.lil_matrix((len(number), len(number)), dtype=bool)
        for source, target, _ in edges:
            links[source, target] = True
        component = csgraph.connected_components(links, connection="strong")[1].tolist()
        undelayed = [(source, target) for source, target, delay in edges if not delay]
        try:
            within_a_step = _in_order(number.values(), undelayed)
        except CycleError as error:
            loop = " to ".join(f"'{self.populations[index].name}'" for index in error.args[1])
            raise TsslError(f"The loop from {loop} has no delay. Give it a step.") from None
        component_edges = [(component[source], component[target]) for source, target, _ in edges]
        between = [(source, target) for source, target in component_edges if source != target]
        groups = []
        for label in _in_order(component, between):
            members = tuple(self.populations[i] for i in within_a_step if component[i] == label)
            groups.append(Group(members, is_loop=(label, label) in component_edges))
        return tuple(groups)


def _in_order(nodes: Iterable[int], edges: Iterable[tuple[int, int]]) -> list[int]:
    """The nodes, with the source of each edge before its target."""
    sorter: TopologicalSorter[int] = TopologicalSorter({node: [] for node in nodes})
    for source, target in edges:
        sorter.add(target, source)
    return list(sorter.static_order())
