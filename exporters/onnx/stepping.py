"""One step of several populations in ONNX operators, with explicit state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from exporters.onnx.builder import Value
from exporters.onnx.layers import Operators, State
from hardware_models.network import INPUT, Network, Population, Projection, Source
from hardware_models.synapses import Shape


class Stepper:
    """Steps ``populations`` in their order, through the projections among them.

    A source with delayed projections keeps its last outputs as state, the latest first. Where one
    is enough, that state has no axis for the steps.

    Args:
        from_input: Also take the projections from the network's input.
    """

    def __init__(
        self,
        network: Network,
        populations: Sequence[Population],
        operators: Operators,
        *,
        from_input: bool,
    ) -> None:
        self.network, self.populations, self.operators = network, populations, operators
        names = [population.name for population in populations]
        self.sources: list[Source] = [INPUT, *names] if from_input else [*names]
        self.projections = [
            each
            for each in network.projections
            if each.source in self.sources and each.target in names
        ]
        self.depths = {
            source: max((x.delay_steps for x in self.projections if x.source == source), default=0)
            for source in self.sources
        }

    def stem(self, source: Source) -> str:
        """What the names of a source's values start with."""
        if source is INPUT:
            return "input"
        return f"layer{self.network.populations.index(self.network[source])}"

    def state_ports(self) -> dict[str, tuple[type, Shape]]:
        """The type and the shape, without the batch, of each part of the state."""
        ports = {}
        for source in self.sources:
            shape, stem = self.network.shape_of(source), self.stem(source)
            if source is not INPUT:
                for part in _neuron_state(self.network[source]):
                    ports[f"{stem}_{part}"] = (self.operators.state_dtype, shape)
            depth = self.depths[source]
            if depth:
                history = shape if depth == 1 else (depth, *shape)
                ports[f"{stem}_spikes"] = (self.operators.output_dtype(source), history)
        return ports

    def step(
        self, state: State, drives: dict[str, Value], inputs: dict[Source, Value]
    ) -> tuple[dict[Source, Value], State]:
        """Each source's output, and the next state. ``drives`` is what arrives from elsewhere."""
        outputs, following = dict(inputs), State()
        for population in self.populations:
            name, stem = population.name, self.stem(population.name)
            parts = [drives[name]] if name in drives else []
            for projection in self.projections:
                if projection.target == name:
                    sent = self._sent(projection, outputs, state)
                    parts.append(self.operators.drive(projection, sent))
            drive = sum(parts[1:], start=parts[0])
            own = {part: state[f"{stem}_{part}"] for part in _neuron_state(population)}
            outputs[name], own = self.operators.step(population.neurons, drive, own)
            following |= {f"{stem}_{part}": value for part, value in own.items()}
        for source, depth in self.depths.items():
            if depth:
                key = f"{self.stem(source)}_spikes"
                latest = outputs[source].reshape(0, *self.network.shape_of(source))
                following[key] = latest if depth == 1 else _pushed(latest, state[key], depth)
        return outputs, following

    def _sent(self, projection: Projection, outputs: dict[Source, Value], state: State) -> Value:
        if not projection.delay_steps:
            return outputs[projection.source]
        history = state[f"{self.stem(projection.source)}_spikes"]
        if self.depths[projection.source] == 1:
            return history
        return history.apply("Gather", np.array(projection.delay_steps - 1, np.int64), axis=1)


def _neuron_state(population: Population) -> tuple[str, ...]:
    if np.any(population.neurons.refractory_steps):
        return ("current", "voltage", "resting_steps")
    return ("current", "voltage")


def _pushed(latest: Value, history: Value, depth: int) -> Value:
    start, stop, axis = np.array([[0], [depth - 1], [1]], np.int64)
    kept = history.apply("Slice", start, stop, axis)
    return latest.apply("Unsqueeze", axis).apply("Concat", kept, axis=1)
