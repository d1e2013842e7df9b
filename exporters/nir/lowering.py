"""From anyone's NIR graph to a network in discrete time."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import nir
import numpy as np

from exporters.nir.delayed_bias import bias_clock
from exporters.nir.fusion import MAX_UNROLLED, Gain, fuse, synapses_of
from exporters.nir.linear import PORTS, LinearPath, check_size
from exporters.nir.loops import close_loops, forward_order
from exporters.nir.metadata import graph_interface, layer_names
from exporters.nir.neurons import SteppedNeurons, discretize, memoryless_readout
from exporters.nir.nodes import Node, without_batch
from exporters.nir.thresholds import rescale_voltages
from exporters.nir.topology import Path, Topology, find_paths
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_PROJECTIONS, check_limit
from hardware_models.network import INPUT, Network, Population, Projection, Source
from hardware_models.synapses import Shape

logger = logging.getLogger(__name__)

Discretizer = Callable[[Node, Shape, float | None], SteppedNeurons]
"""Gives what a neuron node of some shape computes in a step of so many seconds."""


def lower(graph: nir.NIRGraph, dt_seconds: float | None = None) -> Network:
    """What a graph computes in steps of ``dt_seconds``.

    Our own graphs carry their step length, and graphs without times need none. Whatever a
    :class:`Network` cannot say is refused with the name of its node.
    """
    interface = graph_interface(graph)
    if dt_seconds is None and interface:
        dt_seconds = interface.dt_seconds
    return lower_paths(find_paths(graph), dt_seconds, discretize, layer_names(graph))


def lower_paths(
    topology: Topology,
    dt_seconds: float | None,
    discretizer: Discretizer,
    names: Mapping[str, str] | None = None,
) -> Network:
    """``names`` are those that our own graphs give their neuron nodes."""
    if dt_seconds is not None and not 0 < dt_seconds < math.inf:
        raise TsslError(f"--dt is {dt_seconds}. Give the length of a step in seconds, above 0.")
    with np.errstate(over="ignore", invalid="ignore"):
        return _Lowering(topology, names or {}, dt_seconds, discretizer).network()


@dataclass
class _Layer:
    """A population on its way: its node, the shape that the graph gives it, and what arrives."""

    node: Node
    name: str
    shape: Shape
    incoming: list[LinearPath] = field(default_factory=list)

    def biases(self, gain: np.ndarray) -> dict[int, np.ndarray]:
        """By delay, the flat bias that the linear nodes add to the drive."""
        totals = {0: np.zeros(len(gain))}
        for path in self.incoming:
            for delay, bias in path.biases.items():
                totals[delay] = totals.get(delay, 0) + bias
        return {delay: bias * gain for delay, bias in totals.items()}


class _Lowering:
    def __init__(
        self,
        topology: Topology,
        names: Mapping[str, str],
        dt_seconds: float | None,
        discretizer: Discretizer,
    ):
        self.topology, self.names, self.dt_seconds = topology, names, dt_seconds
        self.discretizer = discretizer
        self.paths, self.last = _without_plain_output(topology)
        self.layers: dict[str, _Layer] = {}  # by node
        self.linear: dict[int, LinearPath] = {}  # by place in `paths`, each after its source's
        self.input_shape = self._follow_shapes()

    def network(self) -> Network:
        layers = self.layers.values()
        if len({layer.name for layer in layers}) < len(layers):
            raise TsslError("The graph's metadata gives two layers one name. Export it again.")
        stepped = {layer.name: self._stepped(layer) for layer in layers}
        biases = {layer.name: layer.biases(stepped[layer.name].gain) for layer in layers}
        flat = {
            layer.name for layer in layers if _differs_by_pixel(biases[layer.name], layer.shape)
        }
        projections = self._projections(stepped, flat)
        order = self._order(projections)
        projections = close_loops(projections, order)
        by_name = {layer.name: layer for layer in layers}
        populations: list[Population] = []
        for name in order:
            into = [projection for projection in projections if projection.target == name]
            population = _population(by_name[name], stepped[name], biases[name].pop(0), into)
            delayed = {delay: bias for delay, bias in biases[name].items() if bias.any()}
            if delayed:
                taken = [*order, *(each.name for each in populations)]
                clock, added = bias_clock(population, into, delayed, taken)
                populations.append(clock)
                projections += added
            populations.append(population)
        places = {population.name: index for index, population in enumerate(populations)}
        projections.sort(key=lambda projection: places[projection.target])
        return Network(self.input_shape, tuple(populations), tuple(projections))

    def _follow_shapes(self) -> Shape:
        """Read each path once the shape of its source is known. Gives that of the input."""
        start = self.topology.start
        declared = _declared_shape(start)
        reached = [(start, declared)]
        for source, shape in reached:  # which grows as the loop finds further layers
            for index, path in enumerate(self.paths):
                if path.source is not source:
                    continue
                linear = LinearPath(path.steps, shape, path.own_steps, self.dt_seconds)
                if path.target.name not in self.layers:
                    node = self.last if path.target is self.topology.end else path.target
                    name = self.names.get(node.name, node.name)
                    self.layers[path.target.name] = _Layer(node, name, linear.shape)
                    reached.append((path.target, linear.shape))
                layer = self.layers[path.target.name]
                if math.prod(linear.shape) != math.prod(layer.shape):
                    raise layer.node.refusal(
                        f"it has shape {layer.shape}, and what arrives from '{source.name}' has "
                        f"{linear.shape}. Make them agree."
                    )
                layer.incoming.append(linear)
                self.linear[index] = linear
        terms = sum(len(linear.terms) for linear in self.linear.values())
        check_limit(
            "The count of projections", terms, MAX_PROJECTIONS, "Use fewer different delays."
        )
        from_input = [
            (self.paths[index], linear)
            for index, linear in self.linear.items()
            if self.paths[index].source is start
        ]
        return _input_shape(from_input, declared)

    def _stepped(self, layer: _Layer) -> SteppedNeurons:
        if layer is self.layers.get(self.topology.end.name):
            return memoryless_readout(layer.shape)
        stepped = self.discretizer(layer.node, layer.shape, self.dt_seconds)
        if self.names:  # our own graphs must come back as they were written
            return stepped
        widest = max(path.widest for path in layer.incoming)
        may_unroll = math.prod(layer.shape) * widest <= MAX_UNROLLED
        return rescale_voltages(stepped, without_batch(layer.shape, 3), may_unroll)

    def _projections(
        self, stepped: Mapping[str, SteppedNeurons], flat: set[str]
    ) -> list[Projection]:
        """In the order of the paths.

        NIR cannot reshape a vector into an image. So where one projection into a population is
        dense, all are, and the population is flat.
        """
        shapes: dict[Source, Shape] = {INPUT: self.input_shape}
        by_path: dict[int, list[Projection]] = {}
        for index, linear in self.linear.items():
            path = self.paths[index]
            source: Source = INPUT
            if path.source is not self.topology.start:
                source = self.layers[path.source.name].name
            target = self.layers[path.target.name].name
            for delay, stages in linear.terms:
                stages = [*stages, Gain(stepped[target].gain)]
                synapses = fuse(target, stages, shapes[source], flat=target in flat)
                if shapes.setdefault(target, synapses.output_shape) != synapses.output_shape:
                    return self._projections(stepped, flat | {target})
                by_path.setdefault(index, []).append(Projection(source, target, synapses, delay))
        return [projection for index in sorted(by_path) for projection in by_path[index]]

    def _order(self, projections: list[Projection]) -> list[str]:
        """The layers' names: as our own graph states them, or else from input to output."""
        output = self.layers.get(self.topology.end.name) or self.layers[self.last.name]
        found, stated = forward_order(projections, output.name), list(self.names.values())
        return stated if sorted(stated) == sorted(found) and stated[-1] == output.name else found


