"""A second ProcessModel for ``NetworkProcess``: every layer in one process, sums done by BLAS.

It lies outside ``processes`` so that Lava's compiler never picks it unasked.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.resources import CPU
from lava.magma.core.run_configs import Loihi2SimCfg
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol
from numpy.lib.stride_tricks import sliding_window_view

from exporters.lava.layout import without_pooling
from exporters.lava.processes.network import NetworkProcess, reset_step
from hardware_models.loihi.network import (
    DECAY_ONE,
    GRADED_LIMIT,
    INPUT_SHIFT,
    STATE_LIMIT,
    LoihiLayer,
    LoihiNetwork,
)
from hardware_models.synapses import Synapses

FLOAT32_EXACT = 2**24


def run_config(fast: bool = False) -> Loihi2SimCfg:
    """Lava's bit-accurate simulator, with the stock graph or with the fast model."""
    models = {NetworkProcess: FastModel} if fast else {}
    return Loihi2SimCfg(select_tag="fixed_pt", exception_proc_model_map=models)


@implements(proc=NetworkProcess, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class FastModel(PyLoihiProcessModel):
    """Keeps the stock graph's pipeline, so that the two agree at every step of the runtime."""

    s_in: PyInPort = LavaPyType(PyInPort.VEC_DENSE, np.int32)
    s_out: PyOutPort = LavaPyType(PyOutPort.VEC_DENSE, np.int32)

    def __init__(self, proc_params: Any) -> None:
        super().__init__(proc_params)
        network: LoihiNetwork = proc_params["network"]
        self.n_steps, self.start_step = proc_params["n_steps"], proc_params["start_step"]
        self.graded_input = network.graded_input
        self.stages = [
            _Stage(layer, GRADED_LIMIT + 1 if index == 0 and network.graded_input else 1)
            for index, layer in enumerate(network.layers)
        ]

    def run_spk(self) -> None:
        last = self.stages[-1]
        probed = last.voltage
        for index, stage in enumerate(self.stages):
            elapsed = self.time_step - reset_step(self.start_step, index)
            stage.update(reset=elapsed % self.n_steps == 0)
        # Sending before receiving, as Lava's connections do, lets the Process sit in a loop.
        self.s_out.send(last.spikes if last.layer.spiking else probed)

        arriving = self.s_in.recv() if self.graded_input else self.s_in.recv() != 0
        for stage in self.stages:
            stage.drive = stage.synapses.drive(arriving)
            arriving = stage.spikes


class _Stage:
    """One layer's state; :class:`LoihiLayer` gives the equations."""

    def __init__(self, layer: LoihiLayer, largest_input: int) -> None:
        self.layer = layer
        self.synapses = _Connection(layer.synapses, largest_input)
        self.recurrent = layer.recurrent and _Connection(layer.recurrent, largest_input=1)
        self.rest = np.zeros(layer.shape, np.int32)
        self.drive = self.current = self.voltage = self.spikes = self.rest

    def update(self, reset: bool) -> None:
        layer, drive = self.layer, self.drive
        if reset:
            self.current = self.voltage = self.rest
        elif self.recurrent:
            drive = drive + self.recurrent.drive(self.spikes).reshape(layer.shape)

        current = _decay(self.current, layer.current_keep) + (drive << INPUT_SHIFT)
        above, below = current > STATE_LIMIT, current <= -STATE_LIMIT
        current[above] -= 2 * STATE_LIMIT
        current[below] += 2 * STATE_LIMIT
        voltage = _decay(self.voltage, layer.voltage_keep) + current
        if layer.bias is not None:
            voltage += layer.bias
        voltage.clip(1 - STATE_LIMIT, STATE_LIMIT - 1, out=voltage)
        self.spikes = voltage > layer.threshold << INPUT_SHIFT
        self.current, self.voltage = current, voltage * ~self.spikes


def _decay(state: np.ndarray, keep: int) -> np.ndarray:
    """The product is exact in float64, and the cast rounds towards zero."""
    return (state * (keep / DECAY_ONE)).astype(np.int32)


class _Connection:
    """Pooling, then one matrix product in the narrowest float type that holds every sum exactly."""

    def __init__(self, synapses: Synapses, largest_input: int) -> None:
        self.synapses = synapses
        rows = synapses.weight.reshape(len(synapses.weight), -1)
        largest_sum = int(np.abs(rows).sum(axis=1).max()) * math.prod(synapses.pool) * largest_input
        self.matrix = rows.astype(np.float32 if largest_sum <= FLOAT32_EXACT else np.float64)
        # Of the stock connections, Conv alone wraps its sums to 24 bits.
        self.wraps = (
            synapses.is_conv
            and largest_sum >= STATE_LIMIT
            and without_pooling(synapses) is not None
        )
        if synapses.is_conv:
            (channels, height, width), (top, left) = synapses.pooled_shape, synapses.padding
            padded = np.zeros((channels, height + 2 * top, width + 2 * left), self.matrix.dtype)
            windows = sliding_window_view(padded, (channels, *synapses.weight.shape[2:]))[0]
            strided = windows[:: synapses.stride[0], :: synapses.stride[1]]
            self.image = padded[:, top : top + height, left : left + width]
            self.patches = strided.transpose(2, 3, 4, 0, 1)  # a view that follows the image

    def drive(self, inputs: np.ndarray) -> np.ndarray:
        pooled = self._pool(inputs.reshape(self.synapses.input_shape).astype(self.matrix.dtype))
        if self.synapses.is_conv:
            self.image[:] = pooled
            sums = self.matrix @ self.patches.reshape(self.matrix.shape[1], -1)
        else:
            sums = self.matrix @ pooled.ravel()
        if self.wraps:
            sums = (sums.astype(np.int64) + STATE_LIMIT) % (2 * STATE_LIMIT) - STATE_LIMIT
        return sums.astype(np.int32).reshape(self.synapses.output_shape)

    def _pool(self, image: np.ndarray) -> np.ndarray:
        if self.synapses.pool == (1, 1):
            return image
        (_, height, width), (rows, columns) = self.synapses.pooled_shape, self.synapses.pool
        image = np.add.reduce([image[:, y : height * rows : rows] for y in range(rows)])
        return np.add.reduce([image[:, :, x : width * columns : columns] for x in range(columns)])
