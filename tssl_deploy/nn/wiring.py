"""The graph that a stack of layers stands for, from their shapes alone."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from hardware_models.errors import TsslError
from hardware_models.network import INPUT, Network, Population, Projection, Source, source_label
from hardware_models.neurons import Neurons
from hardware_models.synapses import Pair, Shape, Synapses
from tssl_deploy.nn.plain_data import placeholder


class Link(NamedTuple):
    """A layer with neurons, described without the values of its tensors so that it can be hashed.

    Attributes:
        pool: Of the pooling layers just ahead of it.
        skip_from: The earlier layers that it hears beside the one before it.
    """

    name: str
    neurons: Neurons
    weight_shape: Shape
    pool: Pair
    stride: Pair
    padding: Pair
    skip_from: tuple[Source, ...]
    is_recurrent: bool


@lru_cache(maxsize=64)
def wire(input_shape: Shape, links: tuple[Link, ...]) -> Network:
    """The network of these layers, with placeholders for weights.

    A layer's projections are, in order: the one from the layer before, its skips, and its loop.
    """
    populations, projections = [], []
    shapes: dict[Source, Shape] = {INPUT: input_shape}
    before: Source = INPUT
    for link in links:
        name, weight = link.name, placeholder(link.weight_shape)
        try:
            synapses = Synapses(weight, shapes[before], link.pool, link.stride, link.padding)
            projections.append(Projection(before, name, synapses))
            shape = synapses.output_shape
            for source in link.skip_from:
                projections.append(Projection(source, name, _skip(source, shapes, shape)))
        except TsslError as error:
            raise TsslError(f"Layer '{name}': {error}") from error
        if link.is_recurrent:
            loop = Synapses(placeholder((*shape, *shape)), shape)
            projections.append(Projection(name, name, loop, delay_steps=1))
        populations.append(Population(name, shape, link.neurons))
        shapes[name] = shape
        before = name
    return Network(input_shape, tuple(populations), tuple(projections))


def _skip(source: Source, earlier: dict[Source, Shape], shape: Shape) -> Synapses:
    """A matrix into a dense layer. Into a convolution, sum pooling and a 1 x 1 kernel."""
    if source not in earlier:
        choices = ", ".join(map(source_label, earlier))
        raise TsslError(
            f"it has a skip from {source_label(source)}, which is no earlier layer with neurons. "
            f"Choose from {choices}."
        )
    sent = earlier[source]
    if len(shape) == 1:
        return Synapses(placeholder((shape[0], math.prod(sent))), sent)
    pool = (max(sent[1] // shape[1], 1), max(sent[2] // shape[2], 1))
    synapses = Synapses(placeholder((shape[0], sent[0], 1, 1)), sent, pool)
    if synapses.output_shape != shape:
        raise TsslError(
            f"its maps are {shape[1]} x {shape[2]}, and those of its skip from "
            f"{source_label(source)} are {sent[1]} x {sent[2]}. Pad the convolutions between "
            "them, so that the second size is a multiple of the first."
        )
    return synapses