def _without_plain_output(topology: Topology) -> tuple[list[Path], Node]:
    """The paths that need synapses, and the node that gives the last layer its name.

    Unless one population is the output as it is, a readout without memory sums what arrives.
    """
    if last := topology.output_neurons:
        return [path for path in topology.paths if path.target is not topology.end], last
    final = [path for path in topology.paths if path.target is topology.end]
    steps = [node for path in final for node in path.steps if not isinstance(node.content, PORTS)]
    if len(final) > 1:
        return topology.paths, topology.end
    if not all(isinstance(node.content, nir.Flatten) for node in steps):
        return topology.paths, steps[-1]
    raise topology.start.refusal("it leads to no neurons and no weights. Export a whole network.")


def _declared_shape(start: Node) -> Shape:
    sizes = np.atleast_1d(start.content.input_type["input"])
    if sizes.dtype.kind not in "iuf" or sizes.ndim != 1 or not 0 < len(sizes) <= 8:
        raise start.refusal("it has no shape. Export the graph with the shape of one step's input.")
    if not (np.isfinite(sizes) & (sizes >= 1)).all():
        raise start.refusal(f"its shape is {sizes.tolist()}. Every size must be 1 or more.")
    shape = tuple(int(size) for size in sizes)
    check_size(start, shape)
    return shape


def _input_shape(from_input: list[tuple[Path, LinearPath]], declared: Shape) -> Shape:
    """The network's input without a batch axis, and with a signal as an image of one row."""
    for _, linear in from_input:
        _, stages = linear.terms[0]
        synapses = [synapses_of(stage) for stage in stages if not isinstance(stage, Gain)]
        if synapses and synapses[0].is_conv:
            return synapses[0].input_shape
    if any(isinstance(node.content, nir.Flatten) for path, _ in from_input for node in path.steps):
        return without_batch(declared, 3)
    shape = without_batch(declared, 3 if len(declared) > 2 else 1)
    if len(shape) == 2:
        logger.warning(
            "The graph's Input has shape %s, which is taken for %d values at each step. If its "
            "first axis is time or a batch, export the graph with an input of shape %s.",
            shape,
            math.prod(shape),
            shape[1:],
        )
    return shape


def _differs_by_pixel(biases: Mapping[int, np.ndarray], shape: Shape) -> bool:
    """Whether a delayed bias is more than a convolution can deliver."""
    channels = without_batch(shape, 1)[0] if len(shape) != 3 else shape[0]
    return any(Gain(bias).by_channel(channels) is None for delay, bias in biases.items() if delay)


def _population(
    layer: _Layer, stepped: SteppedNeurons, arriving: np.ndarray, into: list[Projection]
) -> Population:
    """``arriving`` is the bias of the linear nodes, which is part of the neuron's input."""
    shape, values = into[0].synapses.output_shape, dict(stepped.parameters)
    # Without a synaptic current the two biases are the same thing.
    place = "current_bias" if np.any(values["current_keep"]) else "bias"
    values[place] = values[place] + arriving
    for name in ("bias", "current_bias"):
        values[name] = values[name].astype(np.float32)
    weights = (projection.synapses.weight for projection in into)
    if not all(np.isfinite(x).all() for x in (values["bias"], values["current_bias"], *weights)):
        raise layer.node.refusal("its weights and gains overflow float32. Scale them down.")
    shaped: dict[str, Any] = {name: value.reshape(shape) for name, value in values.items()}
    return Population(layer.name, shape, replace(stepped.neurons(), **shaped))
