"""From traced layers to a network, with the stages of each path fused into synapses."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from exporters.nir.delayed_bias import bias_clock
from exporters.nir.fusion import Gain, Pool, fuse, synapses_of
from hardware_models.network import INPUT, Network, Population, Projection
from hardware_models.synapses import Shape, Synapses
from tssl_deploy.sources.modules.signals import Layer, Path, Selection


def assemble(output: Layer, order: list[Layer], sample_shape: Shape) -> Network:
    """The network of all that ``output`` depends on. ``order`` is that of the module's calls."""
    layers = _in_order(output, order)
    names = _names(layers)
    shapes: dict[Layer | None, Shape] = {INPUT: _image(INPUT, layers) or sample_shape}
    shapes |= {layer: _shape(layer, layers) for layer in layers}
    while True:  # one dense projection makes a layer flat, and so all others into and out of it
        into: dict[Layer, list[Synapses]] = {}
        misfits = []
        for layer in layers:
            into[layer] = [_synapses(layer, path, shapes) for path in layer.drive.paths]
            if any(synapses.output_shape != shapes[layer] for synapses in into[layer]):
                misfits.append(layer)
        if not misfits:
            break
        shapes |= {layer: (math.prod(layer.shape),) for layer in misfits}
    populations: list[Population] = []
    projections: list[Projection] = []
    for layer in layers:
        population = _population(layer, names[layer], shapes[layer])
        incoming = [
            Projection(names.get(path.source), names[layer], synapses, path.delay_steps)
            for path, synapses in zip(layer.drive.paths, into[layer], strict=True)
        ]
        if layer.late_biases:
            taken = [*names.values(), *(each.name for each in populations)]
            clock, added = bias_clock(population, incoming, layer.late_biases, taken)
            populations.append(clock)
            incoming += added
        populations.append(population)
        projections += incoming
    return Network(shapes[INPUT], tuple(populations), tuple(projections))


def _in_order(output: Layer, order: list[Layer]) -> list[Layer]:
    """Max pooling comes just ahead of the first layer that uses it, and the output last."""
    needed = output.output.layers()
    layers: list[Layer] = []

    def add(layer: Layer) -> None:
        for path in layer.drive.paths:
            if path.source and path.source not in (*order, *layers):
                add(path.source)
        layers.append(layer)

    for layer in order:
        if layer in needed and layer is not output:
            add(layer)
    if output not in layers:
        add(output)
    return [*(layer for layer in layers if layer is not output), output]


def _names(layers: list[Layer]) -> dict[Layer | None, str]:
    """A different name for each layer. The input has none."""
    names: dict[Layer | None, str] = {}
    for layer in layers:
        name = layer.name
        while name in names.values():
            name += "_"
        names[layer] = name
    return names


def _image(source: Layer | None, layers: list[Layer]) -> Shape | None:
    """The source as the first convolution or pooling sees it. The module may have reshaped it."""
    outgoing = [path for layer in layers for path in layer.drive.paths if path.source is source]
    for path in outgoing:
        stage = next((stage for stage in path.stages if not isinstance(stage, Gain)), None)
        stage = stage.synapses() if isinstance(stage, Selection) else stage
        if isinstance(stage, Pool | Synapses) and synapses_of(stage).is_conv:
            return synapses_of(stage).input_shape
    return None


def _shape(layer: Layer, layers: list[Layer]) -> Shape:
    """An image if it can be one, with a signal as an image of one row, and otherwise flat."""
    shape = (layer.shape[0], 1, layer.shape[1]) if len(layer.shape) == 2 else layer.shape
    image = shape if len(shape) == 3 else _image(layer, layers)
    # A late bias comes through a convolution only if it is the same all over a channel.
    if image and all(Gain(x).by_channel(image[0]) is not None for x in layer.late_biases.values()):
        return image
    return (math.prod(shape),)


def _synapses(layer: Layer, path: Path, shapes: dict[Layer | None, Shape]) -> Synapses:
    stages = [x.synapses() if isinstance(x, Selection) else x for x in path.stages]
    end = Gain(np.ones(math.prod(layer.shape)))
    return fuse(layer.name, [*stages, end], shapes[path.source], flat=len(shapes[layer]) == 1)


def _population(layer: Layer, name: str, shape: Shape) -> Population:
    values = {key: layer.by_neuron(value) for key, value in layer.neurons.parameters().items()}
    # Without a synaptic current the two biases are the same thing.
    place = "current_bias" if values["current_keep"].any() else "bias"
    values[place] = values[place] + layer.drive.bias
    for key in ("bias", "current_bias"):
        values[key] = values[key].astype(np.float32)
    for key in ("refractory_steps", "max_spikes"):
        values[key] = values[key].astype(np.int64)
    shaped: dict[str, Any] = {key: value.reshape(shape) for key, value in values.items()}
    return Population(name, shape, replace(layer.neurons, **shaped))
