"""The networks that the TrueNorth compiler takes, and what it needs to know beside them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.network import Network, Population, Projection
from hardware_models.neurons import Neurons, Parameter
from hardware_models.quantized import Quantized, Scheme
from hardware_models.truenorth.profile import Profile

NAME = "truenorth"
EXACT_FLOAT32 = 2**24  # float32 holds every integer up to here
_OWN_FEATURES = ("thresholds by neuron", "reset by subtraction")


def integrate_and_fire(threshold: Parameter, leak: Parameter, *, subtract: bool) -> Neurons:
    """TrueNorth's neuron has no current and no decay. Its additive leak is the bias."""
    reset_by = threshold if subtract else None
    return Neurons(
        current_keep=0, voltage_keep=1, threshold=threshold, bias=leak, reset_by=reset_by
    )


@dataclass(frozen=True, eq=False)
class Program:
    """A chain of :func:`integrate_and_fire` populations in integers, and how to compile it.

    Attributes:
        network: A neuron has one positive and one negative weight, besides 0.
        groups: For each population: channels whose numbers are equal modulo this share their
            sources. That only guides the packing into cores.
        sample: Where one input spikes, as flat indices into ``(steps, inputs)``. It is for
            simulators that want packets.
    """

    network: Network
    groups: Mapping[str, int]
    profile: Profile
    n_steps: int
    sample: Sequence[int] = ()

    def __post_init__(self) -> None:
        check_chain(self.network)
        for population in self.network.populations:
            _check_neurons(population)
            if not 1 <= self.groups[population.name] <= population.shape[0]:
                raise population.refusal("it has more groups than channels. Export it again.")

    def sample_spikes(self) -> np.ndarray:
        spikes = np.zeros((self.n_steps, math.prod(self.network.input_shape)), bool)
        spikes.flat[[spike for spike in self.sample if 0 <= spike < spikes.size]] = True
        return spikes

    def to_quantized(self) -> Quantized:
        """The network was trained in these integers, so every scale is 1."""
        layout = {
            "groups": dict(self.groups),
            "profile": asdict(self.profile),
            "n_steps": self.n_steps,
            "sample": list(self.sample),
        }
        scales = {population.name: 1.0 for population in self.network.populations}
        bits = self.profile.weight_bits
        return Quantized(self.network, Scheme(NAME, scales, weight_bits=bits, layout=layout))

    @classmethod
    def of(cls, network: Network, scheme: Scheme) -> Program:
        try:
            layout = scheme.layout
            groups = {each.name: int(layout["groups"][each.name]) for each in network.populations}
            sample = [int(spike) for spike in layout["sample"]]
            return cls(
                network, groups, Profile(**layout["profile"]), int(layout["n_steps"]), sample
            )
        except (LookupError, TypeError, ValueError) as error:
            raise TsslError(
                f"The layout for TrueNorth is damaged ({error!r}). Export the model again."
            ) from error


def check_chain(network: Network) -> None:
    if projection := network.beyond_a_chain():
        raise network[projection.target].refusal(
            f"the projection {projection} is a loop, a skip or a delay, and the TrueNorth target "
            "compiles plain chains only. Remove it, or use --target lava."
        )


def in_whole_numbers(network: Network) -> Network:
    """A network that was read as floats, as int32. A value that is no whole number is refused."""

    def whole(name: str, what: str, values: Parameter) -> np.ndarray:
        if np.any(values != np.rint(values)) or np.abs(values).max() > EXACT_FLOAT32:
            raise network[name].refusal(
                f"its {what} are not the chip's integers. Export the model again."
            )
        return np.asarray(values).astype(np.int32)

    def neurons(population: Population) -> Population:
        _check_neurons(population)
        name, found = population.name, population.neurons
        threshold = whole(name, "thresholds", found.threshold)
        leak = whole(name, "biases", found.bias)
        subtract = found.reset_by is not None
        return replace(population, neurons=integrate_and_fire(threshold, leak, subtract=subtract))

    def weights(projection: Projection) -> Projection:
        weight = whole(projection.target, "weights", projection.synapses.weight)
        return replace(projection, synapses=projection.synapses.with_weight(weight))

    populations = tuple(map(neurons, network.populations))
    return Network(network.input_shape, populations, tuple(map(weights, network.projections)))


def _check_neurons(population: Population) -> None:
    neurons = population.neurons
    foreign = [feature for feature in neurons.features() if feature not in _OWN_FEATURES]
    if np.any(neurons.current_keep) or np.any(neurons.voltage_keep != 1):
        foreign.append("a decay")
    if neurons.reset_by is not None and np.any(neurons.reset_by != neurons.threshold):
        foreign.append("a reset by another amount than the threshold")
    if not neurons.spiking:
        foreign.append("no threshold")
    if foreign:
        raise population.refusal(
            f"it has {foreign[0]}, and TrueNorth takes plain IF neurons. Export the model again."
        )
