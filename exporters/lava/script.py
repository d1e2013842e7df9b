"""The command line of a bundle's ``run.py``."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path

import numpy as np

from exporters.answers import answer_text, as_lists
from exporters.deployment import Deployment
from exporters.interface import Interface
from exporters.lava.pipeline import network_graph, run_batches
from exporters.lava.stream_script import add_stream_options, run_as_stream
from exporters.samples import conform, mapped_array, without_nan_padding
from hardware_models.errors import TsslError

BATCH_SAMPLES = 32


def main(deployment: Deployment, graph_path: Path) -> None:
    parser = argparse.ArgumentParser(description="Run the network in Lava; print each answer.")
    parser.add_argument(
        "samples", type=Path, help=".npy file of raw samples, or with --stream of steps"
    )
    parser.add_argument("--fast", action="store_true", help="use the fast ProcessModel")
    parser.add_argument("-o", "--output", type=Path, help="new .npy file for the last layer")
    parser.add_argument("--names", action="store_true", help="print names, not numbers")
    add_stream_options(parser)
    arguments = parser.parse_args()
    # Lava gives the root logger handlers that drop warnings, so ours need one of their own.
    logging.getLogger(__name__.partition(".")[0]).addHandler(logging.StreamHandler())
    if arguments.stream or arguments.with_outputs:
        run_as_stream(parser, arguments, deployment, graph_path)
        return
    interface = deployment.interface
    try:
        samples, lengths = _read_samples(arguments.samples, interface)
        interface.encoder.check_binary(samples)
    except TsslError as error:
        parser.error(str(error))
    if arguments.output and (arguments.output.exists() or not arguments.output.parent.is_dir()):
        parser.error(f"{arguments.output} must be a new file in a folder that exists.")

    batches = (
        deployment.encode(samples[start : start + BATCH_SAMPLES])
        for start in range(0, len(samples), BATCH_SAMPLES)
    )
    n_steps = interface.steps_of(samples)
    graph = network_graph(deployment.quantized, n_steps, fast=arguments.fast, all_layers=False)
    outputs, done = [], 0
    for layers, _ in run_batches(graph, batches):
        (output,) = layers.values()
        own_lengths = None if lengths is None else lengths[done : done + output.shape[1]]
        done += output.shape[1]
        for answer in as_lists(interface.readout.predict(output, own_lengths)):
            print(answer_text(answer, interface.classes if arguments.names else ()), flush=True)
        if arguments.output:
            outputs.append(output)
    if arguments.output:
        np.save(arguments.output, np.concatenate(outputs, axis=1))


def _read_samples(path: Path, interface: Interface) -> tuple[np.ndarray, np.ndarray | None]:
    """Images or rasters, batch first, and the rasters' own lengths where those count."""
    samples, lengths = without_nan_padding(mapped_array(path), interface)
    return conform(samples, interface, str(path)), lengths
