"""One of our networks rebuilt in snnTorch and in SpikingJelly, and with no neurons at all.

Each peer gets the same weights, its own current-based LIF neuron, channels-last convolutions and
a still image's first layer computed once.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from hardware_models.neurons import Neurons
from tssl_deploy import SpikingNetwork, SumPool2d
from tssl_deploy.nn.layers import SpikingLayer, apply_weights


def _torch_layer(layer: nn.Module) -> nn.Module:
    if isinstance(layer, SumPool2d):
        return nn.AvgPool2d(layer.window, divisor_override=1)
    assert isinstance(layer, SpikingLayer)
    outputs, inputs, *kernel = layer.weight.shape
    if kernel:
        plain = nn.Conv2d(inputs, outputs, tuple(kernel), layer.stride, layer.padding, bias=False)
    else:
        plain = nn.Linear(inputs, outputs, bias=False)
    plain.weight = nn.Parameter(layer.weight.detach() / layer.neuron.tau_s)
    return plain if kernel else nn.Sequential(nn.Flatten(), plain)


def _over_time(module: nn.Module, inputs: Tensor) -> Tensor:
    return module(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])


class Peer(nn.Module):
    def __init__(self, network: SpikingNetwork) -> None:
        super().__init__()
        self.n_steps, self.outline = network.n_steps, network.outline
        self.layers = nn.ModuleList(map(_torch_layer, network.layers))
        self.neurons = nn.ModuleList(
            self.neuron(layer.neuron.describe())
            if isinstance(layer, SpikingLayer)
            else nn.Identity()
            for layer in network.layers
        )

    def neuron(self, neurons: Neurons) -> nn.Module:
        raise NotImplementedError

    def step_by_step(self, inputs: Tensor) -> Tensor:
        first = _over_time(self.layers[0], inputs).unbind()
        outputs = []
        for step in range(self.n_steps):
            x = self.neurons[0](first[step % len(first)])
            for layer, neuron in zip(self.layers[1:], self.neurons[1:], strict=True):
                x = neuron(layer(x))
            outputs.append(x)
        return torch.stack(outputs)


class SnnTorch(Peer):
    def neuron(self, neurons: Neurons) -> nn.Module:
        import snntorch

        keeps = (neurons.current_keep, neurons.voltage_keep)
        return snntorch.Synaptic(*keeps, reset_mechanism="zero", init_hidden=True)

    def forward(self, inputs: Tensor) -> Tensor:
        for neuron in self.neurons:
            if not isinstance(neuron, nn.Identity):
                neuron.reset_mem()
        return self.step_by_step(inputs)


class SpikingJellySingleStep(Peer):
    def neuron(self, neurons: Neurons) -> nn.Module:
        from spikingjelly.activation_based.neuron import CUBALIFNode

        return CUBALIFNode(neurons.current_keep, neurons.voltage_keep, v_threshold=1.0)

    def reset(self) -> None:
        for neuron in self.neurons:
            if not isinstance(neuron, nn.Identity):
                neuron.reset()

    def forward(self, inputs: Tensor) -> Tensor:
        self.reset()
        return self.step_by_step(inputs)


class SpikingJellyMultiStep(SpikingJellySingleStep):
    def neuron(self, neurons: Neurons) -> nn.Module:
        neuron = super().neuron(neurons)
        neuron.step_mode = "m"
        return neuron

    def forward(self, x: Tensor) -> Tensor:
        self.reset()
        for layer, neuron in zip(self.layers, self.neurons, strict=True):
            x = _over_time(layer, x)
            x = neuron(x.expand(self.n_steps, *x.shape[1:]))
        return x


class WeightsAlone:
    """The weight layers' products and their gradients, on tensors of the sizes that they meet.

    Args:
        stock: Multiply as ``nn.Linear`` and ``nn.Conv2d`` do, without our short cuts.
    """

    def __init__(self, network: SpikingNetwork, inputs: Tensor, stock: bool) -> None:
        self.cases, self.stock = [], stock
        x = inputs
        for layer in network.layers:
            if isinstance(layer, SpikingLayer):
                x = x.detach().requires_grad_(x is not inputs)
                self.cases.append((layer, x, torch.randn_like(self.drive(layer, x))))
                layer.n_steps = network.n_steps
            x = layer(x)

    def drive(self, layer: SpikingLayer, x: Tensor) -> Tensor:
        if not self.stock:
            return apply_weights(x, layer.weight, layer.stride, layer.padding)
        if layer.weight.ndim == 2:
            return nn.functional.linear(x.flatten(2), layer.weight)
        maps = torch.conv2d(x.flatten(0, 1), layer.weight, None, layer.stride, layer.padding)
        return maps.unflatten(0, x.shape[:2])

    def backward(self) -> None:
        drives = [self.drive(layer, x) for layer, x, _ in self.cases]
        torch.autograd.backward(drives, [grad for *_, grad in self.cases])
        for _, x, _ in self.cases:
            x.grad = None
