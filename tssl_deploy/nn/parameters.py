"""The tensors of a network, with the dropout and normalization that only training has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hardware_models.network import Network, Population, Projection
from hardware_models.synapses import Pair, Synapses
from tssl_deploy.nn.kernels.dynamics import RULES, Decays, Rule
from tssl_deploy.nn.kernels.pooling import NO_POOL, sum_pool
from tssl_deploy.nn.layers import SpikeDropout, apply_weights
from tssl_deploy.nn.normalization import DriveNorm


@dataclass(frozen=True)
class Weights:
    """The weights of one projection, which are ``gain * tensor``.

    Attributes:
        stages: Ahead of the weights, in order: pooling windows, and dropout while training.
    """

    tensor: Tensor
    gain: float = 1.0
    stages: tuple[Pair | SpikeDropout, ...] = ()

    @classmethod
    def of(cls, projection: Projection, tensor: Tensor, gain: float = 1.0) -> Weights:
        pool = projection.synapses.pool
        return cls(tensor, gain, stages=() if pool == NO_POOL else (pool,))

    @property
    def survival(self) -> float:
        """The share of the spikes that dropout lets through."""
        return math.prod(1 - stage.p for stage in self.stages if isinstance(stage, SpikeDropout))

    def drive(
        self,
        sent: Tensor,
        synapses: Synapses,
        exact_type: torch.dtype | None,
        *,
        is_pooled: bool = False,
    ) -> Tensor:
        """What a source's output, ``(steps, batch, ...)``, gives through the stages and weights.

        Args:
            exact_type: For a chip's integers, a type in which their sums are exact. Call this
                inside :func:`rounding.exact_products` then. None for floats.
            is_pooled: The first stage has run already, inside the source's kernel.
        """
        for stage in self.stages[1:] if is_pooled else self.stages:
            sent = stage.drop(sent) if isinstance(stage, SpikeDropout) else sum_pool(sent, stage)
        weight = self.tensor
        if exact_type is not None:
            if self.survival != 1:  # in floats, the gain makes up for dropout
                sent = sent / self.survival
            sent, weight = sent.to(exact_type), weight.to(exact_type)
        elif sent.dtype != torch.bfloat16:  # which autocast has chosen
            sent = sent.to(weight.dtype)
        is_exact = exact_type is not None
        drive = apply_weights(sent, weight, synapses.stride, synapses.padding, is_exact)
        return drive if self.gain == 1 else drive * self.gain


@dataclass(frozen=True)
class Learning:
    """How one population learns.

    Attributes:
        bias: By channel, or in the population's shape. It stands in for ``Neurons.bias``.
        decays: If they are learned. They stand in for the keeps of ``Neurons``.
    """

    bias: Tensor | None = None
    rule: Rule = RULES[0]
    norm: DriveNorm | None = None
    decays: Decays | None = None


@dataclass(frozen=True)
class Parameters:
    """Tensors for a network's weights and biases. Its own arrays then give only their shapes."""

    network: Network
    weights: Mapping[Projection, Weights]
    learning: Mapping[str, Learning]

    @classmethod
    def of(cls, network: Network, device: torch.device | str) -> Parameters:
        """Copies of the network's own values."""
        weights = {
            each: Weights.of(each, torch.tensor(each.synapses.weight, device=device).float())
            for each in network.projections
        }
        learning = {}
        for population in network.populations:
            bias = bias_tensor(population)
            learning[population.name] = Learning(None if bias is None else bias.to(device))
        return cls(network, weights, learning)

    def describe(self) -> Network:
        """The network with the tensors' present values, free of PyTorch."""

        def with_weights(projection: Projection) -> Projection:
            weights = self.weights[projection]
            values = _to_array(weights.tensor.detach() * weights.gain)
            return replace(projection, synapses=projection.synapses.with_weight(values))

        def with_neurons(population: Population) -> Population:
            learning = self.learning[population.name]
            tensors = {} if learning.decays is None else learning.decays._asdict()
            if learning.bias is not None:
                tensors["bias"] = learning.bias
            if not tensors:
                return population
            values: dict[str, Any] = {
                name: _to_array(x).reshape(*x.shape, *[1] * (len(population.shape) - x.ndim))
                for name, x in tensors.items()
            }
            return replace(population, neurons=replace(population.neurons, **values))

        return Network(
            self.network.input_shape,
            tuple(map(with_neurons, self.network.populations)),
            tuple(map(with_weights, self.network.projections)),
        )


def bias_tensor(population: Population) -> Tensor | None:
    """The bias, or None if it is 0. It is by channel where it can be, for the fastest kernels."""
    bias = np.broadcast_to(population.neurons.bias, population.shape)
    rows = bias.reshape(len(bias), -1)
    if not rows.any():
        return None
    is_by_channel = (rows == rows[:, :1]).all()
    return torch.tensor(rows[:, 0] if is_by_channel else bias, dtype=torch.float32)


def _to_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float32, copy=True).contiguous().numpy()
