"""Runs whole samples through a float network in NumPy."""

from __future__ import annotations

import numpy as np

from hardware_models.network import Network
from hardware_models.numpy_stream import NumpyStream


class FloatSimulator:
    """A :class:`Simulator` in float32."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def run(self, inputs: np.ndarray, n_steps: int, *, all_layers: bool) -> dict[str, np.ndarray]:
        steps = np.broadcast_to(inputs, (n_steps, *inputs.shape[1:]))
        outputs = NumpyStream(self.network).feed(steps)
        last = self.network.output.name
        return outputs if all_layers else {last: outputs[last]}
