"""Runs any :class:`Network` in PyTorch, in floats or in a chip's integers, to evaluate or learn."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hardware_models.arithmetics import get_formats
from hardware_models.errors import TsslError
from hardware_models.formats import FixedPoint
from hardware_models.network import INPUT, Group, Network, Population, Projection, Source
from hardware_models.quantized import Quantized, Scheme
from tssl_deploy.nn import rounding
from tssl_deploy.nn.function import mean_current, run_neurons
from tssl_deploy.nn.kernels.backends import Backend
from tssl_deploy.nn.kernels.dynamics import (
    Dynamics,
    dynamics_of,
    integer_dynamics,
    rounded_dynamics,
)
from tssl_deploy.nn.kernels.pooling import NO_POOL
from tssl_deploy.nn.kernels.step import Step
from tssl_deploy.nn.parameters import Parameters, Weights
from tssl_deploy.nn.stepwise import LoopBound, SteppedPopulation

Observer = Callable[[Population, Tensor, Step], None]
"""Is shown each population at each step, with its drive."""


@dataclass(frozen=True)
class Executor:
    """Runs a network on a batch, one population or loop after the other.

    A population takes all steps in one kernel, also if it feeds itself through a matrix. Other
    loops go step by step.

    Attributes:
        parameters: In the arithmetic of ``dynamics``.
        formats, input_scale: Of the chip's arithmetic, if there is one.
    """

    parameters: Parameters
    dynamics: Mapping[str, Dynamics]
    formats: FixedPoint | None = None
    input_scale: float | None = None

    @classmethod
    def of(cls, network: Network | Quantized, device: torch.device | str = "cpu") -> Executor:
        """An executor with copies of a network's own values, which do not learn."""
        if isinstance(network, Network):
            return cls.in_floats(Parameters.of(network, device))
        formats, integers = get_formats(network.scheme.arithmetic), network.network
        dynamics = {x.name: integer_dynamics(x.neurons, formats) for x in integers.populations}
        return cls(Parameters.of(integers, device), dynamics, formats, network.scheme.input_scale)

    @classmethod
    def in_floats(cls, parameters: Parameters) -> Executor:
        """Float parameters as they are.

        The kernel applies the gain of a population's first projection, which saves a pass. The
        gains of its other projections become relative to that one.
        """
        network = parameters.network
        weights, dynamics = dict(parameters.weights), {}
        for population in network.populations:
            incoming = network.into(population.name)
            gains = [weights[each].gain / weights[each].survival for each in incoming]
            input_gain = gains[0]
            for projection, gain in zip(incoming, gains, strict=True):
                weights[projection] = replace(weights[projection], gain=gain / input_gain)
            learning = parameters.learning[population.name]
            fixed = dynamics_of(population.neurons, learning.rule, input_gain)
            dynamics[population.name] = fixed.with_decays(learning.decays)
        return cls(replace(parameters, weights=weights), dynamics)

    @classmethod
    def in_integers(cls, parameters: Parameters, scheme: Scheme) -> Executor:
        """Float parameters as the chip would hold them. Gradients pass through the rounding."""
        network, formats = parameters.network, get_formats(scheme.arithmetic)
        weights, learning, dynamics = {}, dict(parameters.learning), {}
        for projection, own in parameters.weights.items():
            rounded = rounding.round_weights(
                own.tensor, own.gain, scheme.weight_gain(projection), scheme.weight_bits, formats
            )
            weights[projection] = Weights(rounded, stages=own.stages)
        for population in network.populations:
            name, scale = population.name, scheme.scales[population.name]
            fixed = rounded_dynamics(population.neurons, learning[name].rule, scale, formats)
            dynamics[name] = fixed.with_decays(learning[name].decays)
            if (bias := learning[name].bias) is not None:
                bias = rounding.round_bias(bias, scale, formats, fine=scheme.fine_bias)
                learning[name] = replace(learning[name], bias=bias)
        return cls(Parameters(network, weights, learning), dynamics, formats, scheme.input_scale)

    def dynamics_for(self, n_steps: int) -> dict[str, Dynamics]:
        """Each population's dynamics, with the form of its rule that a run of this length needs."""
        has_loop = any(group.is_loop for group in self.parameters.network.schedule)
        return {name: x.for_run(n_steps, has_loop=has_loop) for name, x in self.dynamics.items()}

    def run(
        self,
        inputs: Tensor,
        n_steps: int,
        *,
        all_layers: bool = True,
        currents: bool = False,
        stepwise: bool = False,
        observer: Observer | None = None,
        backend: Backend | None = None,
    ) -> dict[str, Tensor]:
        """Each population's output, or the last one's, as floats of ``(steps, batch, *shape)``.

        A readout's voltages are in the units of its state.

        Args:
            inputs: In float units: ``(n_steps, batch, ...)``, or one step that broadcasts.
            currents: The last population gives its :func:`mean_current` instead.
            stepwise: Take every step by the definition, :func:`step`, as an observer also does.
            backend: The kernels, in place of those that suit the device.
        """
        network = self.parameters.network
        if math.prod(inputs.shape[2:]) == math.prod(network.input_shape):
            inputs = inputs.reshape(*inputs.shape[:2], *network.input_shape)
        largest_input = 1.0
        if self.formats:
            inputs, largest_input = rounding.round_input(inputs, self.input_scale, self.formats)
        run = _Run(self, n_steps, largest_input, {INPUT: inputs})
        for group in network.schedule:
            if currents and group.is_loop and network.output in group.populations:
                raise TsslError(
                    f"Layer '{network.output.name}' is the last and is in a loop, so it has no "
                    "mean current apart from its spikes. Leave out currents=True."
                )
            if stepwise or observer or (group.is_loop and not run.can_fuse(group)):
                run.step_by_step(group, observer)
            elif currents and group.populations[0] is network.output:
                run.mean_current(network.output)
            else:
                run.all_at_once(group.populations[0], backend, may_pool=not all_layers)
        shown = network.populations if all_layers else [network.output]
        return {population.name: run.outputs[population.name] for population in shown}


