"""The widths of a fixed-point neuron's numbers, and the check that a network keeps to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.network import Network, Population
from hardware_models.neurons import Parameter

MIN_WEIGHT_BITS = 2
# The widest that the kernels serve: states pass through float32, weights and input through int16.
WIDEST = {"state_bits": 24, "decay_bits": 15, "graded_bits": 16}
UNBOUNDED_LIMIT = 2**47  # of a state that must not overflow: times a decay, it still fits 64 bits


@dataclass(frozen=True)
class FixedPoint:
    """Number formats. Only the first two lines of :class:`Neurons` change::

        i = decay(i, current_keep) + (drive << input_shift) + current_bias
        i = i - 2 * limit if i > limit,  i + 2 * limit if i <= -limit       # wraps, once
        v = clip(decay(v, voltage_keep) + i + bias, 1 - limit, limit - 1)   # saturates

    ``decay(x, keep)`` is ``x * keep / 2**decay_bits``, rounded towards zero. The threshold, biases,
    resets and floor are in the units of ``v``. A readout is a neuron with the highest threshold.

    Attributes:
        title: The chip's name, for messages.
        weight_bits, weight_step: A weight is the step times a signed integer of at most these bits.
        state_bits: Of current and voltage, with the sign.
        drive_bits: Of a neuron's summed input. Scales respect it, and no simulator enforces it.
        graded_bits: Of an input that is no binary spike, with the sign.
        threshold_bits: A threshold is an unsigned number of these, shifted like the drive.
        bias_bits, bias_exponent_bits: A bias is a signed mantissa, shifted left by an exponent.
    """

    title: str
    weight_bits: int
    weight_step: int
    decay_bits: int
    input_shift: int
    state_bits: int
    drive_bits: int
    graded_bits: int
    threshold_bits: int
    bias_bits: int
    bias_exponent_bits: int

    def __post_init__(self) -> None:
        too_wide = [name for name, bits in WIDEST.items() if getattr(self, name) > bits]
        if self.weight_step << self.weight_bits > 2**16:
            too_wide.append("weight_bits")
        if self.highest_threshold >= self.state_limit:
            too_wide.append("threshold_bits")
        if self.input_shift >= 2**self.bias_exponent_bits:
            too_wide.append("input_shift")
        if too_wide:
            raise ValueError(f"{self.title}: the kernels cannot serve {', '.join(too_wide)}.")

    @property
    def decay_one(self) -> int:
        """The ``keep`` that stands for 1.0, which is no decay."""
        return 1 << self.decay_bits

    @property
    def drive_unit(self) -> int:
        """What a drive of 1 adds to the current."""
        return 1 << self.input_shift

    @property
    def state_limit(self) -> int:
        return 1 << (self.state_bits - 1)

    @property
    def drive_limit(self) -> int:
        return (1 << (self.drive_bits - 1)) - 1

    @property
    def graded_limit(self) -> int:
        return (1 << (self.graded_bits - 1)) - 1

    @property
    def threshold_limit(self) -> int:
        """The highest threshold in units of the drive, that is, before ``input_shift``."""
        return (1 << self.threshold_bits) - 1

    @property
    def highest_threshold(self) -> int:
        """The highest threshold in units of the voltage."""
        return self.threshold_limit << self.input_shift

    @property
    def bias_mantissa_limit(self) -> int:
        return (1 << (self.bias_bits - 1)) - 1

    def split_bias(self, bias: Parameter) -> tuple[np.ndarray, np.ndarray]:
        """The nearest ``mantissa << exponent`` that the chip can hold, as those two arrays."""
        limit = self.bias_mantissa_limit
        excess = np.maximum(np.abs(bias) / limit, 1)
        exponent = np.minimum(np.ceil(np.log2(excess)), 2**self.bias_exponent_bits - 1)
        mantissa = np.clip(np.rint(bias / 2**exponent), -limit, limit)
        return mantissa.astype(np.int32), exponent.astype(np.int32)

    def nearest_bias(self, bias: Parameter) -> np.ndarray:
        mantissa, exponent = self.split_bias(bias)
        return mantissa << exponent

    def check_weight_bits(self, bits: object) -> None:
        if bits not in range(MIN_WEIGHT_BITS, self.weight_bits + 1):
            raise TsslError(
                f"{self.title}'s weights have {MIN_WEIGHT_BITS} to {self.weight_bits} bits, "
                f"not {bits!r}."
            )

    def check(self, network: Network, weight_bits: int) -> None:
        """Refuse a network of integers that these formats do not hold."""
        self.check_weight_bits(weight_bits)
        reach, step = self.weight_step << (weight_bits - 1), self.weight_step
        for projection in network.projections:
            target, weight = network[projection.target], projection.synapses.weight
            self._check_range(target, "a weight", weight, -reach, reach - step, step)
        top = self.state_limit - 1
        ranges = {
            "current_keep": (0, self.decay_one - 1, 1),
            "voltage_keep": (1, self.decay_one, 1),
            "threshold": (0, self.highest_threshold, self.drive_unit),
            "reset_by": (0, top, 1),
        }
        for population in network.populations:
            for name, values in population.neurons.parameters().items():
                low, high, step = ranges.get(name, (-top, top, 1))
                self._check_range(population, name, values, low, high, step)
                if name.endswith("bias") and np.any(self.nearest_bias(values) != values):
                    raise population.refusal(
                        f"a {name} does not fit a mantissa of {self.bias_bits} bits and an "
                        f"exponent of {self.bias_exponent_bits}. Export the model again."
                    )

    def _check_range(
        self, population: Population, what: str, values: Parameter, low: int, high: int, step: int
    ) -> None:
        flat = np.ravel(values)
        wrong = flat[(flat < low) | (flat > high) | (flat % step != 0)]
        if wrong.size:
            steps = f" in steps of {step}" if step > 1 else ""
            raise population.refusal(
                f"{what} is {wrong[0]}, and {self.title} holds {low} to {high}{steps}. "
                "Export the model again."
            )
