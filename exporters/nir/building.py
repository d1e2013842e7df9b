"""From a network to a NIR graph that other frameworks can read."""

from __future__ import annotations

import re
from dataclasses import replace

import nir
import numpy as np

from exporters.interface import Interface
from exporters.nir.metadata import graph_metadata
from exporters.nir.neuron_nodes import neuron_node
from exporters.nir.rectangular_kernels import padding_kernel, squared
from hardware_models.network import INPUT, Network, Population, Projection, Source
from hardware_models.neurons import Neurons, Parameter
from hardware_models.quantized import Scheme
from hardware_models.synapses import Pair, Shape, Synapses


def build_graph(network: Network, interface: Interface, scheme: Scheme | None) -> nir.NIRGraph:
    """``network`` is in float units, also where ``scheme`` leads back to integers."""
    graph, dt_seconds = _Builder(), interface.dt_seconds
    keys: dict[Source, str] = {INPUT: graph.add("input", nir.Input(np.array(network.input_shape)))}
    graph.add("output", nir.Output(np.array(network.output.shape)))
    weight_biases = {}
    for population in network.populations:
        weight_biases[population.name], neurons = _split_bias(population)
        node = neuron_node(neurons, population.shape, dt_seconds)
        keys[population.name] = graph.add(population.name, node)
    for population in network.populations:
        sink, bias = keys[population.name], weight_biases[population.name]
        for index, projection in enumerate(network.into(population.name)):
            source, shape = keys[projection.source], network.shape_of(projection.source)
            synapses = replace(projection.synapses, input_shape=shape)
            nodes = _delay_nodes(projection, shape, dt_seconds)
            is_first = index == 0
            nodes |= _synapse_nodes(synapses, bias if is_first else None)
            if source == sink:
                stem = f"{sink}_recurrent"
            elif is_first:
                stem = sink
            else:
                stem = f"{sink}_from_{source}"
            graph.connect(source, nodes, sink, stem)
    graph.edges.append((keys[network.output.name], "output"))
    names = {keys[population.name]: population.name for population in network.populations}
    return nir.NIRGraph(graph.nodes, graph.edges, metadata=graph_metadata(interface, scheme, names))


class _Builder:
    def __init__(self) -> None:
        self.nodes: dict[str, nir.NIRNode] = {}
        self.edges: list[tuple[str, str]] = []

    def add(self, name: str, node: nir.NIRNode) -> str:
        """Store the node under a free key that HDF5 and PyTorch's modules both accept."""
        key = re.sub(r"\W", "_", name, flags=re.ASCII)
        while not key or key == "metadata" or key in self.nodes:
            key += "_"
        self.nodes[key] = node
        return key

    def connect(self, source: str, steps: dict[str, nir.NIRNode], sink: str, stem: str) -> None:
        keys = [self.add(f"{stem}_{role}", node) for role, node in steps.items()]
        self.edges += zip([source, *keys], [*keys, sink], strict=True)


def _split_bias(population: Population) -> tuple[np.ndarray | None, Neurons]:
    """The bias of a weight node, which passes through the current, and the neurons without it.

    More importers know that one, so a voltage bias goes there too when it means the same.
    """
    neurons = population.neurons
    if np.any(neurons.current_keep):
        bias = _by_output(neurons.current_bias, population.shape)
        without_bias = replace(neurons, current_bias=0)
    else:
        bias = _by_output(neurons.bias, population.shape)
        without_bias = replace(neurons, bias=0)
    if bias is None:
        return None, neurons
    return bias, without_bias


def _by_output(bias: Parameter, shape: Shape) -> np.ndarray | None:
    """One value for each row of the weights. None if the bias is 0, or differs within a channel."""
    rows = np.broadcast_to(bias, shape).reshape(shape[0], -1)
    return rows[:, 0].astype(np.float32) if rows.any() and (rows == rows[:, :1]).all() else None


def _delay_nodes(projection: Projection, shape: Shape, dt_seconds: float) -> dict[str, nir.NIRNode]:
    """Every importer lets a population hear itself one step late, and few know ``Delay``."""
    implied = 1 if projection.source == projection.target else 0
    if projection.delay_steps == implied:
        return {}
    return {"delay": nir.Delay(np.full(shape, projection.delay_steps * dt_seconds))}


def _synapse_nodes(synapses: Synapses, bias: np.ndarray | None) -> dict[str, nir.NIRNode]:
    nodes: dict[str, nir.NIRNode] = {}
    image = synapses.pooled_shape
    if synapses.pool != (1, 1):
        window = np.array(synapses.pool)
        nodes["pool"] = nir.SumPool2d(window, stride=window, padding=np.array([0, 0]))
    if not synapses.is_conv:
        if len(image) > 1:
            nodes["flatten"] = nir.Flatten(np.array(image), start_dim=0)
        weight = synapses.weight.astype(np.float32)
        nodes["weights"] = nir.Linear(weight) if bias is None else nir.Affine(weight, bias)
        return nodes
    if synapses.weight.shape[2] != synapses.weight.shape[3]:
        growth, synapses = squared(synapses)
        nodes["zeros"] = _conv_node(padding_kernel(image[0]), image, (1, 1), growth, growth, None)
    nodes["weights"] = _conv_node(
        synapses.weight, synapses.pooled_shape, synapses.stride, synapses.padding, (1, 1), bias
    )
    return nodes


def _conv_node(
    weight: np.ndarray,
    image: Shape,
    stride: Pair,
    padding: Pair,
    dilation: Pair,
    bias: np.ndarray | None,
) -> nir.Conv2d:
    return nir.Conv2d(
        input_shape=image[1:],
        weight=weight.astype(np.float32),
        stride=stride,
        padding=padding,
        dilation=dilation,
        groups=1,
        bias=np.zeros(len(weight), dtype=np.float32) if bias is None else bias,
    )
