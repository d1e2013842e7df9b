"""One step of the neuron and of its rule, as pure functions. Every faster copy is held to these."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from tssl_deploy.nn.kernels.dynamics import (
    LOOP_LIMIT,
    MAX_TIME_SHIFT,
    SURROGATE_REACH,
    SURROGATE_WIDTH,
    Constants,
    Dynamics,
)


class State(NamedTuple):
    """What a population carries from step to step: int64 in a chip's arithmetic, else floats.

    Attributes:
        resting_steps: What is left of the refractory period.
    """

    current: Tensor
    voltage: Tensor
    resting_steps: Tensor

    @classmethod
    def at_rest(cls, drive: Tensor, d: Dynamics) -> State:
        dtype = torch.int64 if d.formats else working_type(drive)
        zeros = torch.zeros_like(drive, dtype=dtype)
        return cls(zeros, zeros, zeros)


class Step(NamedTuple):
    """What happened in one step.

    Attributes:
        potential: The voltage before the reset.
    """

    potential: Tensor
    spikes: Tensor
    state: State

    def output(self, d: Dynamics) -> Tensor:
        return self.spikes if d.neurons.spiking else self.state.voltage


def step(d: Dynamics, state: State, drive: Tensor, bias: Tensor | int) -> Step:
    """The equations of :class:`Neurons`, and in a chip's arithmetic of :class:`FixedPoint`."""
    c = d.constants_like(state.current)
    if d.formats is None:
        current = c.current_keep * state.current + d.input_gain * drive.to(state.current.dtype)
        current = current + c.current_bias
        potential = c.voltage_keep * state.voltage + current + bias
    else:
        one, limit = d.formats.decay_one, d.formats.state_limit
        current = (state.current * c.current_keep).div(one, rounding_mode="trunc")
        current += (drive.round().long() << d.formats.input_shift) + c.current_bias
        current -= 2 * limit * ((current > limit).long() - (current <= -limit).long())
        potential = (state.voltage * c.voltage_keep).div(one, rounding_mode="trunc")
        potential = (potential + current + bias).clamp(1 - limit, limit - 1)
    spikes, resting_steps = count_spikes(d, potential), state.resting_steps
    if isinstance(c.refractory_steps, Tensor) or c.refractory_steps:
        resting = resting_steps > 0
        potential, spikes = torch.where(resting, state.voltage, potential), spikes * ~resting
        resting_steps = torch.where(
            spikes > 0, c.refractory_steps, (resting_steps - 1).clamp(min=0)
        )
    voltage = _after_reset(c, potential, spikes)
    if d.neurons.floor is not None:
        voltage = voltage.clamp(min=c.floor)
    return Step(potential, spikes, State(current, voltage, resting_steps))


def count_spikes(d: Dynamics, potential: Tensor) -> Tensor:
    c = d.constants_like(potential)
    fires = potential >= c.threshold if d.neurons.fires_at_threshold else potential > c.threshold
    if d.neurons.most_spikes == 1:
        return fires.to(potential.dtype)
    excess = potential - c.threshold
    if d.formats:
        count = (excess - 1).div(c.spike_spacing, rounding_mode="floor") + 1
    else:
        spacings = excess / c.spike_spacing
        count = spacings.floor() + 1 if d.neurons.fires_at_threshold else spacings.ceil()
    return count.clamp(max=c.max_spikes) * fires


def _after_reset(c: Constants, potential: Tensor, spikes: Tensor) -> Tensor:
    if c.subtracts:
        return potential - spikes * c.spike_spacing
    return torch.where(spikes > 0, c.reset_to, potential)


class Slopes(NamedTuple):
    """TSSL-BP's local derivatives at one step. With ``G = dL/ds``, from the last step back::

        c     = shift * G + carry * c        # inter-neuron plus intra-neuron
        dL/di = c if is_active, else surrogate * G

    ``G`` has already passed through the next layer's synaptic filter.

    In the bounded rule ``shift`` is at most ``surrogate``. With either reset, a spike's ``carry``
    is the intra-neuron term alone, and at most ``1 - 1 / (2 tau_m)``. So at any length, ``c`` stays
    below ``2.5 tau_m`` times the largest ``G``.

    Attributes:
        shift: Of the firing time: ``s * clamp(1 / (u[t] - m[t-1]), 0, 8)``.
        carry: ``km * (1 - s) + u * shift / tau_m``. A reset by subtraction keeps the potential,
            so there ``1 - s`` becomes 1 and ``u`` becomes what is subtracted.
        surrogate: ``sigmoid'((u - threshold) / 0.2) / 0.2``.
        is_active: Whether the neuron's own PSC is at least ``1 / (4 tau_s)``.
    """

    shift: Tensor
    carry: Tensor
    surrogate: Tensor
    is_active: Tensor


