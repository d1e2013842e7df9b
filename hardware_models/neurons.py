"""The one neuron that every population is made of."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

Parameter = float | np.ndarray
"""One number for a whole population, or an array that broadcasts over its shape."""

MAX_SPIKES = 255  # a count of spikes travels in one byte
# The parameters that are in the units of the voltage, and so scale with it.
VOLTAGES = ("threshold", "bias", "current_bias", "reset_to", "reset_by", "floor")


@dataclass(frozen=True, eq=False)
class Neurons:
    """Current-based leaky integrate-and-fire neurons. With all state starting at 0::

        i = current_keep * i + drive + current_bias
        v = voltage_keep * v + i + bias
        z = v > threshold
        v = reset_to where z,  or  v - z * reset_by
        v = max(v, floor)

    The same fields hold floats or a chip's integers; :class:`FixedPoint` says what changes then.

    Attributes:
        reset_by: If given, a spike subtracts this, and ``reset_to`` is not used.
        refractory_steps: For so many steps after a spike, ``v`` stays as the reset left it and the
            neuron does not fire. The current goes on.
        max_spikes: Up to this many in a step: one more for each ``reset_by`` by which ``v`` passes
            the threshold, or for each ``threshold`` where a spike resets to a value.
        fires_at_threshold: Compare with ``>=``.
        spiking: False for a readout, whose output is ``v`` after the step.
    """

    current_keep: Parameter
    voltage_keep: Parameter
    threshold: Parameter = math.inf
    bias: Parameter = 0
    current_bias: Parameter = 0
    reset_to: Parameter = 0
    reset_by: Parameter | None = None
    floor: Parameter | None = None
    refractory_steps: Parameter = 0
    max_spikes: Parameter = 1
    fires_at_threshold: bool = False
    spiking: bool = True

    def __post_init__(self) -> None:
        for name, values in self.parameters().items():
            object.__setattr__(self, name, compact(values))

    def parameters(self) -> dict[str, Parameter]:
        """The numbers by name, without the switches and without what is None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: value
            for name, value in values.items()
            if value is not None and name not in ("fires_at_threshold", "spiking")
        }

    @property
    def spike_spacing(self) -> Parameter:
        """How much more voltage each further spike in a step takes."""
        return self.threshold if self.reset_by is None else self.reset_by

    @property
    def most_spikes(self) -> int:
        return int(np.max(self.max_spikes))

    def features(self) -> list[str]:
        """In words, what sets these apart from the common neuron.

        That one shares its decays and threshold with its population, fires once and resets to 0.
        """
        present = {
            "decays by neuron": np.ndim(self.current_keep) or np.ndim(self.voltage_keep),
            "thresholds by neuron": np.ndim(self.threshold),
            "a bias in the synaptic current": np.any(self.current_bias),
            "a reset other than 0": self.reset_by is None and np.any(self.reset_to),
            "reset by subtraction": self.reset_by is not None,
            "a floor": self.floor is not None,
            "a refractory period": np.any(self.refractory_steps),
            "several spikes in a step": self.most_spikes > 1,
            "firing at the threshold": self.fires_at_threshold,
        }
        return [feature for feature, is_present in present.items() if is_present]

    def features_once_rounded(self) -> list[str]:
        """The :meth:`features` that are left in fixed point, where ``>=`` has become ``>``."""
        return replace(self, fires_at_threshold=False).features()

    def problem(self) -> str | None:
        """What makes these parameters meaningless in any arithmetic, if anything does."""
        for name, values in self.parameters().items():
            if not np.isfinite(values).all() and (name != "threshold" or self.spiking):
                return f"{name} holds NaN or infinity"
        for name, low, high in (("refractory_steps", 0, 2**16), ("max_spikes", 1, MAX_SPIKES)):
            values = np.ravel(getattr(self, name))
            wrong = values[(values < low) | (values > high) | (values % 1 != 0)]
            if wrong.size:
                return f"{name} is {wrong[0]:g}, and must be a whole number from {low} to {high:,}"
        if self.most_spikes > 1 and np.min(self.spike_spacing) <= 0:
            return "several spikes in a step need a threshold or a reset_by above 0"
        return None


def compact(values: Parameter) -> Parameter:
    """The values, with each axis along which they do not change cut to length 1.

    One value becomes a Python number, so ``np.ndim`` tells whether a parameter differs by neuron.
    """
    array = np.asarray(values)
    for axis in range(array.ndim):
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array.item() if array.size == 1 else np.ascontiguousarray(array)
