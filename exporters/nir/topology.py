"""Finds the populations in a graph, and every path of linear nodes from one to another."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import nir

from exporters.nir.linear import LINEAR_NODES, PORTS
from exporters.nir.neurons import NEURON_NODES
from exporters.nir.nodes import Node
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYERS, MAX_NESTING, MAX_PROJECTIONS, check_limit

logger = logging.getLogger(__name__)

MAX_PATH_NODES = 1_000


@dataclass(frozen=True)
class Path:
    """Linear nodes in a row, from the input or a neuron node to a neuron node or the output.

    A node sums what arrives, so a network is the sum of its paths.

    Attributes:
        own_steps: How many steps come before the path merges with an earlier one to this target.
            Only their biases count, so that one behind a merge counts once.
    """

    source: Node
    steps: tuple[Node, ...]
    target: Node
    own_steps: int


@dataclass(frozen=True)
class Topology:
    """``paths`` are sorted by target, and then in the order of the edges."""

    start: Node
    end: Node
    paths: list[Path]

    @property
    def neurons(self) -> list[Node]:
        targets = {path.target.name: path.target for path in self.paths}
        return [node for node in targets.values() if node is not self.end]

    @property
    def output_neurons(self) -> Node | None:
        """The neuron node whose output is the graph's as it is, if there is one."""
        final = [path for path in self.paths if path.target is self.end]
        if len(final) != 1 or final[0].source is self.start:
            return None
        is_plain = all(isinstance(x.content, (*PORTS, nir.Flatten)) for x in final[0].steps)
        return final[0].source if is_plain else None


def find_paths(graph: nir.NIRGraph) -> Topology:
    flat = _FlatGraph()
    flat.add(graph, prefix="", depth=0)
    for node in flat.nodes.values():
        if not isinstance(node.content, PORTS + LINEAR_NODES + NEURON_NODES):
            supported = ", ".join(kind.__name__ for kind in NEURON_NODES + LINEAR_NODES)
            raise node.refusal(f"no target has this operation. Build the graph from {supported}.")
    start = flat.nodes[_only_port(graph, nir.Input, "The graph")]
    if flat.sources[start.name]:
        raise start.refusal(f"it is fed by {flat.sources[start.name]}. Remove those edges.")
    if graph.outputs:
        end = flat.nodes[_only_port(graph, nir.Output, "The graph")]
    else:
        end = flat.add_output(start)
    if flat.sinks[end.name]:
        raise end.refusal(f"it feeds {flat.sinks[end.name]}. Remove those edges.")
    on_the_way = set(_reached(start.name, flat.sinks)) & set(_reached(end.name, flat.sources))
    for name, node in flat.nodes.items():
        if name not in on_the_way and not isinstance(node.content, PORTS):
            raise node.refusal("it is not on the way from input to output. Connect or remove it.")
    targets = [node for node in flat.nodes.values() if isinstance(node.content, NEURON_NODES)]
    check_limit("The count of layers", len(targets), MAX_LAYERS, "Use fewer layers.")
    paths: list[Path] = []
    for target in (*targets, end):
        for path in flat.paths_into(target, start, on_the_way):
            paths.append(path)
            what = f"With those into '{target.name}', the count of paths between layers"
            check_limit(what, len(paths), MAX_PROJECTIONS, "Put neurons between the branches.")
    return Topology(start, end, paths)


def _only_port(graph: nir.NIRGraph, kind: type, owner: str) -> str:
    names = [name for name, node in graph.nodes.items() if isinstance(node, kind)]
    if len(names) != 1:
        raise TsslError(
            f"{owner} has {len(names)} {kind.__name__} nodes {names}. Give it exactly one."
        )
    return names[0]


def _reached(start: str, neighbours: Mapping[str, list[str]]) -> list[str]:
    """Nearest first."""
    order, seen = [start], {start}
    for name in order:
        fresh = [other for other in neighbours[name] if other not in seen]
        order += fresh
        seen.update(fresh)
    return order


class _FlatGraph:
    """The nodes of all nested graphs side by side. Their ports pass values on unchanged."""

    def __init__(self) -> None:
        self.nodes: dict[str, Node] = {}
        self.sinks: dict[str, list[str]] = {}
        self.sources: dict[str, list[str]] = {}

    def add(self, graph: nir.NIRGraph, prefix: str, depth: int) -> None:
        check_limit(f"The nesting at '{prefix}'", depth, MAX_NESTING, "Flatten the graph.")
        for key, content in graph.nodes.items():
            if isinstance(content, nir.NIRGraph):
                self.add(content, f"{prefix}{key}.", depth + 1)
            else:
                self._add_node(Node(prefix + key, content))
        for source_key, sink_key in graph.edges:
            source = self._endpoint(graph, prefix, source_key, nir.Output)
            sink = self._endpoint(graph, prefix, sink_key, nir.Input)
            if sink in self.sinks[source]:
                logger.warning(
                    "The edge from '%s' to '%s' is listed twice; using one.", source, sink
                )
            else:
                self._connect(source, sink)

    def add_output(self, start: Node) -> Node:
        """For a graph without an Output, one behind the last node that feeds nothing else."""
        reached = _reached(start.name, self.sinks)
        neurons = [name for name in reached if isinstance(self.nodes[name].content, NEURON_NODES)]
        dead_ends = [name for name in reached if not self.sinks[name]]
        last = (dead_ends or neurons or reached)[-1]
        node = Node(f"{last}.output", nir.Output({"output": None}))
        self._add_node(node)
        self._connect(last, node.name)
        return node

    def paths_into(self, target: Node, start: Node, on_the_way: set[str]) -> Iterator[Path]:
        taken: set[tuple[str, ...]] = set()
        # Depth first and backwards: each entry is a node, and the linear nodes after it.
        waiting: list[tuple[str, tuple[str, ...]]] = [
            (name, ()) for name in reversed(self.sources[target.name])
        ]
        while waiting:
            name, after = waiting.pop()
            node = self.nodes[name]
            if node is start or isinstance(node.content, NEURON_NODES):
                fresh = {after[index:] for index in range(len(after))} - taken
                taken |= fresh
                yield Path(node, tuple(self.nodes[step] for step in after), target, len(fresh))
            elif name in after:
                raise node.refusal("it is in a loop without neurons. Put a neuron into the loop.")
            elif name in on_the_way:
                what = f"The count of linear nodes in a row before '{target.name}'"
                check_limit(what, len(after), MAX_PATH_NODES, "Put neurons between them.")
                waiting += [(source, (name, *after)) for source in reversed(self.sources[name])]

    def _add_node(self, node: Node) -> None:
        if node.name in self.nodes:
            raise TsslError(f"Two nodes are called '{node.name}'. Rename one.")
        self.nodes[node.name] = node
        self.sinks[node.name], self.sources[node.name] = [], []

    def _endpoint(self, graph: nir.NIRGraph, prefix: str, key: str, port: type) -> str:
        content = graph.nodes.get(key)
        if isinstance(content, nir.NIRGraph):
            return f"{prefix}{key}.{_only_port(content, port, f'Graph {prefix + key!r}')}"
        if prefix + key not in self.nodes:
            raise TsslError(
                f"An edge names the node '{prefix}{key}', which does not exist. "
                "Export the graph again."
            )
        return prefix + key

    def _connect(self, source: str, sink: str) -> None:
        self.sinks[source].append(sink)
        self.sources[sink].append(source)
