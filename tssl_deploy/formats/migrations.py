"""Brings what version 1 of the model and resume files held into today's form.

Version 1 knew only chains of layers, each of which might feed itself, and only Loihi's integers.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from hardware_models.network import INPUT, Network, Population, Projection, Source
from hardware_models.neurons import Neurons
from hardware_models.quantized import Quantized, Scheme
from hardware_models.synapses import Synapses
from tssl_deploy.nn.imported_network import ImportedNetwork
from tssl_deploy.nn.plain_data import GEOMETRY

V1_ARITHMETIC = "loihi"
V1_WEIGHT_STEP, V1_THRESHOLD_UNIT = 2, 64


def upgrade_model(content: dict[str, Any]) -> dict[str, Any]:
    """Upgrade all but the integers, which need the float network: see :func:`v1_integers`."""
    is_imported = content["kind"] == "imported"
    # Only a checkpoint from the code of TSSL-BP's authors had a config and no training record.
    is_authors = content["config"] is not None and not content["training"]
    upgraded = content | {"origin": "imported" if is_imported or is_authors else "trained"}
    if is_imported:
        module = ImportedNetwork(_imported_network(content), content["architecture"]["n_steps"])
        return upgraded | {"architecture": module.architecture(), "weights": module.state_dict()}
    return upgraded | {"architecture": upgrade_architecture(content["architecture"])}


def upgrade_architecture(architecture: dict[str, Any]) -> dict[str, Any]:
    """Turn the ``grids`` of a network that was trained for the chip into one :class:`Scheme`.

    Version 1 kept a grid, with the scale and the weights' bits, for each spiking layer.
    """
    if "grids" not in architecture:
        return architecture
    rest = {key: value for key, value in architecture.items() if key != "grids"}
    grids = architecture["grids"]
    if not grids:
        return rest | {"scheme": None}
    names = [name for name, layer in architecture["layers"].items() if "neuron" in layer]
    scales = {name: grid["scale"] for name, grid in zip(names, grids, strict=True)}
    scheme = Scheme(V1_ARITHMETIC, scales, grids[0]["input_scale"], grids[0]["weight_bits"])
    return rest | {"scheme": asdict(scheme)}


def v1_integers(
    layers: list[dict[str, Any]], network: Network, input_scale: float | None
) -> Quantized:
    """The stored integers, in the float network's geometry."""
    stored = {each.name: layer for each, layer in zip(network.populations, layers, strict=True)}

    def population(exact: Population) -> Population:
        layer = stored[exact.name]
        neurons = Neurons(
            layer["current_keep"],
            layer["voltage_keep"],
            layer["threshold"] * V1_THRESHOLD_UNIT,
            bias=0 if layer["bias"] is None else layer["bias"].numpy().reshape(exact.shape),
            spiking=layer["spiking"],
        )
        return replace(exact, neurons=neurons)

    def projection(exact: Projection) -> Projection:
        half = stored[exact.target]["half_recurrent_weight" if exact.delay_steps else "half_weight"]
        weight = half.int().numpy().reshape(exact.synapses.weight.shape) * V1_WEIGHT_STEP
        return replace(exact, synapses=exact.synapses.with_weight(weight))

    scheme = Scheme(
        V1_ARITHMETIC,
        {name: layer["scale"] for name, layer in stored.items()},
        input_scale,
        layers[0]["weight_bits"],
        steady_state_bias=any(np.any(each.neurons.current_bias) for each in network.populations),
    )
    populations = tuple(map(population, network.populations))
    projections = tuple(map(projection, network.projections))
    return Quantized(Network(network.input_shape, populations, projections), scheme)


def _imported_network(content: dict[str, Any]) -> Network:
    def array(index: int, key: str) -> np.ndarray:
        return content["weights"].get(f"layers.{index}.{key}", torch.zeros(())).numpy()

    def synapses(index: int, layer: dict[str, Any], key: str) -> Synapses:
        geometry: dict[str, Any] = {field: tuple(layer[key][field]) for field in GEOMETRY}
        return Synapses(array(index, f"{key}.weight"), **geometry)

    populations, projections = [], []
    source: Source = INPUT
    for index, layer in enumerate(content["architecture"]["layers"]):
        name, threshold = layer["name"], layer["threshold"]
        forward = synapses(index, layer, "synapses")
        neurons = Neurons(
            layer["current_keep"],
            layer["voltage_keep"],
            np.inf if threshold is None else threshold,
            bias=array(index, "bias"),
            current_bias=array(index, "current_bias"),
            spiking=threshold is not None,
        )
        populations.append(Population(name, forward.output_shape, neurons))
        projections.append(Projection(source, name, forward))
        if layer["recurrent"]:
            projections.append(Projection(name, name, synapses(index, layer, "recurrent"), 1))
        source = name
    return Network(projections[0].synapses.input_shape, tuple(populations), tuple(projections))
