"""The network that TSSL-BP trains: a stack of spiking layers, in float or in a chip's integers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from hardware_models.errors import TsslError
from hardware_models.network import Network
from hardware_models.quantized import Scheme
from hardware_models.synapses import Pair, Shape
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.nn.function import psc
from tssl_deploy.nn.kernels.pooling import NO_POOL
from tssl_deploy.nn.layers import (
    LeakyReadout,
    SpikeDropout,
    SpikingConv2d,
    SpikingLayer,
    SpikingLinear,
    SpikingRecurrent,
    SumPool2d,
    initial_weight,
)
from tssl_deploy.nn.neuron import Neuron
from tssl_deploy.nn.normalization import DriveNorm
from tssl_deploy.nn.parameters import Learning, Parameters, Weights
from tssl_deploy.nn.wiring import Link, wire

WEIGHT_LIMIT = 4.0


class SpikingNetwork(GraphModule):
    """Runs its layers in order, like ``nn.Sequential``, and knows how to describe them for export.

    Args:
        layers: By name: ``SpikingLinear``, ``SpikingRecurrent``, ``SpikingConv2d``, ``SumPool2d``
            and ``SpikeDropout``. The last is one of the first three, or a ``LeakyReadout``.
        input_shape: Of one step of one sample.
        n_steps: How long a still input is held.
        skips: Pairs of names, from an earlier layer to a later one, where None is the input. Each
            gets weights of its own, which are in ``skip_weights``.
    """

    kind = "spiking"

    def __init__(
        self,
        layers: Mapping[str, nn.Module],
        input_shape: Shape,
        n_steps: int,
        *,
        skips: Sequence[tuple[str | None, str]] = (),
    ) -> None:
        super().__init__()
        for name, layer in layers.items():
            if type(layer) not in _LAYER_TYPES.values():
                raise TsslError(
                    f"Layer '{name}' is a {type(layer).__name__}, which cannot be exported. "
                    f"Use {', '.join(kind.__name__ for kind in _LAYER_TYPES.values())}."
                )
        if not layers or not isinstance(list(layers.values())[-1], SpikingLayer):
            raise TsslError("The last layer has no neurons. End with a linear or conv layer.")
        for name, layer in list(layers.items())[:-1]:
            if isinstance(layer, LeakyReadout):
                raise TsslError(f"Layer '{name}' is a readout, and sends no spikes. Put it last.")
        self.names = list(layers)
        self.layers = nn.ModuleList(layers.values())
        self.input_shape = tuple(input_shape)
        self.n_steps = n_steps
        self.skips = tuple((source, target) for source, target in skips)
        self.skip_weights = nn.ParameterList(self._initial_skip_weights())

    def spiking_layers(self) -> Iterator[tuple[str, SpikingLayer]]:
        """The name and the module of each layer that has neurons."""
        for name, layer in zip(self.names, self.layers, strict=True):
            if isinstance(layer, SpikingLayer):
                yield name, layer

    @property
    def readout_tau_s(self) -> float:
        """The filter through which losses and answers see the output. A voltage needs none."""
        _, last = list(self.spiking_layers())[-1]
        return last.neuron.tau_s if last.spiking else 1.0

    def graph_parameters(self) -> Parameters:
        """Pooling and dropout belong to the next layer's projection, and so do their factors."""
        network = self.outline()
        weights, learning = {}, {}
        pooling_gain = 1.0
        stages: list[Pair | SpikeDropout] = []
        for name, layer in zip(self.names, self.layers, strict=True):
            if isinstance(layer, SumPool2d):
                pooling_gain *= layer.theta
                stages.append(layer.window)
            elif isinstance(layer, SpikeDropout) and self.training:
                stages.append(layer)
            elif isinstance(layer, SpikingLayer):
                decays = None if layer.taus is None else layer.taus()
                first, *others = network.into(name)
                tensor, gain = layer.filtered(layer.weight, decays)
                weights[first] = Weights(tensor, pooling_gain * gain, tuple(stages))
                loop = [] if layer.feedback is None else [layer.feedback]
                for projection, own in zip(others, self._skips_into(name) + loop, strict=True):
                    weights[projection] = Weights.of(projection, *layer.filtered(own, decays))
                learning[name] = Learning(layer.bias, layer.neuron.rule, layer.norm, decays)
                pooling_gain, stages = 1.0, []
        return Parameters(network, weights, learning)

    def outline(self) -> Network:
        """The wiring, which is looked up at every pass, since a user may change a layer."""
        links, pool = [], NO_POOL
        for name, layer in zip(self.names, self.layers, strict=True):
            if isinstance(layer, SumPool2d):
                pool = (pool[0] * layer.window[0], pool[1] * layer.window[1])
            elif isinstance(layer, SpikingLayer):
                link = Link(
                    name,
                    layer.neuron.describe(layer.spiking),
                    tuple(layer.weight.shape),
                    pool,
                    layer.stride,
                    layer.padding,
                    skip_from=tuple(source for source, target in self.skips if target == name),
                    is_recurrent=layer.feedback is not None,
                )
                links.append(link)
                pool = NO_POOL
        return wire(self.input_shape, tuple(links))

    def _skips_into(self, name: str) -> list[Tensor]:
        pairs = zip(self.skips, self.skip_weights, strict=True)
        return [weight for (_, target), weight in pairs if target == name]

    def _initial_skip_weights(self) -> Iterator[Tensor]:
        """Random weights for each skip, with half the norm of its target layer's own."""
        layers = dict(self.spiking_layers())
        targets = [target for _, target in self.skips]
        for index, target in enumerate(targets):
            if target not in layers:
                raise TsslError(
                    f"A skip leads to '{target}', which is no layer with neurons. "
                    f"Choose from {', '.join(layers)}."
                )
            # A layer's skips come in order, behind its projection from the layer before.
            earlier_skips = targets[:index].count(target)
            projection = self.outline().into(target)[1 + earlier_skips]
            own = layers[target].weight.detach()
            weight = initial_weight(projection.synapses.weight.shape, 1.0).to(own.device)
            yield weight * (own.norm() / weight.norm() / 2)

    @torch.no_grad()
    def after_update(self) -> None:
        """Clamp the weights, as the authors of TSSL-BP do after each step of the optimizer."""
        for name, layer in self.spiking_layers():
            for weight in (layer.weight, layer.feedback, *self._skips_into(name)):
                if weight is not None:
                    weight.clamp_(-WEIGHT_LIMIT, WEIGHT_LIMIT)
            if layer.taus is not None:
                layer.taus.keep_in_range()

    def add_norms(self) -> None:
        """Normalize the drive of each hidden layer that has a bias, until :meth:`fold_norms`."""
        gain = 1.0
        for layer in list(self.layers)[:-1]:
            if isinstance(layer, SumPool2d):
                gain *= layer.theta
            elif isinstance(layer, SpikeDropout):
                gain /= 1 - layer.p
            elif isinstance(layer, SpikingLayer):
                if layer.bias is not None:
                    step_response = psc(torch.ones(self.n_steps, 1), layer.neuron.tau_s)
                    passed = gain * float(step_response.mean())
                    norm = DriveNorm(len(layer.bias), layer.neuron.threshold / gain, passed)
                    layer.norm = norm.to(layer.bias.device)
                gain = 1.0

    def fold_norms(self) -> None:
        """Fold the batch normalization into the weights and biases, and remove it."""
        for name, layer in self.spiking_layers():
            if layer.norm is not None and layer.bias is not None:
                layer.norm.fold_into([layer.weight, *self._skips_into(name)], layer.bias)
                layer.norm = None

    def architecture(self) -> dict[str, Any]:
        """The layers and their settings as plain data, for the model's file."""
        return {
            "input_shape": self.input_shape,
            "n_steps": self.n_steps,
            "layers": {
                name: _arguments(layer) for name, layer in zip(self.names, self.layers, strict=True)
            },
            "skips": self.skips,
            "scheme": None if self.scheme is None else asdict(self.scheme),
        }

    @classmethod
    def from_architecture(cls, architecture: dict[str, Any]) -> SpikingNetwork:
        """A network with new weights, from what :meth:`architecture` gave."""
        layers = {name: _layer(dict(spec)) for name, spec in architecture["layers"].items()}
        skips = architecture.get("skips", ())
        network = cls(layers, architecture["input_shape"], architecture["n_steps"], skips=skips)
        if architecture["scheme"] is not None:
            network.scheme = Scheme(**architecture["scheme"])
        return network


