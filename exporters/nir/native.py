"""The ``native`` engine: a bundle's graph in our own simulator of its arithmetic."""

from __future__ import annotations

import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from exporters.deployment import Deployment
from exporters.nir.deployed import graph_deployment
from exporters.nir.storage import read_graph
from exporters.streaming import Outputs
from exporters.target import GRAPH_FILE, Engine, Trace, Traces
from hardware_models.arithmetic import Simulator
from hardware_models.arithmetics import get_arithmetic
from hardware_models.float_simulator import FloatSimulator
from hardware_models.numpy_stream import NumpyStream
from hardware_models.stream_simulator import StreamSimulator


def run_native(folder: Path, batches: Iterable[np.ndarray], *, all_layers: bool) -> Traces:
    deployment = graph_deployment(read_graph(folder / GRAPH_FILE))
    simulator: Simulator
    if deployment.scheme is None:
        simulator = FloatSimulator(deployment.network)
    else:
        simulator = get_arithmetic(deployment.arithmetic).simulator(deployment.quantized)
    yield from simulate(simulator, deployment, batches, all_layers=all_layers)


def simulate(
    simulator: Simulator, deployment: Deployment, batches: Iterable[np.ndarray], *, all_layers: bool
) -> Traces:
    interface = deployment.interface
    for index, samples in enumerate(batches):
        inputs, n_steps = deployment.encode(samples), interface.steps_of(samples)
        if index == 0:  # loading the compiled kernels is start-up and not computing
            simulator.run(inputs[:, :1], n_steps, all_layers=False)
        start = time.perf_counter()
        layers = simulator.run(inputs, n_steps, all_layers=all_layers)
        yield Trace.read_out(layers, interface.readout, time.perf_counter() - start)


def stream_simulator(deployment: Deployment, *, bounded: bool = True) -> StreamSimulator:
    if deployment.scheme is None:
        return NumpyStream(deployment.network)
    arithmetic = get_arithmetic(deployment.arithmetic)
    return arithmetic.stream_simulator(deployment.quantized, bounded=bounded)


def stream_native(folder: Path, chunks: Iterable[np.ndarray]) -> Outputs:
    deployment = graph_deployment(read_graph(folder / GRAPH_FILE))
    last = deployment.network.output.name
    silence = np.zeros((1, 1, *deployment.network.input_shape))
    # A trial step loads the compiled kernels, and shows the output's shape and type.
    empty_output = stream_simulator(deployment).feed(silence)[last][:0, 0]
    simulator = stream_simulator(deployment)
    for chunk in chunks:
        yield simulator.feed(chunk[:, None])[last][:, 0] if len(chunk) else empty_output
    yield empty_output  # no step is still on its way


NATIVE = Engine(run_native, stream=stream_native)