@dataclass
class _Run:
    """One batch on its way through the schedule.

    Attributes:
        pooled: The projections whose first pooling has run inside their source's kernel.
    """

    executor: Executor
    n_steps: int
    largest_input: float
    outputs: dict[Source, Tensor]
    pooled: set[Projection] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.parameters = self.executor.parameters
        self.network = self.parameters.network
        self.dynamics = self.executor.dynamics_for(self.n_steps)

    def can_fuse(self, loop: Group) -> bool:
        """Whether it is one flat population that hears its last step through one matrix."""
        population, formats = loop.populations[0], self.executor.formats
        own = [each for each in self.network.into(population.name) if each.source in loop.names]
        if len(loop.populations) > 1 or len(population.shape) > 1 or len(own) > 1:
            return False
        most = population.neurons.most_spikes  # the kernels sum in float32
        if formats and rounding.exact_type(most, most * population.size, formats) != torch.float32:
            return False
        return own[0].delay_steps == 1 and not own[0].synapses.is_spatial

    def all_at_once(self, population: Population, backend: Backend | None, may_pool: bool) -> None:
        name = population.name
        feedback, outside = None, []
        for projection in self.network.into(name):
            if projection.source == name:
                weights = self.parameters.weights[projection]
                feedback = weights.tensor if weights.gain == 1 else weights.tensor * weights.gain
            else:
                outside.append(projection)
        drive, bias = self._arriving(population, outside)
        pool, outgoing = NO_POOL, self.network.out_of(name)
        if may_pool and len(outgoing) == 1 and population is not self.network.output:
            stages = self.parameters.weights[outgoing[0]].stages
            if stages and isinstance(stages[0], tuple):  # a pooling window, and not dropout
                pool = stages[0]
                self.pooled.add(outgoing[0])
        dynamics = self.dynamics[name]
        if dynamics.formats:
            drive = drive.float()
        self.outputs[name] = run_neurons(
            drive, dynamics, self.n_steps, bias, pool, backend, feedback
        )

    def mean_current(self, population: Population) -> None:
        drive, bias = self._arriving(population, self.network.into(population.name))
        dynamics = self.dynamics[population.name]
        if dynamics.formats:
            drive = drive.float()
        self.outputs[population.name] = mean_current(drive, dynamics, self.n_steps, bias)

    def step_by_step(self, group: Group, observer: Observer | None) -> None:
        stepped: dict[Source, SteppedPopulation] = {}
        inside: dict[str, list[Projection]] = {}
        outside_drives: dict[str, tuple[Tensor, ...]] = {}  # one for each step
        for population in group.populations:
            name, incoming = population.name, self.network.into(population.name)
            inside[name] = [each for each in incoming if each.source in group.names]
            drive, bias = self._arriving(population, [x for x in incoming if x not in inside[name]])
            outside_drives[name] = drive.expand(self.n_steps, *drive.shape[1:]).unbind()
            stepped[name] = SteppedPopulation(self.dynamics[name], bias, drive[0])
        bound = LoopBound(self.dynamics[group.populations[0].name])
        for now in range(self.n_steps):
            for population in group.populations:
                name = population.name
                drive = outside_drives[name][now]
                for projection in inside[name]:
                    if now >= projection.delay_steps:
                        sent = stepped[projection.source].outputs[now - projection.delay_steps]
                        if projection.delay_steps:  # every way around a loop has such a link
                            sent = bound.sending(sent)
                        drive = drive + self._drive(projection, sent[None])[0]
                stepped[name].advance(drive)
                if observer:
                    observer(population, drive, stepped[name].latest)
        outputs = bound.leaving([torch.stack(each.outputs) for each in stepped.values()])
        self.outputs.update(zip(stepped, outputs, strict=True))

    def _arriving(
        self, population: Population, projections: list[Projection]
    ) -> tuple[Tensor, Tensor | None]:
        """The drive from sources that have taken all their steps, and the bias."""
        drives = [self._delayed(x, self._drive(x, self.outputs[x.source])) for x in projections]
        if not drives:  # inside a loop
            inputs = self.outputs[INPUT]
            drives = [inputs.new_zeros(1, inputs.shape[1], *population.shape)]
        drive = sum(drives[1:], drives[0])
        learning = self.parameters.learning[population.name]
        if learning.norm:
            return learning.norm(drive, learning.bias)
        return drive, learning.bias

    def _delayed(self, projection: Projection, drive: Tensor) -> Tensor:
        delay = min(projection.delay_steps, self.n_steps)
        if delay == 0:
            return drive
        arrived = drive.expand(self.n_steps, *drive.shape[1:])[: self.n_steps - delay]
        return torch.cat([drive.new_zeros(delay, *drive.shape[1:]), arrived])

    def _drive(self, projection: Projection, sent: Tensor) -> Tensor:
        weights, formats = self.parameters.weights[projection], self.executor.formats
        is_pooled = projection in self.pooled
        if formats is None:
            return weights.drive(sent, projection.synapses, None, is_pooled=is_pooled)
        exact_type = self._exact_type(projection.target, formats)
        with rounding.exact_products(sent.device):
            return weights.drive(sent, projection.synapses, exact_type, is_pooled=is_pooled)

    def _exact_type(self, target: str, formats: FixedPoint) -> torch.dtype:
        """The cheapest type in which all that arrives at ``target`` adds up exactly."""
        peaks, summed = [], 0.0
        for projection in self.network.into(target):
            source, synapses = projection.source, projection.synapses
            peak = (
                self.largest_input if source is INPUT else self.network[source].neurons.most_spikes
            )
            peaks.append(peak * math.prod(synapses.pool))
            summed += peaks[-1] * math.prod(synapses.weight.shape[1:])
        return rounding.exact_type(max(peaks), summed, formats)
