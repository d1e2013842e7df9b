"""A network in PyTorch, one step at a time, with its state passed in and returned."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from exporters.streaming import as_samples
from hardware_models.errors import TsslError
from hardware_models.network import INPUT, Population, Source
from hardware_models.quantized import Quantized
from tssl_deploy.data.memory import as_array
from tssl_deploy.model import Model
from tssl_deploy.nn import rounding
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels import step as neuron
from tssl_deploy.quantization.integers import integers_of


@dataclass(frozen=True, eq=False)
class NetworkState:
    """All that a network carries from one step to the next. A step never changes an earlier state.

    Attributes:
        steps: How many have been taken.
        neurons: By layer, the ``current``, ``voltage`` and ``resting_steps`` of its neurons.
        layers: By layer, its output at the last step, ``(batch, *shape)``.
        in_flight: By source, its last outputs, as far back as its longest delay reaches.
    """

    steps: int
    neurons: Mapping[str, neuron.State]
    layers: Mapping[str, Tensor]
    in_flight: Mapping[Source, tuple[Tensor, ...]]


class Stepper:
    """Runs a network one step at a time, for as long as you like, without gradients.

    It copies the weights when it is made, so make another after training.

    Args:
        model: A ``Model``, which takes raw input and computes what ``model.spikes`` does. Or a
            ``SpikingNetwork``, which takes and gives what its ``forward`` does at one step.
        integers: Compute in the chip's integers, as ``model.chip_spikes`` does.
    """

    def __init__(self, model: Model | GraphModule, *, integers: bool = False) -> None:
        self._model = model if isinstance(model, Model) else None
        module = model.network if isinstance(model, Model) else model
        if not isinstance(module, GraphModule):
            raise TsslError(
                f"A {type(module).__name__} cannot be stepped. Give a SpikingNetwork, or a Model "
                "that is not for TrueNorth. from_network() makes a Model of an nn.Sequential."
            )
        if self._model and self._model.interface.encoder.kind == "rate":
            raise TsslError("The model spreads a picture over all its steps. Use model.spikes().")
        self._expected = self._model.input.expected if self._model else None
        self._device = next(module.parameters()).device
        self._integers = integers
        quantized = self._quantized(module)
        self._executor = Executor.of(quantized or module.describe(), self._device)
        self._network = network = self._executor.parameters.network
        self._order = network.step_order
        # float64 holds every sum of integers exactly.
        self._sum_type = torch.float64 if quantized else torch.float32
        self._weights = {
            projection: replace(weights, tensor=weights.tensor.to(self._sum_type))
            for projection, weights in self._executor.parameters.weights.items()
        }
        self._longest_delays: dict[Source, int] = {
            each.source: max(x.delay_steps for x in network.out_of(each.source))
            for each in network.projections
            if each.delay_steps
        }
        self._voltage_unit = 1.0
        if quantized and self._executor.formats and not integers:  # trained for the chip
            scale = quantized.scheme.scales[network.output.name]
            self._voltage_unit = 1 / (scale * self._executor.formats.drive_unit)

    @torch.no_grad()
    def step(self, inputs: Any, state: NetworkState | None = None) -> tuple[Tensor, NetworkState]:
        """Take one step.

        Args:
            inputs: One step of each sample, ``(batch, *input_shape)``.
            state: What the step before returned. Without it, all neurons start at rest.

        Returns:
            The last layer's spikes or voltages as ``(batch, outputs)``, and the next state.
        """
        sent: dict[Source, Tensor] = {INPUT: self._encode(inputs)}
        before = state or self._at_rest(len(sent[INPUT]))
        self._check_state(before, len(sent[INPUT]))
        neurons, formats = {}, self._executor.formats
        with rounding.exact_products(self._device) if formats else nullcontext():
            for population in self._order:
                name = population.name
                dynamics, own = self._executor.dynamics[name], before.neurons[name]
                bias = neuron.bias_like(self._executor.parameters.learning[name].bias, own.voltage)
                taken = neuron.step(dynamics, own, self._drive(population, sent, before), bias)
                neurons[name] = taken.state
                sent[name] = taken.output(dynamics).to(torch.float32, copy=True)
        in_flight = {
            source: (*before.in_flight[source], sent[source].clone())[-delay:]
            for source, delay in self._longest_delays.items()
        }
        layers = {each.name: sent[each.name] for each in self._network.populations}
        last = self._network.output
        if not last.neurons.spiking:
            layers[last.name] = layers[last.name] * self._voltage_unit
        after = NetworkState(before.steps + 1, neurons, layers, in_flight)
        return layers[last.name].flatten(1), after

    def _quantized(self, module: GraphModule) -> Quantized | None:
        """A network that is trained for the chip computes in integers at all times."""
        if self._integers and self._model and (quantized := self._model.quantized):
            return quantized
        if module.scheme is not None:
            return integers_of(module.describe(), module.scheme)
        if self._integers:
            model = "model" if self._model else "from_network(network, samples)"
            raise TsslError(f"The network is not quantized. Use {model}.quantize().")
        return None

    def _encode(self, inputs: Any) -> Tensor:
        shape = self._network.input_shape
        if self._model and self._expected:
            samples = as_samples(
                as_array(inputs, "The input"), self._expected, "The input", "batch"
            )
            if self._integers:
                self._model.interface.encoder.check_binary(samples)
            inputs = self._model.interface.encoder.encode(samples, 1)[0]
        elif not isinstance(inputs, Tensor):
            inputs = np.array(inputs, np.float32)
        values = torch.as_tensor(inputs, dtype=torch.float32, device=self._device)
        if values.ndim < 2 or math.prod(values.shape[1:]) != math.prod(shape):
            raise TsslError(
                f"The input has shape {tuple(values.shape)}, but a step takes "
                f"(batch, {', '.join(map(str, shape))}). Reshape it."
            )
        if (formats := self._executor.formats) is not None:
            values, _ = rounding.round_input(values, self._executor.input_scale, formats)
        return values.reshape(len(values), *shape)

    def _at_rest(self, batch: int) -> NetworkState:
        neurons = {
            each.name: neuron.State.at_rest(
                torch.zeros(batch, *each.shape, device=self._device),
                self._executor.dynamics[each.name],
            )
            for each in self._order
        }
        return NetworkState(0, neurons, {}, dict.fromkeys(self._longest_delays, ()))

    def _check_state(self, state: NetworkState, batch: int) -> None:
        """A state of other sizes could broadcast, and give a wrong answer without an error."""
        in_floats = self._executor.formats is None
        wanted = {each.name: ((batch, *each.shape), in_floats) for each in self._order}
        found = {
            name: (tuple(each.voltage.shape), each.voltage.is_floating_point())
            for name, each in getattr(state, "neurons", {}).items()
        }
        if found != wanted:
            raise TsslError(
                f"The state is not one of this stepper for a batch of {batch}. Pass the state that "
                "the last step returned, or None to start anew."
            )

    def _drive(
        self, population: Population, sent: Mapping[Source, Tensor], before: NetworkState
    ) -> Tensor:
        drive = torch.zeros_like(before.neurons[population.name].voltage, dtype=self._sum_type)
        exact_type = self._sum_type if self._executor.formats else None
        for projection in self._network.into(population.name):
            source, delay = projection.source, projection.delay_steps
            if delay > before.steps:  # nothing has arrived yet
                continue
            arriving = before.in_flight[source][-delay] if delay else sent[source]
            one_step = arriving[None].to(self._sum_type)
            drive += self._weights[projection].drive(one_step, projection.synapses, exact_type)[0]
        return drive
