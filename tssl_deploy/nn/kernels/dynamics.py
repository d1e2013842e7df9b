"""A population's parameters in the forms that the kernels read, with those of its learning rule."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from hardware_models.fixed_point.rounding import round_neurons
from hardware_models.formats import FixedPoint
from hardware_models.neurons import Neurons, Parameter
from hardware_models.synapses import Shape

Rule = Literal["tsslbp", "pure", "surrogate", "bounded", "unbounded"]
RULES: tuple[Rule, ...] = get_args(Rule)

SURROGATE_WIDTH = 0.2
SURROGATE_REACH = 8.0  # in widths
MAX_TIME_SHIFT = 8.0
MAX_UNBOUNDED_STEPS = 30  # with reset by subtraction
WARM_UP_BELOW = 0.25  # the authors' rule takes the surrogate below this part of one spike's PSC
LOOP_LIMIT = 10.0  # see loop_limits; networks that learn well stay below it
_HUGE = 1e30  # stands for infinity in a table, where 0 times it must be 0


class Constants(NamedTuple):
    """For each neuron. A field is a number, or an array or tensor that broadcasts.

    The first ten are those of :class:`Neurons`, in the units of the state.

    Attributes:
        subtracts: 1 where a spike takes ``spike_spacing`` off the voltage, else 0.
        psc_rate, leak_rate: ``1 / tau_s`` and ``1 / tau_m`` of the float neuron.
        warm_up_below: The neuron's own PSC below which the surrogate replaces TSSL-BP's gradient.
    """

    current_keep: Any
    voltage_keep: Any
    threshold: Any
    current_bias: Any
    reset_to: Any
    subtracts: Any
    spike_spacing: Any
    floor: Any
    refractory_steps: Any
    max_spikes: Any
    psc_rate: Any
    leak_rate: Any
    warm_up_below: Any


class Decays(NamedTuple):
    """Keeps that are being learned: fractions, one for each channel."""

    current_keep: Tensor
    voltage_keep: Tensor


class Scalars(NamedTuple):
    """What a compiled kernel takes by value.

    Attributes:
        integer, decay_bits, input_shift, state_limit: Of :class:`FixedPoint`, if there is one.
        bursts, rests: Some neuron may fire twice in a step, or has a refractory period.
        current_keep, voltage_keep: As fractions. These and all that follow are only for neurons
            on the fast path. Others have them in a table.
    """

    integer: bool
    decay_bits: int
    input_shift: int
    state_limit: int
    input_gain: float
    unit: float
    spiking: bool
    fires_at_threshold: bool
    subtracts: bool
    bursts: bool
    rests: bool
    learns_decays: bool
    bounded: bool
    current_keep: float
    voltage_keep: float
    threshold: float
    psc_rate: float
    leak_rate: float
    warm_up_below: float


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A population for the kernels. Its bias may be learned, and so is handed to them apart.

    Attributes:
        neurons: In floats, or in the integers of ``formats``.
        psc_rate, leak_rate: See :class:`Constants`.
        input_gain: What one unit of drive adds to the current.
        unit: The float network's potential for one unit of state.
        decays: If they are being learned, they stand in for the keeps and rates above.
    """

    neurons: Neurons
    rule: Rule
    psc_rate: Parameter
    leak_rate: Parameter
    input_gain: float = 1.0
    formats: FixedPoint | None = None
    unit: float = 1.0
    decays: Decays | None = None
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def decay_one(self) -> int:
        """The value of a keep that keeps everything."""
        return self.formats.decay_one if self.formats else 1

    @cached_property
    def has_fast_path(self) -> bool:
        """For the common neuron, and for the paper's, which subtracts its threshold."""
        neurons = self.neurons
        return (
            neurons.spiking
            and self.decays is None
            and set(neurons.features()) <= {"reset by subtraction"}
            and bool(np.all(neurons.spike_spacing == neurons.threshold))
            and bool(np.all(neurons.threshold >= 0))  # or else the state of 0 would seem reset
            and not np.ndim(self.psc_rate + self.leak_rate)
        )

    @cached_property
    def constants(self) -> Constants:
        neurons = self.neurons
        values: dict[str, Any] = {
            "floor": -self.formats.state_limit if self.formats else -_HUGE,
            **neurons.parameters(),
            "threshold": np.minimum(neurons.threshold, _HUGE),
            "subtracts": int(neurons.reset_by is not None),
            "spike_spacing": np.minimum(neurons.spike_spacing, _HUGE),
            "psc_rate": self.psc_rate,
            "leak_rate": self.leak_rate,
            "warm_up_below": _warm_up_below(self.rule, self.psc_rate),
        }
        return Constants(*(values[name] for name in Constants._fields))

    @cached_property
    def scalars(self) -> Scalars:
        first = Constants(*(float(np.ravel(values)[0]) for values in self.constants))
        formats = self.formats
        return Scalars(
            integer=formats is not None,
            decay_bits=formats.decay_bits if formats else 0,
            input_shift=formats.input_shift if formats else 0,
            state_limit=formats.state_limit if formats else 0,
            input_gain=float(self.input_gain),
            unit=float(self.unit),
            spiking=self.neurons.spiking,
            fires_at_threshold=self.neurons.fires_at_threshold,
            subtracts=bool(first.subtracts),
            bursts=self.neurons.most_spikes > 1,
            rests=bool(np.any(self.neurons.refractory_steps)),
            learns_decays=self.decays is not None,
            bounded=self.rule == "bounded",
            current_keep=first.current_keep / self.decay_one,
            voltage_keep=first.voltage_keep / self.decay_one,
            threshold=first.threshold,
            psc_rate=first.psc_rate,
            leak_rate=first.leak_rate,
            warm_up_below=first.warm_up_below,
        )

    def constants_like(self, state: Tensor) -> Constants:
        """As Python's numbers, or as tensors that combine with a state without widening it."""

        def convert(name: str, values: Parameter) -> Any:
            is_rate = name in ("psc_rate", "leak_rate", "warm_up_below")
            dtype = torch.promote_types(state.dtype, torch.float32) if is_rate else state.dtype
            tensor = torch.tensor(values, dtype=torch.float64).to(dtype)
            return tensor.to(state.device) if tensor.ndim else tensor.item()

        key = (state.device, state.dtype)
        if key not in self._derived:
            with torch.inference_mode(False):
                self._derived[key] = Constants(*map(convert, Constants._fields, self.constants))
        constants = self._derived[key]
        if self.decays is None:
            return constants
        trailing = [1] * (state.ndim - 2)
        learned = {
            name: values.view(-1, *trailing).to(state.dtype if "keep" in name else values.dtype)
            for name, values in self._learned.items()
        }
        return constants._replace(**learned)

    def table(self, shape: Shape, device: torch.device) -> Tensor:
        """float32: a row for each constant, and a column for each neuron, channels last."""
        key = (device, shape)
        if key not in self._derived:
            rows = [np.moveaxis(np.broadcast_to(x, shape), 0, -1).ravel() for x in self.constants]
            self._derived[key] = torch.from_numpy(np.array(rows, np.float32)).to(device)
        if self.decays is None:
            return self._derived[key]
        table = self._derived[key].clone()
        for name, values in self._learned.items():
            table[Constants._fields.index(name)].view(-1, shape[0]).copy_(values)
        return table

    def for_run(self, n_steps: int, *, has_loop: bool) -> Dynamics:
        """These dynamics, with ``tsslbp`` in its bounded form where the authors' would explode."""
        if self.rule != "tsslbp":
            return self
        # Without a leak, the intra-neuron term is 0.
        grows = self.neurons.reset_by is not None and np.any(self.leak_rate)
        if has_loop or (grows and n_steps > MAX_UNBOUNDED_STEPS):
            if "bounded" not in self._derived:
                self._derived["bounded"] = replace(self, rule="bounded", decays=None)
            return self._derived["bounded"].with_decays(self.decays)
        return self

    def with_decays(self, decays: Decays | None) -> Dynamics:
        """These neurons with other keeps, if any are given. They stay on their device."""
        if decays is None:
            return self
        learned = replace(self, decays=decays)
        scalars = self.scalars._replace(learns_decays=True)
        vars(learned).update(_derived=self._derived, constants=self.constants, scalars=scalars)
        return learned

    @cached_property
    def _learned(self) -> dict[str, Tensor]:
        """The constants that follow from ``decays``."""
        assert self.decays is not None
        current_keep, voltage_keep = (keep.detach() for keep in self.decays)
        psc_rate, leak_rate = 1 - current_keep, 1 - voltage_keep
        if self.formats:
            one = self.formats.decay_one
            current_keep = (current_keep * one).round().clamp(0, one - 1)
            voltage_keep = (voltage_keep * one).round().clamp(1, one - 1)
        learned = {
            "current_keep": current_keep,
            "voltage_keep": voltage_keep,
            "psc_rate": psc_rate,
            "leak_rate": leak_rate,
        }
        if self.rule not in ("pure", "surrogate"):
            learned["warm_up_below"] = WARM_UP_BELOW * psc_rate
        return learned


