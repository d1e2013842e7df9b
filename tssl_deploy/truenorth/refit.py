"""What becomes of an ordinary network's layers and weights on the way to TrueNorth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from hardware_models.network import Network
from hardware_models.synapses import Pair, Synapses
from hardware_models.truenorth.program import check_chain
from hardware_models.truenorth.settings import TrueNorthSettings
from tssl_deploy.truenorth.layer import LATENT_STEP, TernaryLayer
from tssl_deploy.truenorth.network import TrueNorthNetwork
from tssl_deploy.truenorth.wiring import Wiring, convolution, dense, max_fan_in, pooling

NO_POOL = (1, 1)
INHERITED_SIZE = 0.5 * LATENT_STEP  # root mean square
NOISE_SHARE = 0.5  # of the random start is kept, so that copies of a neuron grow apart


def wire(ordinary: Network, settings: TrueNorthSettings) -> dict[str, Wiring]:
    """A network's layers, by name, in groups that fit cores. The last becomes voting neurons.

    A core cannot pool without neurons. So pooling widens the kernel and the stride of the
    convolution before it, or, where there is none or it would not fit, is a layer of its own.
    """
    profile, shape = settings.profile, ordinary.input_shape
    wirings: dict[str, Wiring] = {}
    pool_is_absorbed = False  # by the convolution before it
    check_chain(ordinary)
    links = ordinary.projections
    for layer, link, following in zip(ordinary.populations, links, [*links[1:], None], strict=True):
        synapses = link.synapses
        if synapses.pool != NO_POOL and not pool_is_absorbed:
            name = _free_name(f"{layer.name}_pool", ordinary)
            wirings[name] = pooling(name, shape, synapses.pool, profile)
            shape = wirings[name].shape
        on_image = all(wiring.width == 1 for wiring in wirings.values())  # as after pooling
        if following is None:
            classes = math.prod(layer.shape)
            neurons = classes * settings.votes
            wiring = dense(shape, neurons, profile, patches=on_image, multiple_of=classes)
        elif synapses.is_conv:
            window = following.synapses.pool
            kernel, stride = _with_pooling(synapses, window)
            pool_is_absorbed = math.prod(kernel) <= max_fan_in(profile)
            if not pool_is_absorbed:
                kernel, stride = _with_pooling(synapses, NO_POOL)
            wiring = convolution(
                layer.name, shape, layer.shape[0], kernel, stride, synapses.padding, profile
            )
        else:
            wiring = dense(shape, layer.shape[0] * (settings.widen or 1), profile, patches=on_image)
        wirings[layer.name], shape = wiring, wiring.shape
    return wirings


@torch.no_grad()
def inherit_weights(network: TrueNorthNetwork, ordinary: Network, names: Sequence[str]) -> None:
    """Start each channel as a copy of an ordinary one, on the connections that it has kept.

    Args:
        names: What the ordinary layers are called in ``network``.
    """
    parents = dict(zip(names, ordinary.projections, strict=True))
    source_origins = np.arange(network.input_shape[0])
    for layer in network.stack:
        if layer.name not in parents:  # pooling
            layer.latent.fill_(LATENT_STEP)
            continue
        synapses, channels = parents[layer.name].synapses, np.arange(layer.wiring.channels)
        if layer is network.stack[-1]:
            origins = channels // network.votes
        else:
            origins = channels % len(synapses.weight)
        weight = _by_source_channel(synapses, layer.wiring)[origins][:, source_origins]
        _start_from(layer, weight if layer.wiring.kernel else weight.reshape(len(weight), -1))
        source_origins = origins


def _with_pooling(synapses: Synapses, window: Pair) -> tuple[Pair, Pair]:
    """The kernel and stride of one convolution that sees what the pooled outputs saw."""
    (rows, columns), (down, across) = synapses.weight.shape[2:], synapses.stride
    kernel = (rows + (window[0] - 1) * down, columns + (window[1] - 1) * across)
    return kernel, (down * window[0], across * window[1])


def _by_source_channel(synapses: Synapses, wiring: Wiring) -> np.ndarray:
    """Ordinary weights as ``(channels, source channels, ...)``, for the wiring's kernel."""
    weight = synapses.weight
    if wiring.kernel is None:
        if synapses.is_conv:  # a last convolution has become a dense layer
            unpooled = Synapses(
                weight, synapses.pooled_shape, NO_POOL, synapses.stride, synapses.padding
            )
            weight = unpooled.matrix().toarray()
        return weight.reshape(len(weight), synapses.pooled_shape[0], -1)
    rows, columns = weight.shape[2:]
    down, across = synapses.stride
    wide = np.zeros((*weight.shape[:2], *wiring.kernel), weight.dtype)
    for y in range(0, wiring.kernel[0] - rows + 1, down):
        for x in range(0, wiring.kernel[1] - columns + 1, across):
            wide[:, :, y : y + rows, x : x + columns] += weight
    return wide


def _start_from(layer: TernaryLayer, whole: np.ndarray) -> None:
    kept = torch.from_numpy(layer.wiring.select(whole)).float()
    size = kept.square().mean(2, keepdim=True).sqrt().clamp(min=torch.finfo().tiny)
    layer.latent.mul_(NOISE_SHARE).add_(kept / size, alpha=INHERITED_SIZE)
    layer.clamp_latent()


def _free_name(name: str, network: Network) -> str:
    while any(layer.name == name for layer in network.populations):
        name += "_"
    return name
