"""``--target nir``: the graph by itself, for other frameworks."""

from __future__ import annotations

import logging
from pathlib import Path

import nir

from exporters.nir.consumers import get_consumer, write_for
from exporters.nir.metadata import KEY, layer_names
from exporters.nir.native import NATIVE
from exporters.nir.storage import read_graph
from exporters.target import GRAPH_FILE, ExportOptions, MainFile, Target
from hardware_models.arithmetics import DEFAULT_ARITHMETIC
from hardware_models.errors import TsslError

logger = logging.getLogger(__name__)


def write(graph: nir.NIRGraph, folder: Path, options: ExportOptions) -> None:
    """Every bundle holds the graph already, so only a named consumer needs more than a warning."""
    if options.consumer:
        write_for(get_consumer(options.consumer), graph, folder / GRAPH_FILE)
        return
    for key, name in layer_names(graph).items():
        if beyond_nir := graph.nodes[key].metadata:
            logger.warning(
                "Layer '%s': NIR cannot state its %s, so the node's metadata does. A framework "
                "that does not read it will compute other spikes. Name it with --for to be sure.",
                name,
                ", ".join(beyond_nir),
            )


def is_ours(path: Path) -> bool:
    try:
        return KEY in read_graph(path).metadata
    except TsslError:
        return False


TARGET = Target(
    arithmetic=DEFAULT_ARITHMETIC,
    write=write,
    engines={"native": NATIVE},
    main_file=MainFile(GRAPH_FILE, is_ours, by_default=True),
    options=frozenset({"float_arithmetic", "consumer"}),
    any_fixed_point=True,
)
