"""Writes a graph so that one framework's own importer computes it, or says why it cannot.

The result is still our graph: read as plain NIR, it is the same network.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import h5py
import nir
import numpy as np

from exporters.nir.lowering import lower
from exporters.nir.metadata import layer_names
from exporters.nir.neuron_nodes import ENDLESS_STEPS
from exporters.nir.storage import write_graph
from hardware_models.errors import TsslError
from hardware_models.network import Network, Population
from hardware_models.yaml_file import did_you_mean

_FEATURES_OF_ALL = {"a bias in the synaptic current", "firing at the threshold"}


@dataclass(frozen=True)
class Consumer:
    """A framework's importer, called with its default arguments.

    Attributes:
        features: Those of :meth:`Neurons.features` that it keeps.
        rewrite: Changes the neuron node of this key, and the weights ahead of it, in place.
        sums_pools: It knows ``SumPool2d``. Or else it knows ``AvgPool2d``.
    """

    title: str
    dt_seconds: float
    features: set[str]
    rewrite: Callable[[nir.NIRGraph, str], None]
    fires_at_threshold: bool = False
    sums_pools: bool = False


def _for_snntorch(graph: nir.NIRGraph, key: str) -> None:
    """It gives an ``IF`` a decay of 0.9."""
    if isinstance(node := graph.nodes[key], nir.IF):
        endless = np.full_like(node.r, ENDLESS_STEPS)
        graph.nodes[key] = nir.LIF(
            tau=endless * graph.metadata["dt"],
            r=endless,
            v_leak=np.zeros_like(node.r),
            v_threshold=node.v_threshold,
            metadata=node.metadata,
        )


def _for_spikingjelly(graph: nir.NIRGraph, key: str) -> None:
    """It wants ``r = 1 / dt`` in an ``IF``, and has no ``LIF`` that forgets all in one step."""
    node, dt = graph.nodes[key], graph.metadata["dt"]
    if isinstance(node, nir.IF):
        node.r = node.r / dt
    elif isinstance(node, nir.LIF) and np.all(node.r == 1):
        graph.nodes[key] = nir.CubaLIF(
            node.tau, node.tau, node.r, node.v_leak, node.v_threshold, metadata=node.metadata
        )


def _for_norse(graph: nir.NIRGraph, key: str) -> None:
    """It ignores the ``r`` of a ``LIF``."""
    if isinstance(node := graph.nodes[key], nir.LIF):
        by_channel = node.r.reshape(len(node.r), -1)
        if (by_channel != by_channel[:, :1]).any():
            raise TsslError(
                f"Layer '{key}': Norse's importer cannot give the neurons of one channel different "
                "decays. Leave out --for, or share each channel's decay in training."
            )
        (weights,) = (graph.nodes[source] for source, sink in graph.edges if sink == key)
        _scale(weights, by_channel[:, 0], bias_too=True)
        node.r = np.ones_like(node.r)


CONSUMERS = {
    "snntorch": Consumer("snnTorch", 1e-4, {"decays by neuron"}, _for_snntorch),
    "spikingjelly": Consumer(
        "SpikingJelly", 1e-4, set(), _for_spikingjelly, fires_at_threshold=True
    ),
    "norse": Consumer(
        "Norse", 1e-3, {"decays by neuron", "thresholds by neuron"}, _for_norse, sums_pools=True
    ),
}


def get_consumer(name: str) -> Consumer:
    if name.lower() in ("sinabs", "rockpool"):
        raise TsslError(
            f"--for {name}: its importer makes neurons that fire several times in a step and "
            f"subtract, whatever the file says. Use one of {', '.join(CONSUMERS)}."
        )
    if name.lower() not in CONSUMERS:
        raise TsslError(
            f"--for is '{name}'.{did_you_mean(name, CONSUMERS)} Use one of {', '.join(CONSUMERS)}."
        )
    return CONSUMERS[name.lower()]


def write_for(consumer: Consumer, graph: nir.NIRGraph, path: Path) -> None:
    """``graph`` is one of ours, in steps of the consumer's length. It is changed in place."""
    network = lower(graph)
    _check(consumer, network, graph)
    for key, name in layer_names(graph).items():
        consumer.rewrite(graph, key)
        if network[name].neurons.fires_at_threshold != consumer.fires_at_threshold:
            # In float32, `>` is `>=` with the next higher threshold.
            node = graph.nodes[key]
            towards = math.inf if consumer.fires_at_threshold else -math.inf
            nearest = np.nextafter(node.v_threshold.astype(np.float32), np.float32(towards))
            node.v_threshold = nearest.astype(float)
    if not consumer.sums_pools:
        _average_pools(graph)
    write_graph(graph, path)
    with h5py.File(path, "r+") as file:  # nir 1.0.4 knows no v_reset, and later ones take 0
        for key in layer_names(graph):
            del file["node/nodes"][key]["v_reset"]


def _check(consumer: Consumer, network: Network, graph: nir.NIRGraph) -> None:
    def refuse(population: Population, what: str, remedy: str) -> TsslError:
        return population.refusal(
            f"it has {what}, which {consumer.title}'s importer would not compute. {remedy}"
        )

    elsewhere = "Use --target onnx, which holds any network."
    if projection := network.beyond_a_chain():
        raise refuse(network[projection.target], "a skip, a delay or a loop", elsewhere)
    for key, name in layer_names(graph).items():
        population, node = network[name], graph.nodes[key]
        if not population.neurons.spiking:
            raise refuse(population, "neurons that do not fire", elsewhere)
        for feature in population.neurons.features():
            if feature not in consumer.features | _FEATURES_OF_ALL:
                raise refuse(population, feature, elsewhere)
        if np.any(getattr(node, "v_leak", 0)) or "current_bias" in node.metadata:
            remedy = f"Train with `bias: false` or `tau_s: 1`. Or: {elsewhere}"
            raise refuse(population, "a bias that does not enter with its weights", remedy)


def _average_pools(graph: nir.NIRGraph) -> None:
    """Replace each sum pooling by an average, and multiply the next weights by its area."""
    following = dict(graph.edges)
    for key, node in graph.nodes.items():
        if isinstance(node, nir.SumPool2d):
            average = nir.AvgPool2d(node.kernel_size, node.stride, node.padding)
            average.input_type, average.output_type = node.input_type, node.output_type
            graph.nodes[key] = average
            while not hasattr(graph.nodes[key], "weight"):
                key = following[key]
            _scale(graph.nodes[key], np.prod(node.kernel_size, keepdims=True), bias_too=False)


def _scale(weights: nir.NIRNode, by_output: np.ndarray, *, bias_too: bool) -> None:
    factors = by_output.reshape(-1, *[1] * (weights.weight.ndim - 1))
    weights.weight = (weights.weight * factors).astype(np.float32)
    if bias_too and hasattr(weights, "bias"):
        weights.bias = (weights.bias * by_output).astype(np.float32)
