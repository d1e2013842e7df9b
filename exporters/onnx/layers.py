"""One step of a layer in ONNX operators, in float and in Loihi's integers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from exporters.network import FloatLayer
from exporters.onnx.builder import Value
from hardware_models.limits import check_limit
from hardware_models.loihi.network import (
    DECAY_ONE,
    GRADED_LIMIT,
    INPUT_SHIFT,
    STATE_LIMIT,
    WEIGHT_STEP,
    LoihiLayer,
)
from hardware_models.synapses import Synapses

State = dict[str, Value]
BYTE = 256
SIGN_OFFSET = np.array(128, dtype=np.uint8)


class Population(ABC):
    """Tensors here have one leading axis: the batch, or steps and batch together."""

    layer: FloatLayer | LoihiLayer
    dtype: type
    spiking: bool

    @property
    def state_names(self) -> list[str]:
        return ["current", "voltage", *(["spikes"] if self.layer.recurrent else [])]

    @property
    def output_dtype(self) -> type:
        if self.spiking:
            return np.uint8
        return np.int32 if self.dtype is np.int64 else np.float32

    def drive(self, inputs: Value) -> Value:
        return self._synapses(self.layer.synapses, inputs)

    def step(self, drive: Value, state: State) -> tuple[Value, State]:
        """The output and the next state."""
        if self.layer.recurrent:
            drive = drive + self._synapses(self.layer.recurrent, state["spikes"])
        current, voltage, fired = self._neurons(drive, state["current"], state["voltage"])
        output = fired if fired is not None and self.spiking else voltage
        state = {"current": current, "voltage": voltage}
        if self.layer.recurrent:
            state["spikes"] = output.cast(np.uint8)
        return output.cast(self.output_dtype), state

    def state_dtype(self, name: str) -> type:
        return np.uint8 if name == "spikes" else self.dtype

    @abstractmethod
    def _synapses(self, synapses: Synapses, inputs: Value) -> Value: ...

    @abstractmethod
    def _neurons(
        self, drive: Value, current: Value, voltage: Value
    ) -> tuple[Value, Value, Value | None]:
        """Current, voltage after the reset, and which neurons fired."""


class FloatPopulation(Population):
    """The equations of :class:`FloatLayer`."""

    layer: FloatLayer
    dtype = np.float32

    def __init__(self, layer: FloatLayer) -> None:
        self.layer, self.spiking = layer, layer.threshold is not None

    def _synapses(self, synapses: Synapses, inputs: Value) -> Value:
        pooled = _pooled(synapses, inputs.cast(np.float32))
        if synapses.is_conv:
            return pooled.apply("Conv", synapses.weight, **_conv_fields(synapses))
        return pooled.apply("MatMul", synapses.weight.T)

    def _neurons(
        self, drive: Value, current: Value, voltage: Value
    ) -> tuple[Value, Value, Value | None]:
        layer = self.layer
        current = _plus(current * layer.current_keep + drive, layer.current_bias)
        voltage = _plus(voltage * layer.voltage_keep + current, layer.bias)
        if layer.threshold is None:
            return current, voltage, None
        fired = voltage > layer.threshold
        return current, voltage.replaced(fired, 0), fired


class LoihiPopulation(Population):
    """The equations of :class:`LoihiLayer`, with no float anywhere."""

    layer: LoihiLayer
    dtype = np.int64

    def __init__(self, layer: LoihiLayer) -> None:
        self.layer, self.spiking = layer, layer.spiking

    def _synapses(self, synapses: Synapses, inputs: Value) -> Value:
        """ONNX multiplies integers only as bytes, so wider input goes in byte by byte."""
        largest = (1 if inputs.dtype == np.uint8 else GRADED_LIMIT) * math.prod(synapses.pool)
        binary = inputs.dtype == np.uint8 and largest < BYTE
        rest = _pooled(synapses, inputs if synapses.pool == (1, 1) else inputs.cast(np.int64))
        if binary:
            return self._byte_product(synapses, rest, largest, signed=False) * WEIGHT_STEP
        rest, parts = rest.cast(np.int64), []
        for _ in range(largest.bit_length() // 8):
            low = rest.apply("Mod", np.array(BYTE, dtype=np.int64))
            parts.append(self._byte_product(synapses, low, BYTE - 1, signed=False))
            rest = (rest - low) / BYTE
        total = self._byte_product(synapses, rest + SIGN_OFFSET, BYTE // 2, signed=True)
        for part in reversed(parts):
            total = total * BYTE + part
        return total * WEIGHT_STEP

    def _byte_product(self, synapses: Synapses, byte: Value, largest: int, signed: bool) -> Value:
        halves = synapses.weight // WEIGHT_STEP
        check_limit(
            f"The largest sum into a neuron of layer '{self.layer.name}'",
            largest * int(np.abs(halves).reshape(len(halves), -1).sum(axis=1).max()),
            2**31 - 1,
            "ONNX sums in 32 bits: use fewer inputs, or float arithmetic.",
        )
        # Unsigned on both sides, because x86 saturates pairs of unsigned-by-signed products.
        weight = (halves + SIGN_OFFSET).astype(np.uint8)
        zeros = (np.array(SIGN_OFFSET if signed else 0, dtype=np.uint8), SIGN_OFFSET)
        byte = byte.cast(np.uint8)
        if synapses.is_conv:
            fields = _conv_fields(synapses)
            product = byte.apply("ConvInteger", weight, *zeros, dtype=np.int32, **fields)
        else:
            product = byte.apply("MatMulInteger", weight.T, *zeros, dtype=np.int32)
        return product.cast(np.int64)

    def _neurons(self, drive: Value, current: Value, voltage: Value) -> tuple[Value, Value, Value]:
        layer = self.layer
        current = current * layer.current_keep / DECAY_ONE + drive * (1 << INPUT_SHIFT)
        wraps = (current > STATE_LIMIT).cast(np.int64) - (current < 1 - STATE_LIMIT).cast(np.int64)
        current = current - wraps * (2 * STATE_LIMIT)
        voltage = _plus(voltage * layer.voltage_keep / DECAY_ONE + current, layer.bias)
        voltage = voltage.clip(1 - STATE_LIMIT, STATE_LIMIT - 1)
        fired = voltage > layer.threshold << INPUT_SHIFT
        return current, voltage.replaced(fired, 0), fired


def _pooled(synapses: Synapses, inputs: Value) -> Value:
    """The input after sum pooling, in the shape that the weights take."""
    if synapses.pool != (1, 1):
        (channels, rows, columns), (pool_y, pool_x) = synapses.pooled_shape, synapses.pool
        bounds = np.array([[0, 0], [rows * pool_y, columns * pool_x], [2, 3]], dtype=np.int64)
        whole_windows = inputs.reshape(0, *synapses.input_shape).apply("Slice", *bounds)
        inputs = whole_windows.reshape(0, channels, rows, pool_y, columns, pool_x).sum(3, 5)
    shape = synapses.pooled_shape
    return inputs.reshape(0, *(shape if synapses.is_conv else [math.prod(shape)]))


def _conv_fields(synapses: Synapses) -> dict[str, Any]:
    return {
        "kernel_shape": synapses.weight.shape[2:],
        "strides": synapses.stride,
        "pads": synapses.padding * 2,
    }


def _plus(values: Value, bias: np.ndarray | None) -> Value:
    return values if bias is None else values + bias
