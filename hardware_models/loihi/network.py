"""A network in Loihi's integers, as Lava's bit-accurate LIF computes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape, Synapses

DECAY_BITS = 12
DECAY_ONE = 1 << DECAY_BITS
INPUT_SHIFT = 6
STATE_LIMIT = 1 << 23
DRIVE_LIMIT = (1 << 15) - 1  # declared for a layer's input; Lava's simulator does not enforce it
GRADED_LIMIT = (1 << 15) - 1
THRESHOLD_LIMIT = (1 << 17) - 1
WEIGHT_MIN, WEIGHT_MAX, WEIGHT_STEP = -256, 254, 2
BIAS_MANTISSA_LIMIT = (1 << 12) - 1
BIAS_EXPONENT_LIMIT = 7


def split_bias(bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest ``mantissa << exponent`` that the chip can hold, as those two arrays."""
    excess = np.maximum(np.abs(bias) / BIAS_MANTISSA_LIMIT, 1)
    exponent = np.minimum(np.ceil(np.log2(excess)), BIAS_EXPONENT_LIMIT)
    mantissa = np.clip(np.rint(bias / 2**exponent), -BIAS_MANTISSA_LIMIT, BIAS_MANTISSA_LIMIT)
    return mantissa.astype(np.int32), exponent.astype(np.int32)


def nearest_bias(bias: np.ndarray) -> np.ndarray:
    mantissa, exponent = split_bias(bias)
    return mantissa << exponent


@dataclass(frozen=True, eq=False)
class LoihiLayer:
    """A population of Loihi neurons and the synapses into it.

    With all state starting at 0, and ``decay(x, keep) = x * keep / 4096`` rounded towards zero::

        drive = synapses(input[t]) + recurrent(spike[t-1])
        u     = decay(u, current_keep) + (drive << 6)
        u     = u - 2**24 if u > 2**23,  u + 2**24 if u <= -2**23     # wraps, once
        v     = clip(decay(v, voltage_keep) + u + bias, -(2**23 - 1), 2**23 - 1)
        spike = v > (threshold << 6)
        v     = 0 where spike

    Attributes:
        synapses: Even int32 weights from -256 to 254.
        current_keep: 0 to 4095. Lava's ``du`` is ``4095 - current_keep``.
        voltage_keep: 1 to 4096. Lava's ``dv`` is ``4096 - voltage_keep``.
        bias: int32 in the shape of the layer, on the grid of :func:`nearest_bias`.
        recurrent: From the layer's own spikes.
        spiking: False for a readout, whose output is ``v`` after the step. It is the same neuron
            with the highest threshold.
        weight_bits: The weights are twice a signed integer of this many bits.
    """

    name: str
    synapses: Synapses
    current_keep: int
    voltage_keep: int
    threshold: int
    bias: np.ndarray | None = None
    recurrent: Synapses | None = None
    spiking: bool = True
    weight_bits: int = 8

    def __post_init__(self) -> None:
        self._check_range("current_keep", self.current_keep, 0, DECAY_ONE - 1)
        self._check_range("voltage_keep", self.voltage_keep, 1, DECAY_ONE)
        self._check_range("threshold", self.threshold, 0, THRESHOLD_LIMIT)
        for synapses in filter(None, (self.synapses, self.recurrent)):
            self._check_range("a weight", synapses.weight.min(), WEIGHT_MIN, WEIGHT_MAX)
            self._check_range("a weight", synapses.weight.max(), WEIGHT_MIN, WEIGHT_MAX)
            if (synapses.weight & 1).any():
                raise self._refusal("it has odd weights, and Loihi keeps only even ones")
        if self.bias is not None and (nearest_bias(self.bias) != self.bias).any():
            raise self._refusal("a bias does not fit a 13-bit mantissa and a 3-bit exponent")

    @property
    def shape(self) -> Shape:
        return self.synapses.output_shape

    def _check_range(self, what: str, value: int, low: int, high: int) -> None:
        if not low <= value <= high:
            raise self._refusal(f"{what} is {value}, and Loihi holds {low} to {high}")

    def _refusal(self, problem: str) -> TsslError:
        return TsslError(f"Layer '{self.name}': {problem}. Export the model again.")


@dataclass(frozen=True, eq=False)
class LoihiNetwork:
    """A chain of layers. Steps are counted without the one-step delay of each connection.

    Attributes:
        graded_input: The input is signed 16-bit payloads (Loihi 2), not binary spikes.
    """

    layers: tuple[LoihiLayer, ...]
    graded_input: bool

    @property
    def input_shape(self) -> Shape:
        return self.layers[0].synapses.input_shape
