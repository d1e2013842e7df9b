"""A population that takes one step at a time, as it must in a loop, and learns by its rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tssl_deploy.nn.kernels import step as neuron
from tssl_deploy.nn.kernels.dynamics import Dynamics


class _RuleAtStep(torch.autograd.Function):
    """Gives a step's output the rule's gradient.

    The carries have no value. They chain the steps, so that their gradients pass back in time.
    """

    @staticmethod
    def forward(
        ctx: Any,
        drive: Tensor,
        bias: Tensor | None,
        current_keep: Tensor | None,
        voltage_keep: Tensor | None,
        voltage_carry: Tensor,
        current_carry: Tensor,
        output: Tensor,
        before: neuron.State,
        slopes: neuron.Slopes,
        dynamics: Dynamics,
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.step = (dynamics, before, slopes)
        ctx.drive_type = drive.dtype
        ctx.by_channel = (bias, current_keep, voltage_keep)
        return output.clone(), voltage_carry.clone(), current_carry.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_output: Tensor, *grad_carries: Tensor) -> tuple[Tensor | None, ...]:
        dynamics, before, slopes = ctx.step
        later = neuron.Carries(*grad_carries)
        gradients, carries = neuron.step_back(dynamics, before, slopes, grad_output, later)
        by_channel = neuron.summed_like(gradients, *ctx.by_channel)
        return gradients.drive.to(ctx.drive_type), *by_channel, *carries, None, None, None, None


class SteppedPopulation:
    """The state of one population for one batch. It has the shape of ``silence``, a step's drive.

    Attributes:
        latest: The step that was taken last.
        outputs: Of every step so far.
    """

    latest: neuron.Step

    def __init__(self, dynamics: Dynamics, bias: Tensor | None, silence: Tensor) -> None:
        self.dynamics, self.bias = dynamics, bias
        self.outputs: list[Tensor] = []
        self._state = neuron.State.at_rest(silence, dynamics)
        self._own_psc = torch.zeros_like(silence, dtype=neuron.working_type(silence))
        self._carries = (self._own_psc, self._own_psc)

    def advance(self, drive: Tensor) -> None:
        dynamics, before = self.dynamics, self._state
        with torch.no_grad():
            now = neuron.step(dynamics, before, drive, neuron.bias_like(self.bias, before.voltage))
        self.latest, self._state = now, now.state
        output = now.output(dynamics).to(self._own_psc.dtype)
        keeps = dynamics.decays or (None, None)
        tensors = (drive, self.bias, *keeps, *self._carries)
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors):
            self._own_psc = neuron.next_psc(dynamics, self._own_psc, now)
            slopes = neuron.slopes(dynamics, before, now, self._own_psc)
            output, voltage, current = _RuleAtStep.apply(*tensors, output, before, slopes, dynamics)
            self._carries = (voltage, current)
        self.outputs.append(output)


class LoopBound:
    """Holds the gradient that returns through a stepped loop to :func:`loop_limits`."""

    limits: Tensor

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._applies = dynamics.rule == "bounded" and torch.is_grad_enabled()

    def sending(self, output: Tensor) -> Tensor:
        """One step's output, on its way around the loop."""
        return _Returning.apply(self, output) if self._applies else output

    def leaving(self, outputs: list[Tensor]) -> Sequence[Tensor]:
        """All the outputs of the loop's populations. Their gradients are the first to be known."""
        return _Leaving.apply(self, *outputs) if self._applies else outputs


class _Leaving(torch.autograd.Function):
    """Changes nothing, and sets the loop's limits from the gradient that comes from outside."""

    @staticmethod
    def forward(ctx: Any, bound: LoopBound, *outputs: Tensor) -> tuple[Tensor, ...]:
        ctx.bound = bound
        return tuple(output.clone() for output in outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        from_outside = torch.cat([grad.flatten(2) for grad in grad_outputs], dim=2)
        ctx.bound.limits = neuron.loop_limits(ctx.bound.dynamics, from_outside)
        return None, *grad_outputs


class _Returning(torch.autograd.Function):
    """Passes the output on, and holds its gradient to the loop's limits."""

    @staticmethod
    def forward(ctx: Any, bound: LoopBound, output: Tensor) -> Tensor:
        ctx.bound = bound
        return output.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, neuron.within(ctx.bound.limits, grad)
