"""A module for any :class:`Network`, such as one from a NIR graph."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import nn

from hardware_models.network import Network
from hardware_models.quantized import Scheme
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.nn.kernels.dynamics import RULES, Rule
from tssl_deploy.nn.parameters import Learning, Parameters, Weights, bias_tensor
from tssl_deploy.nn.plain_data import network_from_data, network_to_data, placeholder


class ImportedNetwork(GraphModule):
    """Its weights and biases are frozen until ``requires_grad_()`` lets them learn."""

    kind = "imported"
    rule: Rule = RULES[0]

    def __init__(self, network: Network, n_steps: int) -> None:
        super().__init__()
        self.n_steps = n_steps
        self.weights = nn.ParameterList(
            torch.tensor(each.synapses.weight, dtype=torch.float32) for each in network.projections
        )
        biases = {str(index): bias_tensor(each) for index, each in enumerate(network.populations)}
        self.biases = nn.ParameterDict(
            [(key, nn.Parameter(bias)) for key, bias in biases.items() if bias is not None]
        )
        self.requires_grad_(False)
        placeholders = []
        for projection in network.projections:
            weight = placeholder(projection.synapses.weight.shape)
            synapses = projection.synapses.with_weight(weight)
            placeholders.append(replace(projection, synapses=synapses))
        self._outline = replace(network, projections=tuple(placeholders))

    def graph_parameters(self) -> Parameters:
        network = self._outline
        pairs = zip(network.projections, self.weights, strict=True)
        weights = {projection: Weights.of(projection, tensor) for projection, tensor in pairs}
        learning = {
            population.name: Learning(self.biases.get(str(index)), self.rule)
            for index, population in enumerate(network.populations)
        }
        return Parameters(network, weights, learning)

    def architecture(self) -> dict[str, Any]:
        return {
            "n_steps": self.n_steps,
            "network": network_to_data(self._outline, with_weights=False),
            "scheme": None if self.scheme is None else asdict(self.scheme),
        }

    @classmethod
    def from_architecture(cls, architecture: dict[str, Any]) -> ImportedNetwork:
        module = cls(network_from_data(architecture["network"]), architecture["n_steps"])
        if architecture["scheme"] is not None:
            module.scheme = Scheme(**architecture["scheme"])
        return module
