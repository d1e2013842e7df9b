"""Reading and writing ``.nir`` files.

``nir.read`` follows links out of the file, allocates whatever a file declares, and rejects grouped
convolutions, rectangular kernels and some old files. So the HDF5 tree is read here, and shapes are
checked when the graph is lowered.
"""

from __future__ import annotations

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any

import h5py
import nir
import numpy as np

from exporters.nir.hdf5_strings import TextReader
from exporters.nir.neurons import NEURON_NODES
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYERS, MAX_NESTING, MAX_WEIGHTS, check_limit

logger = logging.getLogger(__name__)

MAX_BYTES = 4 * MAX_WEIGHTS
MAX_ENTRIES = 64 * MAX_LAYERS
MAX_COMPRESSION = 1100  # gzip cannot pass 1032 to 1
SMALL_BYTES = 2**20
NODE_TYPES: dict[str, type[nir.NIRNode]] = {
    name: node
    for name, node in vars(nir.ir).items()
    if isinstance(node, type) and issubclass(node, nir.NIRNode) and node is not nir.NIRNode
}
# What h5py and nir raise for content that makes no sense.
MALFORMED = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def read_graph(path: Path | str) -> nir.NIRGraph:
    """Read a file of any NIR version."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise TsslError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        tree = read_tree(path)
        if "node" not in tree:
            raise TsslError("This HDF5 file holds no NIR graph. Pass a file from nir.write.")
        root = _node(tree["node"], path.stem)
        if isinstance(root, nir.NIRGraph):
            return root
        return nir.NIRGraph.from_list(root, type_check=False)
    except TsslError as error:
        raise TsslError(f"{path}: {error}") from error
    except MALFORMED as error:
        raise TsslError(
            f"{path} is not a NIR file, or is cut short or damaged ({error}). "
            "Export or copy it again."
        ) from error


def read_tree(path: Path) -> dict[str, Any]:
    """An HDF5 file's groups and data sets. A damaged one raises one of ``MALFORMED``."""
    with h5py.File(path, "r") as file, path.open("rb") as stream:
        return _TreeReader(TextReader(stream, file)).group(file, depth=0)


def write_graph(graph: nir.NIRGraph, path: Path | str) -> None:
    """Write a graph, and prove that NIR's own reader accepts it with type checks on."""
    nir.write(path, graph)
    try:
        nir.read(path, type_check=True)
    except (AssertionError, TypeError, ValueError) as error:
        raise TsslError(f"NIR cannot read the graph back: {error}") from error


class _TreeReader:
    def __init__(self, strings: TextReader) -> None:
        self.strings = strings
        self.entries = 0
        self.bytes = 0
        self.groups: set[h5py.Group] = set()

    def group(self, group: h5py.Group, depth: int) -> dict[str, Any]:
        # Each graph adds two levels to the file: its 'nodes' group, and the node's own.
        check_limit("The nesting of graphs", (depth - 3) // 2, MAX_NESTING, "Flatten the graph.")
        if group in self.groups:
            raise TsslError(f"'{group.name}' appears twice. Write the graph with nir.write.")
        self.groups.add(group)
        self.entries += len(group)
        check_limit("The count of entries", self.entries, MAX_ENTRIES, "Use fewer nodes.")
        tree = {}
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise self._points_elsewhere(f"{group.name}/{key}")
            item = group[key]
            is_group = isinstance(item, h5py.Group)
            tree[key] = self.group(item, depth + 1) if is_group else self.dataset(item)
        return tree

    def dataset(self, dataset: h5py.Dataset) -> Any:
        if dataset.is_virtual or dataset.external:
            raise self._points_elsewhere(dataset.name)
        values = max(math.prod(dataset.shape or ()), math.prod(dataset.chunks or ()))
        declared, stored = values * dataset.dtype.itemsize, dataset.id.get_storage_size()
        self.bytes += declared
        check_limit(
            f"The count of bytes up to '{dataset.name}'", self.bytes, MAX_BYTES, "Shrink the graph."
        )
        if declared > SMALL_BYTES + MAX_COMPRESSION * stored:
            raise TsslError(
                f"'{dataset.name}' declares {declared:,} bytes and stores {stored:,}. "
                "Export the graph again."
            )
        value = self.strings.read(dataset) if dataset.dtype.hasobject else dataset[()]
        return value.decode() if isinstance(value, bytes) else value

    @staticmethod
    def _points_elsewhere(name: str) -> TsslError:
        return TsslError(f"'{name}' is a link to other data. Write the graph with nir.write.")


def _node(fields: dict[str, Any], name: str, prefix: str = "") -> nir.NIRNode:
    kind = fields.get("type")
    if kind is None or (kind == "NIRGraph" and not {"nodes", "edges"} <= fields.keys()):
        raise TsslError(
            f"Node '{name}' is incomplete, so the export stopped half way. Look for the error "
            "that it ended with, and export the graph again."
        )
    if kind == "NIRGraph":
        return _graph(fields, prefix)
    if kind not in NODE_TYPES:
        raise TsslError(
            f"Node '{name}' has the type {kind}, which nir {nir.version} does not know. Replace it."
        )
    node_type = NODE_TYPES[kind]
    # Some versions stored the types that they had inferred.
    fields = {k: v for k, v in fields.items() if k == "metadata" or not isinstance(v, dict)}
    try:
        if kind in ("Conv1d", "Conv2d"):
            fields.setdefault("input_shape", None)
        if node_type in NEURON_NODES:
            fields |= _broadcast_parameters(fields, node_type)
        return node_type.from_dict(fields)
    except MALFORMED as error:
        raise TsslError(
            f"Node '{name}' is not a valid {kind} ({error}). Export the graph again."
        ) from error


def _broadcast_parameters(fields: dict[str, Any], node_type: type) -> dict[str, np.ndarray]:
    """Old versions let one value stand for a whole layer beside arrays of others."""
    known = {field.name for field in dataclasses.fields(node_type)} - {"metadata"}
    keys = sorted(known & fields.keys())
    widest = np.broadcast_shapes(*(np.shape(fields[key]) for key in keys))
    if math.prod(widest) > max(np.size(fields[key]) for key in keys):
        raise ValueError("its parameters have different shapes")
    return {key: np.broadcast_to(fields[key], widest).copy() for key in keys}


def _graph(fields: dict[str, Any], prefix: str) -> nir.NIRGraph:
    nodes = {
        key: _node(node, prefix + key, f"{prefix}{key}.") for key, node in fields["nodes"].items()
    }
    check_limit("The count of edges", len(fields["edges"]), MAX_ENTRIES, "Use fewer nodes.")
    edges = [(source.decode(), sink.decode()) for source, sink in fields["edges"]]
    named = {key for edge in edges for key in edge}
    missing, unused = named - nodes.keys(), nodes.keys() - named
    if len(missing) == len(unused) == 1:
        # The NIR paper's own nested Braille graph has this flaw.
        (wrong,), (right,) = missing, unused
        logger.warning(
            "The edges name a node '%s' that does not exist. Using '%s', the only node without "
            "edges, in its place.",
            prefix + wrong,
            prefix + right,
        )
        edges = [(right if a == wrong else a, right if b == wrong else b) for a, b in edges]
    return nir.NIRGraph(nodes, edges, metadata=fields.get("metadata", {}), type_check=False)
