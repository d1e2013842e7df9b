"""The backend for any device: :func:`step` and :func:`step_back` in a loop over time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from hardware_models.synapses import Pair
from tssl_deploy.nn.kernels import step as one
from tssl_deploy.nn.kernels.dynamics import Dynamics
from tssl_deploy.nn.kernels.pooling import spread_over_windows, sum_pool


def steps(
    drive: Tensor, bias: Tensor | None, d: Dynamics, n_steps: int
) -> Iterator[tuple[one.State, one.Step]]:
    """Each step, with the state before it."""
    state = one.State.at_rest(drive[0], d)
    offset = one.bias_like(bias, state.voltage)
    for arriving in drive.expand(n_steps, *drive.shape[1:]):
        now = one.step(d, state, arriving, offset)
        yield state, now
        state = now.state


def forward(drive: Tensor, bias: Tensor | None, d: Dynamics, n_steps: int, pool: Pair) -> Tensor:
    outputs = [now.output(d).to(drive.dtype) for _, now in steps(drive, bias, d, n_steps)]
    return sum_pool(torch.stack(outputs), pool)


def backward(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, pool: Pair
) -> tuple[Tensor, Tensor | None]:
    unpooled = spread_over_windows(grad_output.to(one.working_type(drive)), pool, drive.shape)
    found = backward_recurrent(unpooled, drive, bias, d, None)
    return found.drive.to(drive.dtype), None if bias is None else one.sum_to_bias(found.bias, bias)


def forward_recurrent(
    drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor
) -> tuple[Tensor, Tensor]:
    total = drive.to(one.working_type(drive), copy=True)
    state, outputs = one.State.at_rest(drive[0], d), torch.empty_like(total)
    offset, by_sender = one.bias_like(bias, state.voltage), feedback.T.to(total.dtype)
    with torch.autocast(drive.device.type, enabled=False):
        for t in range(len(total)):
            if t:
                total[t] += outputs[t - 1] @ by_sender
            now = one.step(d, state, total[t], offset)
            outputs[t], state = now.output(d), now.state
    return outputs.to(drive.dtype), total


def backward_recurrent(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor | None
) -> one.Gradients:
    zeros = torch.zeros_like(drive[0], dtype=one.working_type(drive))
    own_psc, history, outputs = zeros, [], []
    for before, now in steps(drive, bias, d, len(grad_output)):
        own_psc = one.next_psc(d, own_psc, now)
        history.append((before, one.slopes(d, before, now, own_psc)))
        outputs.append(now.output(d))
    grad_output = grad_output.to(zeros.dtype)
    grad_drive, limits = torch.empty_like(grad_output), one.loop_limits(d, grad_output)
    carries, returned = one.Carries(zeros, zeros), zeros
    grad_bias = grad_current_keep = grad_voltage_keep = zeros
    for t in reversed(range(len(history))):
        found, carries = one.step_back(d, *history[t], grad_output[t] + returned, carries)
        grad_drive[t] = found.drive
        grad_bias = grad_bias + found.bias
        grad_current_keep = grad_current_keep + found.current_keep
        grad_voltage_keep = grad_voltage_keep + found.voltage_keep
        if feedback is not None:
            returned = one.within(limits, found.drive @ feedback.to(zeros.dtype))
    return one.Gradients(
        grad_drive.sum_to_size(drive.shape),
        grad_bias,
        grad_current_keep,
        grad_voltage_keep,
        None if feedback is None else one.feedback_gradient(grad_drive, torch.stack(outputs)),
    )
