"""The neuron as an autograd function, and the synaptic filter that losses look through."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hardware_models.synapses import Pair
from tssl_deploy.nn.kernels.backends import Backend, choose_backend
from tssl_deploy.nn.kernels.dynamics import Dynamics
from tssl_deploy.nn.kernels.pooling import NO_POOL, sum_pool
from tssl_deploy.nn.kernels.step import bias_like, summed_like, working_type

_FILTER_BLOCK_STEPS = 64


class _TsslBp(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        drive: Tensor,
        bias: Tensor | None,
        dynamics: Dynamics,
        n_steps: int,
        pool: Pair,
        backend: Backend,
    ) -> Tensor:
        ctx.save_for_backward(drive, bias)
        ctx.settings = (backend, dynamics, pool)
        return backend.forward(drive, bias, dynamics, n_steps, pool)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        backend, dynamics, pool = ctx.settings
        gradients = backend.backward(grad_output, *ctx.saved_tensors, dynamics, pool)
        return *gradients, None, None, None, None


class _Recurrent(torch.autograd.Function):
    """For a population that feeds itself, or learns its decays, or both."""

    @staticmethod
    def forward(
        ctx: Any,
        drive: Tensor,
        bias: Tensor | None,
        current_keep: Tensor | None,
        voltage_keep: Tensor | None,
        feedback: Tensor | None,
        dynamics: Dynamics,
        backend: Backend,
    ) -> Tensor:
        ctx.settings = (backend, dynamics, drive.dtype)
        if feedback is None:
            output = backend.forward(drive, bias, dynamics, len(drive), NO_POOL)
        else:
            output, drive = backend.forward_recurrent(drive, bias, dynamics, feedback)
        ctx.save_for_backward(drive, feedback, bias, current_keep, voltage_keep)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        backend, dynamics, drive_type = ctx.settings
        drive, feedback, bias, current_keep, voltage_keep = ctx.saved_tensors
        gradients = backend.backward_recurrent(grad_output, drive, bias, dynamics, feedback)
        by_channel = summed_like(gradients, bias, current_keep, voltage_keep)
        return gradients.drive.to(drive_type), *by_channel, gradients.feedback, None, None


def run_neurons(
    drive: Tensor,
    dynamics: Dynamics,
    n_steps: int,
    bias: Tensor | None = None,
    pool: Pair = NO_POOL,
    backend: Backend | None = None,
    feedback: Tensor | None = None,
) -> Tensor:
    """A population's output at all steps, differentiable by its rule and summed over ``pool``.

    Args:
        drive: ``(n_steps, batch, channels, ...)``, or one step that broadcasts.
        bias: By channel, or in the population's shape.
        feedback: The weights through which a flat population's output drives its next step.
    """
    if not dynamics.neurons.spiking:  # a voltage needs more bits than a spike
        drive = drive.to(working_type(drive))
    backend = backend or choose_backend(drive)
    if feedback is None and dynamics.decays is None:
        return _TsslBp.apply(drive, bias, dynamics, n_steps, pool, backend)
    drive = drive.expand(n_steps, *drive.shape[1:])
    keeps = dynamics.decays or (None, None)
    return sum_pool(_Recurrent.apply(drive, bias, *keeps, feedback, dynamics, backend), pool)


def mean_current(drive: Tensor, dynamics: Dynamics, n_steps: int, bias: Tensor | None) -> Tensor:
    """In place of spikes, current plus bias over the threshold, averaged into one step."""
    assert dynamics.has_fast_path
    scalars = dynamics.scalars
    drive = drive.expand(n_steps, *drive.shape[1:])
    tau_s = 1 / scalars.psc_rate
    current = psc(drive, tau_s).mean(0, keepdim=True) * (tau_s * scalars.input_gain)
    return (current + bias_like(bias, current[0])) / scalars.threshold


def psc(spikes: Tensor, tau_s: float) -> Tensor:
    """The post-synaptic current ``a[t] = a[t-1] + (s[t] - a[t-1]) / tau_s``, time first."""
    flat = spikes.flatten(1).to(torch.promote_types(spikes.dtype, torch.float32))
    response, carry = _filter(tau_s, flat.dtype, flat.device)
    blocks: list[Tensor] = []
    for block in flat.split(_FILTER_BLOCK_STEPS):
        n = len(block)
        filtered = response[:n, :n] @ block
        if blocks:
            filtered = filtered + carry[:n] * blocks[-1][-1]
        blocks.append(filtered)
    return torch.cat(blocks).view(spikes.shape)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _filter(tau_s: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The filter over one block of steps, and what remains of the current from before it."""
    keep = 1 - 1 / tau_s
    steps = torch.arange(_FILTER_BLOCK_STEPS, dtype=torch.float64)
    response = (keep ** (steps[:, None] - steps).abs()).tril() / tau_s
    carry = keep ** (steps[:, None] + 1)
    return response.to(device, dtype), carry.to(device, dtype)
