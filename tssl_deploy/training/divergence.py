"""What to tell a user whose gradient is no longer finite."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from tssl_deploy.config import Settings
from tssl_deploy.nn.base import GraphModule, SpikingModule
from tssl_deploy.nn.spiking_network import SpikingNetwork
from tssl_deploy.training.step import Failure


def explain_failure(
    failure: Failure, place: str, network: SpikingModule, settings: Settings
) -> str:
    """The message. Gradients flow backwards, so it blames the last layer that has failed."""
    layers = _layers_of(failure, network)
    others = f" and in {len(layers) - 1} before it" if len(layers) > 1 else ""
    remedies = []
    if settings.rule != "surrogate":
        if isinstance(network, GraphModule) and "bounded" not in network.rules(network.n_steps):
            remedies.append("pass --rule bounded")
        else:
            remedies.append("pass --rule surrogate")
    if network.n_steps > 100:
        remedies.append("train on shorter windows with 'augment: {time_crop: 100}'")
    if settings.precision != "float32":
        remedies.append("write 'precision: float32'")
    remedies.append("lower 'lr' and 'weight_scale'")
    return (
        f"The gradient became {'NaN' if failure.has_nan else 'infinite'} in layer '{layers[-1]}'"
        f"{others}, at {place}. It did not reach the weights, and any finished epoch is kept. "
        f"To keep it finite, {', or '.join(remedies)}."
    )


def _layers_of(failure: Failure, network: SpikingModule) -> list[str]:
    """The names of the layers whose gradient failed, in the network's order."""
    failed = set(map(id, failure.parameters))
    return list(dict.fromkeys(name for name, tensor in _by_layer(network) if id(tensor) in failed))


def _by_layer(network: SpikingModule) -> Iterator[tuple[str, Tensor | None]]:
    """Each parameter with the name of its layer. A chip's own design gives the parameter's name."""
    if isinstance(network, SpikingNetwork):
        skips = list(zip(network.skips, network.skip_weights, strict=True))
        for name, layer in network.spiking_layers():
            yield from ((name, each) for each in layer.parameters())
            yield from ((name, weight) for (_, target), weight in skips if target == name)
    elif isinstance(network, GraphModule):
        parameters = network.graph_parameters()
        for name, learning in parameters.learning.items():
            yield name, learning.bias
            yield from ((name, parameters.weights[x].tensor) for x in parameters.network.into(name))
    else:
        yield from network.named_parameters()
