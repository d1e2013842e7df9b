"""What a module computes in one step, as linear maps of its input and of its neurons' outputs."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from exporters.nir.fusion import MAX_UNROLLED, Gain, Stage, synapses_of
from hardware_models.limits import check_limit
from hardware_models.neurons import Neurons, Parameter
from hardware_models.synapses import Shape, Synapses


@dataclass(frozen=True, eq=False)
class Selection:
    """Slicing, joining or reordering within one sample and step.

    Attributes:
        sources: In the shape of the result, the input that each value copies, or -1 for none.
    """

    sources: np.ndarray
    n_inputs: int

    def synapses(self) -> Synapses:
        """A convolution where whole channels are chosen, and otherwise a dense matrix."""
        sources = self.sources
        if sources.ndim == 3 and self.n_inputs % sources[0].size == 0:
            pixels = sources[0].size
            by_channel = sources.reshape(len(sources), pixels)
            chosen = by_channel[:, :1] // pixels
            whole_channels = np.where(chosen < 0, -1, chosen * pixels + np.arange(pixels))
            if (by_channel == whole_channels).all():
                channels = self.n_inputs // pixels
                kernel = (chosen == np.arange(channels))[:, :, None, None]
                return Synapses(kernel.astype(np.float32), (channels, *sources.shape[1:]))
        what = "The count of weights that a slice or a change of axis order takes"
        remedy = "Crop and reorder the samples before they enter the module."
        check_limit(what, sources.size * self.n_inputs, MAX_UNROLLED, remedy)
        weight = sources.reshape(-1, 1) == np.arange(self.n_inputs)
        return Synapses(weight.astype(np.float32), (self.n_inputs,))


def apply_stage(stage: Stage | Selection, values: np.ndarray) -> np.ndarray:
    """Pass values through one stage. They and the result are ``(count, size)``."""
    if isinstance(stage, Gain):
        return values * stage.factors
    if isinstance(stage, Selection):
        sources = stage.sources.ravel()
        return np.where(sources < 0, 0, values[:, sources])
    synapses = synapses_of(stage)
    return synapses.apply(values).reshape(len(values), -1)


@dataclass(eq=False)
class Layer:
    """A layer of neurons that the tracer has found, and that will become a population.

    Attributes:
        drive: What it receives, once its last step has been seen.
        late_biases: By delay, the biases that are absent from the first steps.
    """

    name: str
    shape: Shape
    neurons: Neurons
    drive: Signal = field(init=False)
    late_biases: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def output(self) -> Signal:
        return Signal.of(self, math.prod(self.shape))

    def by_neuron(self, values: Parameter) -> np.ndarray:
        """A parameter, flat. It may have an axis for the batch, as the layer's input has."""
        return np.broadcast_to(np.asarray(values, np.float64), (1, *self.shape)).ravel()


@dataclass(frozen=True)
class Path:
    """The stages that a layer's output goes through. The source None is the input."""

    source: Layer | None
    delay_steps: int = 0
    stages: tuple[Stage | Selection, ...] = ()


Activity = Mapping[Layer | None, np.ndarray]
"""The outputs of layers and the input, each as ``(steps, batch, size)``."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The sum of some paths and of a flat bias. Without paths it is a constant."""

    paths: tuple[Path, ...]
    bias: np.ndarray

    @classmethod
    def of(cls, source: Layer | None, size: int) -> Signal:
        return cls((Path(source),), np.zeros(size))

    @classmethod
    def total(cls, signals: Iterable[Signal]) -> Signal:
        terms = list(signals)
        paths = tuple(path for term in terms for path in term.paths)
        return cls(paths, np.sum([term.bias for term in terms], axis=0))

    @property
    def size(self) -> int:
        return len(self.bias)

    def then(self, *stages: Stage | Selection, bias: np.ndarray | float = 0.0) -> Signal:
        carried = self.bias[None]
        for stage in stages:
            carried = apply_stage(stage, carried)
        paths = tuple(replace(path, stages=path.stages + stages) for path in self.paths)
        return Signal(paths, carried[0] + bias)

    def delayed(self, steps: int) -> Signal:
        if not steps:
            return self
        paths = (replace(path, delay_steps=path.delay_steps + steps) for path in self.paths)
        return Signal(tuple(paths), self.bias)

    def layers(self) -> list[Layer]:
        """All layers that the signal depends on, however far back."""
        found: dict[Layer, None] = {}
        waiting = deque([self])
        while waiting:
            for path in waiting.popleft().paths:
                if path.source is not None and path.source not in found:
                    found[path.source] = None
                    waiting.append(path.source.drive)
        return list(found)

    def values(self, activity: Activity) -> np.ndarray:
        """The signal at every step of a recorded run, as ``(steps, batch, size)``."""
        n_steps, batch = activity[None].shape[:2]
        total = np.tile(self.bias, (n_steps, batch, 1))
        for path in self.paths:
            sent = activity[path.source].reshape(n_steps * batch, -1)
            for stage in path.stages:
                sent = apply_stage(stage, sent)
            arriving = total[path.delay_steps :]
            arriving += sent.reshape(total.shape)[: len(arriving)]
        return total
