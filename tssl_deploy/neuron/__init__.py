"""The LIF neuron and the TSSL-BP learning rule."""

from tssl_deploy.neuron.dynamics import Dynamics, Neuron
from tssl_deploy.neuron.function import fire, psc, run_neurons

__all__ = ["Dynamics", "Neuron", "fire", "psc", "run_neurons"]
