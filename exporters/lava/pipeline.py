"""Runs samples, or one endless stream, in a Lava runtime, and holds only what is on its way."""

from __future__ import annotations

import math
import multiprocessing
import multiprocessing.connection
import os
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from lava.magma.core.process.ports.ports import AbstractPort, InPort, OutPort
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import RunConfig

from exporters.lava.fast_model import run_config
from exporters.lava.processes.network import NetworkProcess, latencies
from exporters.lava.processes.routing import Relay
from hardware_models.loihi.timing import pad_with_silence
from hardware_models.quantized import Quantized
from hardware_models.synapses import Shape

CHANNEL_MESSAGES = 4  # Lava's default of 64 would fill a container's shared memory
FAILED = 2


@dataclass(frozen=True)
class Tap:
    """A layer to record, which lags the input by ``latency`` steps.

    Attributes:
        start: Where its values begin among those of a port that several layers share.
    """

    name: str
    shape: Shape
    port: OutPort
    latency: int
    spiking: bool = True
    start: int = 0

    @property
    def dtype(self) -> type:
        return np.uint8 if self.spiking else np.int32


@dataclass(frozen=True)
class Graph:
    """Connected Lava processes that have not run yet.

    The entry and the taps become external pipes, which a Process made of others cannot have.
    Pass its ports through :func:`relay_into` and :func:`relay_from`.

    Attributes:
        reset_interval: The steps from one sample to the next. Those past ``n_steps`` are silence.
    """

    entry: InPort
    taps: list[Tap]
    config: RunConfig
    n_steps: int
    reset_interval: int


def relay_into(port: InPort) -> InPort:
    relay = Relay(port.shape)
    relay.s_out.connect(port)
    return relay.s_in


def relay_from(port: AbstractPort) -> OutPort:
    relay = Relay(port.shape)
    port.connect(relay.s_in)
    return relay.s_out


def network_graph(quantized: Quantized, n_steps: int, *, fast: bool, all_layers: bool) -> Graph:
    network = quantized.network
    process = NetworkProcess(quantized, n_steps, all_layers=all_layers)
    port = process.s_out if fast else relay_from(process.s_out)
    latency = latencies(network)
    shown = network.populations if all_layers else [network.output]
    taps, start = [], 0
    for layer in shown:
        spiking = layer.neurons.spiking
        taps.append(Tap(layer.name, layer.shape, port, latency[layer.name], spiking, start))
        start += layer.size
    entry = process.s_in if fast else relay_into(process.s_in)
    return Graph(entry, taps, run_config(fast), n_steps, process.reset_interval)


def run_batches(
    graph: Graph, batches: Iterable[np.ndarray], on_step: Callable[[], None] = lambda: None
) -> Iterator[tuple[dict[str, np.ndarray], float]]:
    """For each batch, each tap's ``(steps, batch, *shape)`` and the seconds spent running.

    Only for a program that does nothing else, since any failure ends it.
    """
    with _aborting_on_failure():
        pipeline = _Pipeline(graph, on_step)
        for batch in batches:
            pipeline.feed(batch)
            yield from pipeline.finished()
        pipeline.flush()
        yield from pipeline.finished()
        pipeline.runtime.stop()


def run_stream(
    graph: Graph, chunks: Iterable[np.ndarray], on_step: Callable[[], None] = lambda: None
) -> Generator[np.ndarray, None, None]:
    """The :data:`exporters.streaming.Outputs` of a graph that has one tap and never resets.

    Only for a program that does nothing else, since any failure ends it.
    """
    (tap,) = graph.taps

    def outputs_for(inputs: np.ndarray) -> np.ndarray:
        rows = [sent[tap.port] for step, sent in runtime.run(inputs) if step >= tap.latency]
        return np.array(rows, tap.dtype).reshape(-1, *tap.shape)

    with _aborting_on_failure():
        runtime = _Runtime(graph, on_step)
        with suppress(GeneratorExit):  # between two chunks the runtime is idle, and can stop
            for chunk in chunks:
                yield outputs_for(chunk)
            yield outputs_for(np.zeros((tap.latency, *graph.entry.shape), np.int32))
        runtime.stop()


@contextmanager
def _aborting_on_failure() -> Iterator[None]:
    """A Lava runtime that has failed can be neither stopped nor dropped without hanging."""
    try:
        yield
    except (KeyboardInterrupt, GeneratorExit):
        abort("Interrupted.", status=130)
    except Exception:
        abort(traceback.format_exc())


def abort(message: str, status: int = FAILED) -> NoReturn:
    """End this program and Lava's processes. Python's resource tracker then frees their memory."""
    try:
        print(message, file=sys.stderr, flush=True)
        for child in multiprocessing.active_children():
            child.kill()
    finally:
        os._exit(status)