_LAYER_TYPES: dict[str, type[nn.Module]] = {
    "linear": SpikingLinear,
    "recurrent": SpikingRecurrent,
    "readout": LeakyReadout,
    "conv": SpikingConv2d,
    "pooling": SumPool2d,
    "dropout": SpikeDropout,
}


def _arguments(layer: nn.Module) -> dict[str, Any]:
    if isinstance(layer, SumPool2d):
        return {"type": "pooling", "kernel_size": layer.window, "theta": layer.theta}
    if not isinstance(layer, SpikingLayer):
        return {"type": "dropout", "p": layer.p}
    outputs, inputs, *kernel = layer.weight.shape
    common = {
        "type": next(name for name, kind in _LAYER_TYPES.items() if type(layer) is kind),
        "neuron": asdict(layer.neuron),
        "bias": layer.bias is not None,
        "learn_tau": layer.taus is not None,
    }
    if not kernel:
        return {"n_inputs": inputs, "n_outputs": outputs, **common}
    geometry = {"kernel_size": tuple(kernel), "stride": layer.stride, "padding": layer.padding}
    return {"in_channels": inputs, "out_channels": outputs, **geometry, **common}


def _layer(arguments: dict[str, Any]) -> nn.Module:
    if "neuron" in arguments:
        arguments["neuron"] = Neuron(**arguments["neuron"])
    return _LAYER_TYPES[arguments.pop("type")](**arguments)
