"""Spiking layers as ordinary modules. Each takes and gives ``(steps, batch, ...)``."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from hardware_models.synapses import Pair, Shape
from tssl_deploy.nn.kernels.convolution import convolve
from tssl_deploy.nn.kernels.dynamics import Decays, dynamics_of
from tssl_deploy.nn.kernels.linear import linear
from tssl_deploy.nn.kernels.pooling import sum_pool
from tssl_deploy.nn.neuron import Neuron, run_alone
from tssl_deploy.nn.normalization import DriveNorm
from tssl_deploy.nn.time_constants import MAX_TAU_STEPS, TimeConstants

_FEEDBACK_SCALE = 0.5  # of a fresh loop, which should not keep itself going


def _pair(size: int | Pair) -> Pair:
    return (size, size) if isinstance(size, int) else (size[0], size[1])


def initial_weight(shape: Shape, scale: float) -> Tensor:
    """As in the authors' code: Kaiming's normal for a matrix, PyTorch's default for a kernel."""
    if len(shape) == 2:
        return nn.init.kaiming_normal_(torch.empty(shape)).mul_(scale)
    kernel = nn.init.kaiming_uniform_(torch.empty(shape), a=math.sqrt(5)).mul_(scale)
    return kernel.to(memory_format=torch.channels_last)


def apply_weights(
    inputs: Tensor, weight: Tensor, stride: Pair, padding: Pair, exact: bool = False
) -> Tensor:
    """The drive of ``(steps, batch, ...)`` through a matrix or kernel; plain sums if ``exact``."""
    rows = inputs.flatten(0, 1)
    if weight.ndim == 2:
        drive = linear(rows.flatten(1), weight)
    else:
        drive = convolve(rows, weight, stride, padding, exact)
    return drive.unflatten(0, inputs.shape[:2])