def _warm_up_below(rule: Rule, psc_rate: Parameter) -> Parameter:
    if rule == "pure":
        return -math.inf
    if rule == "surrogate":
        return math.inf
    return WARM_UP_BELOW * psc_rate


def takes_fast_path(dynamics: Dynamics, bias: Tensor | None) -> bool:
    return dynamics.has_fast_path and (bias is None or bias.ndim == 1)


@lru_cache(maxsize=128)
def dynamics_of(neurons: Neurons, rule: Rule, input_gain: float = 1.0) -> Dynamics:
    """Float neurons as they are."""
    return Dynamics(neurons, rule, 1 - neurons.current_keep, 1 - neurons.voltage_keep, input_gain)


@lru_cache(maxsize=128)
def rounded_dynamics(neurons: Neurons, rule: Rule, scale: float, formats: FixedPoint) -> Dynamics:
    """Float neurons in a chip's integers, where a drive of ``scale`` adds 1.0 to the current."""
    return Dynamics(
        round_neurons(neurons, scale, formats),
        rule,
        psc_rate=1 - neurons.current_keep,
        leak_rate=1 - neurons.voltage_keep,
        input_gain=formats.drive_unit,
        formats=formats,
        unit=1 / (scale * formats.drive_unit),
    )


def integer_dynamics(neurons: Neurons, formats: FixedPoint) -> Dynamics:
    """Neurons that are in a chip's integers already."""
    psc_rate, leak_rate = (
        1 - keep / formats.decay_one for keep in (neurons.current_keep, neurons.voltage_keep)
    )
    return Dynamics(neurons, "tsslbp", psc_rate, leak_rate, formats.drive_unit, formats)