class _Recording:
    """One batch's share of what the taps send, from the step at which it entered."""

    def __init__(self, graph: Graph, first_step: int, samples: int) -> None:
        self.first_step, self.length = first_step, samples * graph.reset_interval
        self.axes, self.n_steps = (samples, graph.reset_interval), graph.n_steps
        self.rows: dict[str, np.ndarray] = {
            tap.name: np.empty((self.length, *tap.shape), tap.dtype) for tap in graph.taps
        }

    def store(self, tap: Tap, step: int, values: np.ndarray) -> None:
        row = step - tap.latency - self.first_step
        if 0 <= row < self.length:
            own = values.ravel()[tap.start : tap.start + math.prod(tap.shape)]
            self.rows[tap.name][row] = own.reshape(tap.shape)

    def layers(self) -> dict[str, np.ndarray]:
        return {
            name: rows.reshape(*self.axes, *rows.shape[1:]).swapaxes(0, 1)[: self.n_steps]
            for name, rows in self.rows.items()
        }


class _Pipeline:
    """Samples that follow each other through a runtime without a pause."""

    def __init__(self, graph: Graph, on_step: Callable[[], None]) -> None:
        self.graph, self.runtime = graph, _Runtime(graph, on_step)
        self.latency = max(tap.latency for tap in graph.taps)
        self.seconds = 0.0
        self.recordings: deque[_Recording] = deque()

    def feed(self, batch: np.ndarray) -> None:
        self.recordings.append(_Recording(self.graph, self.runtime.step, batch.shape[1]))
        steps = pad_with_silence(batch, self.graph.n_steps, self.graph.reset_interval)
        self._run([step for sample in steps.swapaxes(0, 1) for step in sample])

    def flush(self) -> None:
        self._run([np.zeros(self.graph.entry.shape, np.int32)] * self.latency)

    def finished(self) -> Iterator[tuple[dict[str, np.ndarray], float]]:
        while self.recordings:
            oldest = self.recordings[0]
            if oldest.first_step + oldest.length + self.latency > self.runtime.step:
                return
            seconds, self.seconds = self.seconds, 0.0
            yield self.recordings.popleft().layers(), seconds

    def _run(self, inputs: list[np.ndarray]) -> None:
        started = time.perf_counter()
        for step, sent in self.runtime.run(inputs):
            for tap in self.graph.taps:
                for recording in self.recordings:
                    recording.store(tap, step, sent[tap.port])
        self.seconds += time.perf_counter() - started


class _Runtime:
    """A running graph, fed and read through Lava's external pipes.

    These move a whole array at a time, where ``Var.get()`` sends a message for each element.
    """

    def __init__(self, graph: Graph, on_step: Callable[[], None]) -> None:
        self.entry, self.on_step = graph.entry, on_step
        self.step, self.stopping = 0, False
        self.exits = list(dict.fromkeys(tap.port for tap in graph.taps))
        for port in (self.entry, *self.exits):
            port.flag_external_pipe(CHANNEL_MESSAGES)
        self.process = self.entry.process
        self.process.create_runtime(
            graph.config, compile_config={"pypy_channel_size": CHANNEL_MESSAGES}
        )
        children = multiprocessing.active_children()
        threading.Thread(target=self._watch, args=(children,), daemon=True).start()

    def run(
        self, inputs: np.ndarray | list[np.ndarray]
    ) -> Iterator[tuple[int, dict[OutPort, np.ndarray]]]:
        """For each step of input, the runtime's count of steps and what each exit sent."""
        if len(inputs) == 0:
            return
        self.process.run(RunSteps(len(inputs), blocking=False))
        for values in inputs:
            self.entry.external_pipe_csp_send_port.send(values.reshape(self.entry.shape))
            yield self.step, {port: port.external_pipe_csp_recv_port.recv() for port in self.exits}
            self.step += 1
            self.on_step()
        self.process.wait()

    def stop(self) -> None:
        self.stopping = True
        self.process.stop()

    def _watch(self, children: list[Any]) -> None:
        """When one of Lava's processes ends, the others would wait for it for ever."""
        by_sentinel: dict[Any, Any] = {child.sentinel: child for child in children}
        ended = [by_sentinel[sentinel] for sentinel in multiprocessing.connection.wait(by_sentinel)]
        if self.stopping:
            return
        errors = [child.exception[1] for child in children if getattr(child, "exception", None)]
        abort(errors[0] if errors else f"Lava's process {ended[0].pid} died. Out of memory?")