class SpikingLayer(nn.Module):
    """Weights, then a population of neurons.

    Attributes:
        n_steps: How long an input of one step, such as a still image, is held.
        norm: Only while a config with ``fold_batch_norm`` trains.
        taus: The time constants, where they are learned.
        feedback: The weights through which a recurrent layer hears itself.
    """

    spiking: ClassVar[bool] = True
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)

    def __init__(
        self,
        weight: Tensor,
        neuron: Neuron | None,
        bias: bool,
        n_steps: int | None,
        learn_tau: bool,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(torch.zeros(len(weight))) if bias else None
        self.neuron = neuron or Neuron()
        self.n_steps = n_steps
        self.norm: DriveNorm | None = None
        self.taus = TimeConstants(len(weight), self.neuron) if learn_tau else None
        self.feedback: nn.Parameter | None = None

    def forward(self, inputs: Tensor) -> Tensor:
        """The layer's spikes. Input and output are ``(steps, batch, ...)``."""
        decays = None if self.taus is None else self.taus()
        weight, gain = self.filtered(self.weight, decays)
        drive = apply_weights(inputs, weight, self.stride, self.padding)
        bias = self.bias
        if self.norm is not None:
            drive, bias = self.norm(drive, bias)
        feedback = None
        if self.feedback is not None:
            feedback, _ = self.filtered(self.feedback, decays)  # its gain is the same
        dynamics = dynamics_of(self.neuron.describe(self.spiking), self.neuron.rule, gain)
        return run_alone(drive, dynamics.with_decays(decays), self.n_steps, bias, feedback)

    def filtered(self, weight: Tensor, decays: Decays | None) -> tuple[Tensor, float]:
        """``weight / tau_s``, as a tensor and a gain whose product that is.

        A fixed ``tau_s`` goes into the gain, which the kernel applies. A learned one differs by
        channel, and goes into the tensor.
        """
        if decays is None:
            return weight, 1 / self.neuron.tau_s
        return weight * (1 - decays.current_keep).view(-1, *[1] * (weight.ndim - 1)), 1.0

    def extra_repr(self) -> str:
        return f"weight={tuple(self.weight.shape)}, bias={self.bias is not None}, {self.neuron}"


class SpikingLinear(SpikingLayer):
    """Dense weights followed by spiking neurons. It flattens its input as channel, row, column.

    Args:
        neuron: The neurons' settings. The default is ``Neuron()``.
        bias: Learn a value for each neuron, which is added to the voltage at every step.
        weight_scale: Multiplies the initial weights.
        n_steps: How long an input of one step is held, for a layer outside a ``SpikingNetwork``.
        learn_tau: Learn ``tau_s`` and ``tau_m`` for each neuron.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        *,
        neuron: Neuron | None = None,
        bias: bool = False,
        weight_scale: float = 1.0,
        n_steps: int | None = None,
        learn_tau: bool = False,
    ) -> None:
        weight = initial_weight((n_outputs, n_inputs), weight_scale)
        super().__init__(weight, neuron, bias, n_steps, learn_tau)


class SpikingRecurrent(SpikingLinear):
    """A dense layer that also hears its own spikes, one step later::

        z[t] = weight @ x[t] + feedback @ s[t-1]

    It takes the arguments of :class:`SpikingLinear`.
    """

    def __init__(self, n_inputs: int, n_outputs: int, *, weight_scale: float = 1.0, **options: Any):
        super().__init__(n_inputs, n_outputs, weight_scale=weight_scale, **options)
        feedback = initial_weight((n_outputs, n_outputs), weight_scale * _FEEDBACK_SCALE)
        self.feedback = nn.Parameter(feedback)


class LeakyReadout(SpikingLinear):
    """A dense output layer that integrates and never fires. It gives its potential at each step::

        i[t] = (1 - 1/tau_s) * i[t-1] + z[t] / tau_s
        u[t] = (1 - 1/tau_m) * u[t-1] + i[t] + bias

    It takes the arguments of :class:`SpikingLinear`, and of its neuron only the time constants.
    """

    spiking = False

    def __init__(self, n_inputs: int, n_outputs: int, **options: Any) -> None:
        super().__init__(n_inputs, n_outputs, **options)
        with torch.no_grad():  # a steady input adds up to tau_m times itself
            self.weight.div_(min(self.neuron.tau_m, MAX_TAU_STEPS))


class SpikingConv2d(SpikingLayer):
    """A convolution followed by spiking neurons, over ``(steps, batch, channels, rows, columns)``.

    Args:
        neuron: The neurons' settings. The default is ``Neuron()``.
        bias: Learn a value for each channel, which is added to the voltage at every step.
        weight_scale: Multiplies the initial weights.
        n_steps: How long an input of one step is held, for a layer outside a ``SpikingNetwork``.
        learn_tau: Learn ``tau_s`` and ``tau_m`` for each channel.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Pair,
        *,
        stride: int | Pair = 1,
        padding: int | Pair = 0,
        neuron: Neuron | None = None,
        bias: bool = False,
        weight_scale: float = 1.0,
        n_steps: int | None = None,
        learn_tau: bool = False,
    ) -> None:
        weight = initial_weight((out_channels, in_channels, *_pair(kernel_size)), weight_scale)
        super().__init__(weight, neuron, bias, n_steps, learn_tau)
        self.stride, self.padding = _pair(stride), _pair(padding)


class SumPool2d(nn.Module):
    """``theta`` times the sum over each window. It has no neurons."""

    def __init__(self, kernel_size: int | Pair, *, theta: float = 1.1) -> None:
        super().__init__()
        self.window, self.theta = _pair(kernel_size), theta

    def forward(self, inputs: Tensor) -> Tensor:
        """Pool the last two axes of ``(steps, batch, channels, rows, columns)``."""
        return self.theta * sum_pool(inputs, self.window)

    def extra_repr(self) -> str:
        return f"{self.window}, theta={self.theta}"


class SpikeDropout(nn.Module):
    """Dropout that holds one mask for all the steps of a sample."""

    def __init__(self, p: float) -> None:
        super().__init__()
        self.p = p

    def forward(self, inputs: Tensor) -> Tensor:
        """The input with some neurons silenced and the rest scaled up, while training."""
        return self.drop(inputs) / (1 - self.p) if self.training else inputs

    def drop(self, inputs: Tensor) -> Tensor:
        """The masked input, not yet rescaled, so that spikes stay whole numbers."""
        is_kept = torch.rand_like(inputs[0], dtype=torch.float32) >= self.p
        return inputs * is_kept.to(inputs.dtype)

    def extra_repr(self) -> str:
        return f"p={self.p}"
