"""Finds a module's layers of neurons, and what drives each, by watching one batch go through."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hardware_models.errors import TsslError
from hardware_models.neurons import Neurons
from tssl_deploy.sources.modules.cells import Cell, Layout, LiveFramework, tensor_kind
from tssl_deploy.sources.modules.following import Follower, tensors_in
from tssl_deploy.sources.modules.frames import Frame, Frames, Obstacle, signal_at
from tssl_deploy.sources.modules.operations import gain_stages
from tssl_deploy.sources.modules.signals import Layer, Signal

BIAS_TOLERANCE = 1e-5  # of the largest: a bias is met in float32 at one step, and in float64 later


class Misfit(Exception):
    """The module does not work like this. It may, with its input laid out another way."""


@dataclass
class Site:
    """One neuron module.

    Attributes:
        integrator: The same neurons as a readout, if their voltage can be one.
        arriving: At each step so far, what came from outside.
    """

    place: str
    cell: Cell
    layer: Layer
    integrator: Layer | None
    arriving: list[Signal] = field(default_factory=list)

    def outputs(self, result: Any, batch: int) -> dict[Layer, np.ndarray]:
        """What one call gave, as ``(steps, batch, size)``. Spikes count 1 each."""

        def array(tensor: Tensor) -> np.ndarray:
            ordered = self.cell.layout.to_time_first(tensor, batch)
            return ordered.detach().to("cpu", torch.float32, copy=True).numpy()

        found = {self.layer: array(tensors_in(result)[0]) / np.float32(self.cell.spike_size)}
        if self.integrator and self.cell.voltage:
            found[self.integrator] = array(self.cell.voltage())
        return {layer: values.reshape(len(values), batch, -1) for layer, values in found.items()}


class Tracer(Follower):
    """Follows a module's functions, and takes each neuron module as a whole.

    Attributes:
        sites: In the order of their first calls.
    """

    def __init__(self, module: nn.Module, framework: LiveFramework, frames: Frames, batch: int):
        super().__init__(frames)
        self.sites: dict[nn.Module, Site] = {}
        self._framework, self._batch = framework, batch
        self._tensor_kind = tensor_kind(module)
        self.places.append(type(module).__name__)
        for name, submodule in module.named_modules():
            kind = type(submodule).__name__
            place = f"Layer '{name}' ({kind})" if name else f"The module ({kind})"
            submodule.register_forward_pre_hook(partial(self._enter, place))
            leave = partial(self._leave, name or kind)
            submodule.register_forward_hook(leave, prepend=True, with_kwargs=True)

    def finish(self) -> int:
        """Give each layer its drive. The result is the number of steps."""
        counts = {len(site.arriving): site.place for site in self.sites.values()}
        if not counts:
            raise Misfit("it calls none of its neurons.")
        if len(counts) > 1:
            steps = ", ".join(f"{place} takes {count}" for count, place in counts.items())
            raise Misfit(
                f"its layers differ in their steps: {steps}. Call each neuron module once in "
                "every step, and give each layer its own."
            )
        for site in self.sites.values():
            self._connect(site)
        return next(iter(counts))

    def _enter(self, place: str, module: nn.Module, args: Any) -> None:
        self.places.append(place)
        if self._framework.is_neuron(module):  # what it calls inside is not followed
            self.pauses += 1

    def _leave(self, name: str, module: nn.Module, args: Any, kwargs: Any, result: Any) -> None:
        is_neuron = self._framework.is_neuron(module)
        if is_neuron:
            self.pauses -= 1
        if is_neuron and not self.pauses:
            with self.paused():
                site = self.sites.get(module) or self._new_site(name, module, result)
            given = tensors_in([args, kwargs])[0]
            if site.cell.input_weights:
                given = site.cell.input_weights(given)
            with self.paused():
                self._step(site, given, tensors_in(result))
        self.places.pop()

    def _new_site(self, name: str, module: nn.Module, result: Any) -> Site:
        place = self.places[-1]
        try:
            cell = self._framework.cell(module)
        except TsslError as error:
            raise TsslError(f"{place}: {error}") from None
        shape = tuple(cell.layout.to_time_first(tensors_in(result)[0], self._batch).shape[2:])
        layer, integrator = Layer(name, shape, cell.neurons), None
        if cell.voltage:
            decays = (cell.neurons.current_keep, cell.neurons.voltage_keep)
            integrator = Layer(name, shape, Neurons(*decays, spiking=False))
        return self.sites.setdefault(module, Site(place, cell, layer, integrator))

    def _step(self, site: Site, given: Tensor, results: list[Tensor]) -> None:
        cell, layer, batch = site.cell, site.layer, self._batch
        shape = cell.layout.to_time_first(results[0], batch).shape
        if shape[1:] != (batch, *layer.shape):
            raise Misfit(
                f"{site.place} gets {tuple(given.shape)}, which is not {cell.layout.value} for a "
                f"batch of {batch} and one shape of layer."
            )
        layout = Layout.ONE_STEP if cell.holds_input else cell.layout
        ordered = layout.to_time_first(given, batch).expand(shape)
        addresses = layout.to_time_first(self.frames.addresses(given), batch).expand(shape)
        self.frames.set_addresses(ordered, addresses)
        steps = range(len(site.arriving), len(site.arriving) + shape[0])
        found = self._read(site, ordered)
        for index, step in enumerate(steps):
            at_step = found[index * batch : (index + 1) * batch]
            site.arriving.append(_one_signal(site, at_step, step))
        state = Obstacle(
            "it hands on its voltage or current, and only spikes leave a chip's neuron. Use its "
            "spikes, or end in neurons that never reset.",
            state_of=layer,
        )
        state.place = site.place
        for tensor in results[1:]:
            self.frames.block(tensor, state)
        self._mark(results[0], cell.layout, self._sent(site), steps)
        if site.integrator and cell.voltage:
            self._mark(cell.voltage(), cell.layout, site.integrator.output, steps)

    def _read(self, site: Site, tensor: Tensor) -> list[Frame]:
        try:
            return self.frames.read(tensor, site.layer.shape)
        except Obstacle as obstacle:
            kind = Misfit if obstacle.of_layout else TsslError
            raise kind(f"{obstacle.place or site.place}: {obstacle}") from None

    def _mark(self, tensor: Tensor, layout: Layout, signal: Signal, steps: range) -> None:
        frames = [Frame(signal, step, sample) for step in steps for sample in range(self._batch)]
        mark_in_layout(self.frames, tensor, layout, self._batch, frames)

    def _sent(self, site: Site) -> Signal:
        return self._scaled(site, site.layer.output, site.cell.spike_size)

    def _scaled(self, site: Site, signal: Signal, factors: Any) -> Signal:
        return signal.then(*gain_stages(self.frames, site.layer.by_neuron(factors)))

    def _connect(self, site: Site) -> None:
        layer, gain = site.layer, site.layer.by_neuron(site.cell.gain)
        biases = _biases_by_delay(site)
        signals = [site.arriving[-1]]
        if site.cell.feedback:
            feedback = self._feedback(site)
            signals.append(feedback)
            delay = 0 if site.cell.feedback_from_start else 1
            biases[delay] = biases.get(delay, 0) + feedback.bias
        total = replace(Signal.total(signals), bias=biases.pop(0))
        drive = self._scaled(site, total, site.cell.gain)
        for each in filter(None, (layer, site.integrator)):
            each.drive = drive
            each.late_biases = {delay: bias * gain for delay, bias in biases.items() if bias.any()}

    def _feedback(self, site: Site) -> Signal:
        assert site.cell.feedback
        spikes = torch.zeros(self._batch, *site.layer.shape, **self._tensor_kind)
        self._mark(spikes, Layout.ONE_STEP, self._sent(site), range(1))
        with self:
            returning = site.cell.feedback(spikes)
        return self._read(site, returning)[0].signal.delayed(1)


def mark_in_layout(
    frames: Frames, tensor: Tensor, layout: Layout, batch: int, time_first: list[Frame]
) -> None:
    """Say which frames a tensor holds, given in the order of steps and then of samples."""
    count = len(time_first)
    order = torch.arange(count).reshape(-1, batch)
    rows = torch.cat([part.flatten() for part in layout.from_time_first(order)])
    frames.mark(tensor, [time_first[row] for row in rows.tolist()])


def _one_signal(site: Site, frames: list[Frame], step: int) -> Signal:
    """What a layer receives at a step, which must be the same for all samples."""
    first = frames[0].signal
    for sample, frame in enumerate(frames):
        if frame.sample not in (None, sample) or (frame.step or 0) > step:
            raise Misfit(f"{site.place} gets values of another sample, or of a later step.")
        is_same = frame.signal is first or (
            frame.signal.paths == first.paths and _is_close(frame.signal.bias, first.bias)
        )
        if not is_same or frame.step != frames[0].step:
            raise Misfit(
                f"{site.place} gets input that is made in another way for each sample. Take "
                "noise and random encoders out of the module, and pass encoded samples."
            )
    return signal_at(frames[0], step)


def _biases_by_delay(site: Site) -> dict[int, np.ndarray]:
    """The bias that sets in at each delay. Refuses a layer that is not wired alike at all steps."""
    paths = site.arriving[-1].paths
    if not paths:
        raise Misfit(
            f"{site.place} gets nothing that we can follow from the input. Keep the values in "
            "tensors, and call each submodule as module(x)."
        )
    delays = {path.delay_steps for path in paths}
    biases = {0: site.arriving[0].bias}
    for step, signal in enumerate(site.arriving):
        before = site.arriving[max(step - 1, 0)].bias
        is_steady = _is_close(signal.bias, before)
        due = Counter(path for path in paths if path.delay_steps <= step)
        if Counter(signal.paths) != due or not (is_steady or step in delays):
            raise Misfit(
                f"{site.place} is wired in another way at step {step} than at others, and a "
                "chip's weights stay as they are. Use the same weights and normalization at every "
                "step, and give each layer its own neuron module."
            )
        if not is_steady:
            biases[step] = signal.bias - before
    return biases


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= BIAS_TOLERANCE * np.abs(second).max())
