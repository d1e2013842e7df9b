"""Synapses and neurons in ONNX operators, in float and in a chip's integers.

Tensors here have one leading axis: the batch, or steps and batch together.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from exporters.onnx.builder import Value
from hardware_models.errors import TsslError
from hardware_models.formats import FixedPoint
from hardware_models.limits import check_limit
from hardware_models.network import INPUT, Network, Projection, Source
from hardware_models.neurons import Neurons, Parameter
from hardware_models.quantized import Quantized
from hardware_models.synapses import Synapses

State = dict[str, Value]
BYTE = 256
SIGN_OFFSET = np.array(128, dtype=np.uint8)


class Operators(ABC):
    """The equations of :class:`Neurons` in one arithmetic.

    Attributes:
        state_dtype, input_dtype, voltage_dtype: The last is that of a readout's output.
    """

    network: Network
    state_dtype: type
    input_dtype: type
    voltage_dtype: type

    def output_dtype(self, source: Source) -> type:
        if source is INPUT:
            return self.input_dtype
        return np.uint8 if self.network[source].neurons.spiking else self.voltage_dtype

    def step(self, neurons: Neurons, drive: Value, state: State) -> tuple[Value, State]:
        """The output and the next state. Only refractory neurons have ``resting_steps``."""
        current, voltage = self._integrate(neurons, drive, state["current"], state["voltage"])
        following = {"current": current}
        if neurons.fires_at_threshold:
            fires = voltage >= neurons.threshold
        else:
            fires = voltage > neurons.threshold
        spikes = fires.cast(self.state_dtype)
        if neurons.most_spikes > 1:
            spikes = spikes * self._spacings(neurons, voltage).at_most(neurons.max_spikes)
        if "resting_steps" in state:
            resting = state["resting_steps"] > 0
            voltage = voltage.replaced(resting, state["voltage"])
            spikes = spikes.replaced(resting, 0)
            fires = spikes > 0
            left = state["resting_steps"] - resting.cast(self.state_dtype)
            following["resting_steps"] = left.replaced(fires, neurons.refractory_steps)
        if neurons.reset_by is None:
            voltage = voltage.replaced(fires, neurons.reset_to)
        else:
            voltage = voltage - spikes * neurons.reset_by
        if neurons.floor is not None:
            voltage = voltage.at_least(neurons.floor)
        output = spikes.cast(np.uint8) if neurons.spiking else voltage.cast(self.voltage_dtype)
        return output, following | {"voltage": voltage}

    @abstractmethod
    def drive(self, projection: Projection, sent: Value) -> Value: ...

    @abstractmethod
    def _integrate(
        self, neurons: Neurons, drive: Value, current: Value, voltage: Value
    ) -> tuple[Value, Value]:
        """The next current, and the voltage before the reset."""

    @abstractmethod
    def _spacings(self, neurons: Neurons, voltage: Value) -> Value:
        """How many spikes a voltage beyond the threshold is worth."""


class FloatOperators(Operators):
    state_dtype = input_dtype = voltage_dtype = np.float32

    def __init__(self, network: Network) -> None:
        self.network = network

    def drive(self, projection: Projection, sent: Value) -> Value:
        synapses = projection.synapses
        pooled = _pooled(synapses, sent.cast(np.float32))
        if synapses.is_conv:
            return pooled.apply("Conv", synapses.weight, **_conv_fields(synapses))
        return pooled.apply("MatMul", synapses.weight.T)

    def _integrate(
        self, neurons: Neurons, drive: Value, current: Value, voltage: Value
    ) -> tuple[Value, Value]:
        current = _plus(current * neurons.current_keep + drive, neurons.current_bias)
        return current, _plus(voltage * neurons.voltage_keep + current, neurons.bias)

    def _spacings(self, neurons: Neurons, voltage: Value) -> Value:
        excess = (voltage - neurons.threshold) / neurons.spike_spacing
        return excess.apply("Floor") + 1 if neurons.fires_at_threshold else excess.apply("Ceil")


class IntegerOperators(Operators):
    """The equations of :class:`FixedPoint`, with no float anywhere."""

    state_dtype, voltage_dtype = np.int64, np.int32

    def __init__(self, quantized: Quantized, formats: FixedPoint) -> None:
        if (bits := quantized.scheme.weight_bits) > 8:
            raise TsslError(
                f"The weights have {bits} bits, and ONNX multiplies bytes. Add --weight-bits 8."
            )
        self.network, self.formats = quantized.network, formats
        self.input_dtype = np.int64 if quantized.graded_input else np.uint8
        self.largest_input = formats.graded_limit if quantized.graded_input else 1

    def drive(self, projection: Projection, sent: Value) -> Value:
        """ONNX multiplies integers only as bytes, so wider input goes in byte by byte."""
        synapses, source, step = projection.synapses, projection.source, self.formats.weight_step
        if source is INPUT:
            largest = self.largest_input
        else:
            largest = self.network[source].neurons.most_spikes
        largest *= math.prod(synapses.pool)
        pooled = _pooled(synapses, sent if synapses.pool == (1, 1) else sent.cast(np.int64))
        if sent.dtype == np.uint8 and largest < BYTE:
            return self._byte_product(projection, pooled, largest, signed=False) * step
        # The low bytes are unsigned. What is left after them is one byte with the sign.
        rest, parts = pooled.cast(np.int64), []
        for _ in range(largest.bit_length() // 8):
            low = rest.apply("Mod", np.array(BYTE, dtype=np.int64))
            parts.append(self._byte_product(projection, low, BYTE - 1, signed=False))
            rest = (rest - low) / BYTE
        total = self._byte_product(projection, rest + SIGN_OFFSET, BYTE // 2, signed=True)
        for part in reversed(parts):
            total = total * BYTE + part
        return total * step

    def _byte_product(
        self, projection: Projection, byte: Value, largest: int, signed: bool
    ) -> Value:
        synapses = projection.synapses
        levels = synapses.weight // self.formats.weight_step
        check_limit(
            f"The largest sum into a neuron of layer '{projection.target}'",
            largest * int(np.abs(levels).reshape(len(levels), -1).sum(axis=1).max()),
            2**31 - 1,
            "ONNX sums in 32 bits: use fewer inputs, or float arithmetic.",
        )
        # Unsigned on both sides, because x86 saturates pairs of unsigned-by-signed products.
        weight = (levels + SIGN_OFFSET).astype(np.uint8)
        zero_points = (np.array(SIGN_OFFSET if signed else 0, dtype=np.uint8), SIGN_OFFSET)
        byte = byte.cast(np.uint8)
        if synapses.is_conv:
            fields = _conv_fields(synapses)
            product = byte.apply("ConvInteger", weight, *zero_points, dtype=np.int32, **fields)
        else:
            product = byte.apply("MatMulInteger", weight.T, *zero_points, dtype=np.int32)
        return product.cast(np.int64)

    def _integrate(
        self, neurons: Neurons, drive: Value, current: Value, voltage: Value
    ) -> tuple[Value, Value]:
        one, limit = self.formats.decay_one, self.formats.state_limit
        current = current * neurons.current_keep / one + drive * self.formats.drive_unit
        current = _plus(current, neurons.current_bias)
        wraps = (current > limit).cast(np.int64) - (current < 1 - limit).cast(np.int64)
        current = current - wraps * (2 * limit)
        voltage = _plus(voltage * neurons.voltage_keep / one + current, neurons.bias)
        return current, voltage.clip(1 - limit, limit - 1)

    def _spacings(self, neurons: Neurons, voltage: Value) -> Value:
        return (voltage - neurons.threshold - 1) / neurons.spike_spacing + 1


def _pooled(synapses: Synapses, inputs: Value) -> Value:
    """The input after sum pooling, in the shape that the weights take."""
    if synapses.pool != (1, 1):
        (channels, rows, columns), (pool_y, pool_x) = synapses.pooled_shape, synapses.pool
        starts, ends, axes = [0, 0], [rows * pool_y, columns * pool_x], [2, 3]
        bounds = np.array([starts, ends, axes], dtype=np.int64)
        whole_windows = inputs.reshape(0, *synapses.input_shape).apply("Slice", *bounds)
        inputs = whole_windows.reshape(0, channels, rows, pool_y, columns, pool_x).sum(3, 5)
    if synapses.is_conv:
        return inputs.reshape(0, *synapses.pooled_shape)
    return inputs.reshape(0, math.prod(synapses.pooled_shape))


def _conv_fields(synapses: Synapses) -> dict[str, Any]:
    return {
        "kernel_shape": synapses.weight.shape[2:],
        "strides": synapses.stride,
        "pads": (*synapses.padding, *synapses.padding),  # at the start of each axis, and its end
    }


def _plus(values: Value, bias: Parameter) -> Value:
    return values + bias if np.any(bias) else values