def slopes(d: Dynamics, before: State, now: Step, own_psc: Tensor) -> Slopes:
    """A resting neuron learns nothing, the floor stops the carry, and a readout is linear."""
    c, dtype = d.constants_like(now.potential), own_psc.dtype

    def in_floats(values: Tensor) -> Tensor:
        return values.to(dtype) * d.unit

    fired, reset = now.spikes > 0, _after_reset(c, now.potential, now.spikes)
    spikes_keep = bool(c.subtracts) and d.rule != "bounded"
    above_floor = reset == now.state.voltage
    kept = above_floor & (~fired | spikes_keep)
    carry = kept.to(dtype) * c.voltage_keep / d.decay_one
    if not d.neurons.spiking:
        return Slopes(
            kept.to(dtype) / d.unit, carry, torch.zeros_like(carry), torch.ones_like(kept)
        )
    rise = in_floats(now.potential - before.voltage)
    distance = in_floats(c.threshold - now.potential) / SURROGATE_WIDTH
    e = distance.clamp(-SURROGATE_REACH, SURROGATE_REACH).exp()
    surrogate = e / (SURROGATE_WIDTH * (1 + e) ** 2)
    shift = (fired & (rise >= 0)) / rise.clamp(min=1 / MAX_TIME_SHIFT)
    if d.rule == "bounded":
        shift = torch.minimum(shift, surrogate)
    carry = carry + in_floats(now.potential - reset) * shift * c.leak_rate
    if d.rule == "bounded":
        carry = torch.where(fired, carry.clamp(max=1 - c.leak_rate / 2), carry)
    awake = before.resting_steps == 0
    return Slopes(
        shift,
        torch.where(awake, carry, 1),
        awake * surrogate,
        awake & (own_psc >= c.warm_up_below),
    )


def next_psc(d: Dynamics, own_psc: Tensor, now: Step) -> Tensor:
    return own_psc + d.constants_like(now.potential).psc_rate * (now.spikes - own_psc)


class Carries(NamedTuple):
    """The gradients that pass from a step to the one before it: ``c`` and ``dL/di``, decayed."""

    voltage: Tensor
    current: Tensor


class Gradients(NamedTuple):
    """Those of a population's inputs. The bias's and the keeps' are for each sample and neuron.

    Attributes:
        feedback: Of the weights through which the population feeds itself, if it does.
    """

    drive: Tensor
    bias: Tensor
    current_keep: Tensor
    voltage_keep: Tensor
    feedback: Tensor | None = None


def step_back(
    d: Dynamics, before: State, local: Slopes, grad_output: Tensor, later: Carries
) -> tuple[Gradients, Carries]:
    """The gradients at one step, and the carries for the step before."""
    voltage = local.shift * grad_output + local.carry * later.voltage
    own = torch.where(local.is_active, voltage, local.surrogate * grad_output)
    current = own + later.current
    keep = d.constants_like(current).current_keep / d.decay_one
    found = Gradients(
        drive=current * (d.input_gain * d.unit),
        bias=own * d.unit,
        current_keep=current * d.unit * before.current,
        voltage_keep=own * d.unit * before.voltage,
    )
    return found, Carries(voltage, keep * current)


def loop_limits(d: Dynamics, grad_output: Tensor) -> Tensor:
    """For each sample, the largest norm with which a step's gradient may return through a loop.

    The bounded rule ties it to the largest that reaches the loop from outside at any step.
    """
    if d.rule != "bounded":
        return torch.full_like(grad_output[0].flatten(1)[:, 0], torch.inf)
    return LOOP_LIMIT * grad_output.flatten(2).norm(dim=2).amax(0)


def within(limits: Tensor, gradient: Tensor) -> Tensor:
    """A gradient of ``(batch, ...)``, with each sample's shrunk to its limit where it is longer."""
    norms = gradient.flatten(1).norm(dim=1)
    shrinkage = torch.where(norms > limits, limits / norms, 1)
    return gradient * shrinkage.view(-1, *[1] * (gradient.ndim - 1))


def feedback_gradient(grad_drive: Tensor, outputs: Tensor) -> Tensor:
    """Of the weights through which each step's output drove the next step."""
    return grad_drive[1:].flatten(0, 1).T @ outputs[:-1].flatten(0, 1).to(grad_drive.dtype)


def bias_like(bias: Tensor | None, state: Tensor) -> Tensor | int:
    """A bias by channel or by neuron, to add to a state of ``(batch, channels, ...)``."""
    if bias is None:
        return 0
    return bias.to(state.dtype).view(*bias.shape, *[1] * (state.ndim - 1 - bias.ndim))


def sum_to_bias(gradient: Tensor, bias: Tensor) -> Tensor:
    """The transpose of :func:`bias_like`."""
    return gradient.sum(0).reshape(*bias.shape, -1).sum(-1).to(bias.dtype)


def summed_like(
    found: Gradients, bias: Tensor | None, current_keep: Tensor | None, voltage_keep: Tensor | None
) -> list[Tensor | None]:
    """The gradients of those among the three that exist, each in its own shape."""
    pairs = [
        (found.bias, bias),
        (found.current_keep, current_keep),
        (found.voltage_keep, voltage_keep),
    ]
    return [None if tensor is None else sum_to_bias(gradient, tensor) for gradient, tensor in pairs]


def working_type(drive: Tensor) -> torch.dtype:
    return torch.promote_types(drive.dtype, torch.float32)
