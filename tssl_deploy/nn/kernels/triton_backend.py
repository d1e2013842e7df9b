"""Hands tensors to the Triton kernels, channels last. Nothing here waits for the device."""

from __future__ import annotations

import math
from typing import Any

import torch
import triton
from torch import Tensor

from hardware_models.synapses import Pair, pooled_shape
from tssl_deploy.nn.kernels import triton_kernels
from tssl_deploy.nn.kernels.dynamics import Dynamics
from tssl_deploy.nn.kernels.pooling import NO_POOL
from tssl_deploy.nn.kernels.step import Gradients, feedback_gradient, loop_limits, sum_to_bias

# Without fused multiply-adds, float potentials round as in plain PyTorch, and so fire alike.
OPTIONS = {"enable_fp_fusion": False, "num_warps": 4}
_TILE_NEURONS, _TILE_WEIGHTS = 512, 4096


def forward(drive: Tensor, bias: Tensor | None, d: Dynamics, n_steps: int, pool: Pair) -> Tensor:
    dense = _channels_last(drive)
    channels, *positions = pooled_shape(tuple(drive.shape[2:]), pool)
    spikes = drive.new_empty((n_steps, drive.shape[1], *positions, channels))
    _launch(triton_kernels.forward, dense, bias, d, pool, spikes, None)
    return spikes.movedim(-1, 2)


def backward(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, pool: Pair
) -> tuple[Tensor, Tensor | None]:
    found = _gradients(grad_output, drive, bias, d, pool, None)
    return found.drive, None if bias is None else sum_to_bias(found.bias, bias)


def forward_recurrent(
    drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor
) -> tuple[Tensor, Tensor]:
    total = drive.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    outputs = torch.empty_like(total)
    _launch(triton_kernels.forward, total, bias, d, NO_POOL, outputs, feedback.T)
    return outputs.to(drive.dtype), total


def backward_recurrent(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor | None
) -> Gradients:
    found = _gradients(grad_output, drive, bias, d, NO_POOL, feedback)
    if feedback is None:
        return found
    outputs = forward(drive, bias, d, len(drive), NO_POOL)
    return found._replace(feedback=feedback_gradient(found.drive, outputs))


def tiling(pool: Pair, loop_size: int = 0) -> dict[str, int]:
    window = triton.next_power_of_2(pool[0] * pool[1])
    block, senders = max(1, _TILE_NEURONS // window), 0
    if loop_size:
        block = triton.next_power_of_2(loop_size)
        senders = min(block, max(1, _TILE_WEIGHTS // block))
    tile = {"WINDOW": window, "BLOCK": block, "SENDERS": senders}
    return {"POOL_Y": pool[0], "POOL_X": pool[1], **tile}


def _gradients(
    grad_output: Tensor,
    drive: Tensor,
    bias: Tensor | None,
    d: Dynamics,
    pool: Pair,
    feedback: Tensor | None,
) -> Gradients:
    """Those of a bias or of keeps that are not learned hold no meaning."""
    dense, grad_spikes = _channels_last(drive), _channels_last(grad_output)
    n_steps, n_neurons = len(grad_output), dense[0].numel()
    potentials = drive.new_empty((n_steps, n_neurons), dtype=torch.float32)
    flags = torch.empty_like(potentials, dtype=torch.int8)
    currents = potentials if d.decays is None else torch.empty_like(potentials)
    limits = potentials if feedback is None else loop_limits(d, grad_output.float())
    # No program visits the rows and columns that pooling drops.
    drops = n_neurons != grad_spikes[0].numel() * math.prod(pool)
    new = drive.new_zeros if drops else drive.new_empty
    grad_drive = new(dense.shape)
    by_neuron = new((1 if d.decays is None else 3, *dense.shape[1:]), dtype=torch.float32)
    tensors = (limits, potentials, flags, currents, grad_drive, by_neuron)
    _launch(triton_kernels.backward, dense, bias, d, pool, grad_spikes, feedback, *tensors)
    grad_bias, *keeps = by_neuron.movedim(-1, 2).expand(3, *drive.shape[1:])
    return Gradients(grad_drive.movedim(-1, 2), grad_bias, *keeps)


def _launch(
    kernel: Any,
    drive: Tensor,
    bias: Tensor | None,
    d: Dynamics,
    pool: Pair,
    spikes: Tensor,
    feedback: Tensor | None,
    *others: Tensor,
) -> None:
    """``spikes`` is the pooled output, or its gradient."""
    unused, scalars = drive.new_empty(1, dtype=torch.float32), d.scalars
    biases = unused if bias is None else bias.detach().float().movedim(0, -1)
    shape = (drive.shape[-1], *drive.shape[2:-1])
    height, width = (1, 1) if pool == NO_POOL else drive.shape[2:4]
    given = scalars._asdict() | {"held": len(drive) == 1, "has_bias": bias is not None}
    given["LEARNS_DECAYS"] = d.decays is not None
    constants = {
        name: int(value) if isinstance(value, bool) else value
        for name, value in given.items()
        if name in kernel.arg_names
    }
    loop_size = 0 if feedback is None else len(feedback)
    tiles, n_outputs = tiling(pool, loop_size), spikes[0].numel()
    n_programs = triton.cdiv(n_outputs, loop_size or tiles["BLOCK"])
    with torch.cuda.device_of(drive):
        kernel[(n_programs,)](
            drive,
            biases.contiguous(),
            unused if d.has_fast_path else d.table(shape, drive.device),
            spikes,
            unused if feedback is None else feedback.detach().float().contiguous(),
            *others,
            n_neurons=drive[0].numel(),
            n_outputs=n_outputs,
            n_biases=biases.numel(),
            size=math.prod(shape),
            height=height,
            width=width,
            channels=drive.shape[-1],
            n_steps=len(spikes),
            **constants,
            GENERAL=not d.has_fast_path,
            DECAY_BITS=scalars.decay_bits,
            INPUT_SHIFT=scalars.input_shift,
            STATE_LIMIT=scalars.state_limit,
            **tiles,
            **OPTIONS,
        )


def _channels_last(tensor: Tensor) -> Tensor:
    return tensor.detach().movedim(2, -1).contiguous()
