"""The programmable neuron, for populations that Lava's stock ``LIFReset`` cannot run exactly.

Loihi 2 would run it as microcode. The public Lava has no compiler for that, so it has a model for
the CPU only, which leaves the decays, the wrapping and the saturation to Lava's own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.ports import PyOutPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import InPort, OutPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.process.variable import Var
from lava.magma.core.resources import CPU
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol
from lava.proc.lif.models import AbstractPyLifModelFixed

from hardware_models.neurons import Neurons
from hardware_models.synapses import Shape


class ProgrammableLIF(AbstractProcess):
    """Any :class:`Neurons`. It has the ports and arguments of ``LIFReset``, each by neuron.

    A readout sends the voltage that it had at the end of the step before, as a ``VoltageProbe``
    would. That saves a process, and a second round of waiting for all the others at every step.
    """

    def __init__(
        self, shape: Shape, neurons: Neurons, reset_interval: int, reset_offset: int, **stock: Any
    ) -> None:
        super().__init__(neurons=neurons, reset_interval=reset_interval, reset_offset=reset_offset)
        self.a_in = InPort(shape=shape)
        self.s_out = OutPort(shape=shape)
        self.u = Var(shape=shape, init=0)
        self.v = Var(shape=shape, init=0)
        self.du = Var(shape=shape, init=np.full(shape, stock["du"]))
        self.dv = Var(shape=shape, init=np.full(shape, stock["dv"]))
        self.vth = Var(shape=shape, init=np.full(shape, stock["vth"]))
        self.bias_mant = Var(shape=shape, init=np.full(shape, stock["bias_mant"]))
        self.bias_exp = Var(shape=shape, init=np.full(shape, stock["bias_exp"]))


@implements(proc=ProgrammableLIF, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class ProgrammableLIFModel(AbstractPyLifModelFixed):
    s_out: PyOutPort = LavaPyType(PyOutPort.VEC_DENSE, np.int32, precision=24)
    du: np.ndarray = LavaPyType(np.ndarray, np.int32, precision=12)
    dv: np.ndarray = LavaPyType(np.ndarray, np.int32, precision=12)
    vth: np.ndarray = LavaPyType(np.ndarray, np.int32, precision=17)

    def __init__(self, proc_params: Any) -> None:
        super().__init__(proc_params)
        self.neurons: Neurons = proc_params["neurons"]
        self.resting_steps: Any = 0
        # Lava would shift the drive itself, which leaves no way to add a finer bias to it.
        self.drive_shift: int = self.act_shift  # type: ignore[has-type]
        self.act_shift = 0

    def run_spk(self) -> None:
        neurons, drive = self.neurons, self.a_in.recv().astype(np.int32)
        last_voltage = self.v.copy()
        elapsed = self.time_step - self.proc_params["reset_offset"]
        if elapsed % self.proc_params["reset_interval"] == 0:
            self.u[:] = self.v[:] = self.resting_steps = 0
        before, resting = self.v.copy(), np.greater(self.resting_steps, 0)
        self.scale_bias()
        self.subthr_dynamics((drive << self.drive_shift) + neurons.current_bias)
        self.v[:] = np.where(resting, before, self.v)
        spikes = np.where(resting, 0, self.spiking_activation())
        self.reset_voltage(spikes)
        waiting = np.maximum(self.resting_steps - 1, 0)
        self.resting_steps = np.where(spikes, neurons.refractory_steps, waiting)
        self.s_out.send(spikes if neurons.spiking else last_voltage)

    def spiking_activation(self) -> np.ndarray:
        """Counts of spikes, which leave as graded ones where there can be several."""
        excess = self.v - (self.vth << self.vth_shift)
        spacing = np.maximum(self.neurons.spike_spacing, 1)
        spacings = (excess + spacing - 1) // spacing  # rounded up
        return spacings.clip(0, self.neurons.max_spikes)

    def reset_voltage(self, spike_vector: np.ndarray) -> None:
        neurons = self.neurons
        if neurons.reset_by is None:
            self.v[:] = np.where(spike_vector, neurons.reset_to, self.v)
        else:
            self.v[:] = self.v - spike_vector * neurons.reset_by
        if neurons.floor is not None:
            self.v[:] = np.maximum(self.v, neurons.floor)
