"""NIR graphs, in and out.

Bundles carry a copy of this package, so it needs only NumPy, SciPy, h5py and nir.
"""

from exporters.graph.building import float_graph
from exporters.graph.differences import graph_differences
from exporters.graph.loihi import loihi_deployment, loihi_graph
from exporters.graph.lowering import lower
from exporters.graph.metadata import graph_arithmetic, graph_interface, graph_metadata
from exporters.graph.storage import read_graph, write_graph

__all__ = [
    "float_graph",
    "graph_arithmetic",
    "graph_differences",
    "graph_interface",
    "graph_metadata",
    "loihi_deployment",
    "loihi_graph",
    "lower",
    "read_graph",
    "write_graph",
]
