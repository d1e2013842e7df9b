"""Finds the network's output among what a module returns."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from exporters.nir.fusion import Gain
from hardware_models.errors import TsslError
from hardware_models.neurons import Neurons
from tssl_deploy.sources.modules.cells import numbers
from tssl_deploy.sources.modules.following import tensors_in
from tssl_deploy.sources.modules.frames import Frame, Obstacle
from tssl_deploy.sources.modules.pooling import ANY_SPIKE
from tssl_deploy.sources.modules.running import Trace
from tssl_deploy.sources.modules.signals import Activity, Layer, Path, Signal

logger = logging.getLogger(__name__)

READOUT = Neurons(current_keep=0, voltage_keep=0, spiking=False)
TOLERANCE = 1e-3  # of the largest value that the module returned


@dataclass(frozen=True)
class _Returned:
    """One tensor that the module returned, ahead of any softmax or maximum.

    Attributes:
        position: Among the returned tensors.
        frames, values: ``values`` has a row for each frame.
    """

    position: int
    frames: list[Frame]
    values: np.ndarray

    @property
    def last(self) -> Frame:
        return max(self.frames, key=lambda frame: frame.step or 0)

    def depth(self) -> tuple[int, bool, int]:
        """The output is behind the most layers. A readout's voltage goes before its spikes."""
        layers, paths = self.last.signal.layers(), self.last.signal.paths
        is_voltage = any(not layer.neurons.spiking for layer in layers)
        return len(layers), is_voltage, max((len(path.stages) for path in paths), default=0)


class Output:
    """What the module gives at each step, before it adds the steps up.

    Attributes:
        layer: One of the module's, or a readout without memory for weights that follow them.
    """

    def __init__(self, trace: Trace) -> None:
        found = _returned(trace)
        deepest = max(each.depth() for each in found)
        rivals = [each for each in found if each.depth() == deepest]
        self._chosen = max(rivals, key=lambda each: each.last.step or 0)
        self._is_one_answer = len(rivals) == 1 and not trace.feeding.is_stepwise
        returned = self._chosen.last.signal
        summand = _summand(returned, trace.n_steps)
        self._is_total = summand is not None
        self._signal = summand or returned
        self.layer = _plain_layer(self._signal) or _readout(self._signal)
        names = {layer.name for layer in self._signal.layers()}
        unused = [site.place for site in trace.sites.values() if site.layer.name not in names]
        if unused:
            logger.warning(
                "%s: nothing leads to the output from here. Left out.", ", ".join(unused)
            )

    def values(self, activity: Activity) -> np.ndarray:
        """``(steps, batch, size)``."""
        return _with_unrecorded(activity, self.layer.output)[self.layer]

    def check(self, activity: Activity) -> None:
        """Hold what follows the last neurons to the values that the traced batch returned."""
        by_step = self._signal.values(_with_unrecorded(activity, self._signal))
        frames, theirs = self._chosen.frames, self._chosen.values
        if self._is_total:
            total = by_step.sum(axis=0)
            ours = [total[frame.sample or 0] for frame in frames]
        else:
            ours = [by_step[frame.step or 0, frame.sample or 0] for frame in frames]
        error = np.abs(ours - theirs).max()
        if error > TOLERANCE * np.abs(theirs).max():
            raise TsslError(
                f"What the module returns differs by {error:g} from what we compute from its "
                "neurons' outputs. Treat all steps alike behind the last neurons, and take noise "
                "out of the module."
            )

    def other_answers(self, values: np.ndarray, returned: Any) -> np.ndarray:
        """For each sample, whether the module names a class other than that of the highest sum."""
        ours = values.sum(axis=0, dtype=np.float64).argmax(axis=1)
        theirs = numbers(tensors_in(returned)[self._chosen.position])
        if self._is_one_answer and theirs.shape == values.shape[1:]:
            best = theirs.max(axis=1)
            return ~np.isclose(theirs[np.arange(len(ours)), ours], best, atol=0)
        if self._is_one_answer and theirs.shape == ours.shape and values.shape[2] > 1:
            return theirs != ours
        return np.zeros(len(ours), bool)


def _returned(trace: Trace) -> list[_Returned]:
    """The tensors that can be an output. The first must be one, or the state of one."""
    found, obstacles = [], {}
    for position, tensor in enumerate(tensors_in(trace.returned)):
        try:
            found.append(_read(trace, position, tensor))
        except Obstacle as obstacle:
            obstacles[position] = obstacle
    found = [each for each in found if each.last.signal.layers()]
    first = obstacles.get(0)
    if first and not any(first.state_of in each.last.signal.layers() for each in found):
        raise TsslError(f"{first.place or 'What the module returns'}: {first}")
    if not found:
        raise TsslError(
            "The module returns no tensor that comes from its neurons. "
            "Return the last layer's spikes or voltages."
        )
    return found


def _read(trace: Trace, position: int, tensor: Tensor) -> _Returned:
    frames, batch = trace.frames, len(trace.samples)
    obstacle = frames.obstacle(tensor)
    if obstacle and obstacle.undecoded is not None:
        undecoded = _read(trace, position, obstacle.undecoded)
        # A maximum over time leaves a score for each output, and one over those a class.
        if tensor.numel() not in (undecoded.values.size, batch * undecoded.last.signal.size, batch):
            raise obstacle
        return undecoded
    if tensor not in frames:
        return _Returned(position, [Frame(Signal((), np.zeros(0)), None, None)], np.zeros(0))
    found = frames.read(tensor, frames.frame_shape(tensor))
    return _Returned(position, found, numbers(tensor).reshape(len(found), -1))


def _summand(signal: Signal, n_steps: int) -> Signal | None:
    """What the signal is the sum of over all steps, if it is such a sum."""
    delays: dict[Path, list[int]] = {}
    for path in signal.paths:
        delays.setdefault(replace(path, delay_steps=0), []).append(path.delay_steps)
    paths = []
    for path, found in delays.items():
        shortest, longest = min(found), max(*found, n_steps - 1)
        has_each_delay_once = sorted(found) == list(range(shortest, longest + 1))
        if len(found) < 2 or not has_each_delay_once:
            return None
        paths.append(replace(path, delay_steps=shortest))
    return Signal(tuple(paths), signal.bias / n_steps)


def _plain_layer(signal: Signal) -> Layer | None:
    """The layer whose output the signal is, but for a factor that changes no answer."""
    path, *others = signal.paths
    if others or path.delay_steps or signal.bias.any():
        return None
    is_scaled = all(
        isinstance(stage, Gain) and stage.factors.min() == stage.factors.max() > 0
        for stage in path.stages
    )
    return path.source if is_scaled else None


def _readout(signal: Signal) -> Layer:
    layer = Layer("output", (signal.size,), READOUT)
    layer.drive = signal
    return layer


def _with_unrecorded(activity: Activity, signal: Signal) -> Activity:
    """Adds the max pooling and the readout that the signal needs. They have no module to record."""
    for path in signal.paths:
        if (layer := path.source) is not None and layer not in activity:
            activity = _with_unrecorded(activity, layer.drive)
            drive = layer.drive.values(activity)
            output = drive > ANY_SPIKE.threshold if layer.neurons is ANY_SPIKE else drive
            activity = {**activity, layer: output.astype(np.float32)}
    return activity
