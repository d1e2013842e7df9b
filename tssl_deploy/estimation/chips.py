"""Hands a config, a model or a bundle to the cost model of its chip."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from exporters.deployment import Deployment
from exporters.nir.deployed import graph_deployment
from hardware_models.arithmetics import DEFAULT_ARITHMETIC, FLOAT, get_arithmetic, get_formats
from hardware_models.chips import load_chip
from hardware_models.costs.chip import Chip
from hardware_models.costs.estimate import Estimate
from hardware_models.costs.placement import Placement
from hardware_models.errors import TsslError, check_type
from hardware_models.fixed_point.rounding import check_quantizable
from hardware_models.network import Network
from hardware_models.quantized import Scheme
from tssl_deploy.bundle import Bundle
from tssl_deploy.config import Config
from tssl_deploy.config.building import build_model, target_arithmetic
from tssl_deploy.data import Split
from tssl_deploy.designs import get_design
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.progress import counting

ChipChoice = str | Path | Chip | None


def estimate(
    source: Bundle | Model, split: Any, chip: ChipChoice = None, *, place_for: str = "cores"
) -> Estimate:
    """Estimate the cores, energy and latency on a chip, from the events of a bit-exact run.

    Args:
        source: A bundle, whose deployed graph is run, or a model, which is quantized first.
        split: The samples to run. They need no labels.
        chip: ``loihi1``, ``loihi2``, ``truenorth`` or a chip file. By default ``truenorth`` for a
            network that was trained for it, and else ``loihi2``.
        place_for: ``cores`` takes the fewest, and ``latency`` spreads out for a shorter step.
    """
    model = source.model if isinstance(source, Bundle) else source
    check_type(model, Model, "open_bundle(folder) or load_model(path)")
    split = model.input.split_of(split)
    first = split.subset(slice(1)).read()
    chosen = chip_for(source, chip).placed_for(place_for)
    if isinstance(source, Bundle):
        deployment = graph_deployment(source.graph)
    elif isinstance(model.network, GraphModule):
        deployment = model.quantize_for(chosen.family).deployment()
    else:
        deployment = model.deployment()
    inputs = _chip_inputs(deployment, split, model.batch_size)
    n_steps = deployment.interface.steps_of(first)
    return get_arithmetic(chosen.family).estimate(deployment.quantized, inputs, n_steps, chosen)


def fit(
    source: Bundle | Model | Config, chip: ChipChoice = None, *, place_for: str = "cores"
) -> Placement:
    """Place a network on a chip. It needs no data, and a config needs no training.

    Raises:
        TsslError: If it does not fit. The message names the layer and the limit.
    """
    if isinstance(source, Config):
        return _fit_config(source, chip, place_for)
    model = source.model if isinstance(source, Bundle) else source
    chosen = chip_for(model, chip).placed_for(place_for)
    if model.arithmetic != chosen.family:
        if isinstance(model.network, GraphModule) and model.network.scheme is not None:
            weight_bits = model.network.scheme.weight_bits  # it was trained at this width
        else:
            weight_bits = get_formats(chosen.family).weight_bits
        return _fit_float(model, chosen, weight_bits)
    if isinstance(source, Bundle):
        deployment = graph_deployment(source.graph)
    else:
        deployment = model.deployment()
    return _place(deployment.network, deployment.quantized.scheme, chosen, model.interface.n_steps)


def chip_for(source: Bundle | Model, chip: ChipChoice) -> Chip:
    """The chosen chip or the model's default, if the model can be had in that chip's arithmetic."""
    model = source.model if isinstance(source, Bundle) else source
    if isinstance(source, Bundle) and model.arithmetic == FLOAT:
        raise TsslError(
            f"{source.folder} is in floats, which no chip computes. Export it without --float."
        )
    own = get_arithmetic(model.preferred_arithmetic)
    chosen = _load(chip, own.name)
    if chosen.family == own.name:
        return chosen
    design = get_design(chosen.family)
    if design and isinstance(model.network, GraphModule):
        raise TsslError(
            f"The network cannot run on {chosen.name}. {design.refusal(model.float_network())} "
            f"Train it with --target {chosen.family}, or leave out --chip."
        )
    if isinstance(source, Bundle) or not isinstance(model.network, GraphModule):
        remedy = f" Choose --chip {own.default_chip}." if own.default_chip else ""
        raise TsslError(
            f"The network is in {own.title}'s arithmetic, which {chosen.name} does not compute."
            + remedy
        )
    return chosen


def _load(chip: ChipChoice, arithmetic: str) -> Chip:
    chosen = chip or get_arithmetic(arithmetic).default_chip
    if not chosen:
        raise get_arithmetic(arithmetic).without_costs()
    return load_chip(chosen)


def _fit_config(config: Config, chip: ChipChoice, place_for: str) -> Placement:
    chosen = _load(chip, target_arithmetic(config) or DEFAULT_ARITHMETIC).placed_for(place_for)
    if design := get_design(chosen.family):
        untrained = design.untrained(design.adapt_config(config))
        return get_arithmetic(chosen.family).place(untrained.network, untrained.scheme, chosen)
    return _fit_float(build_model(config), chosen, config.network.weight_bits)


def _fit_float(model: Model, chip: Chip, weight_bits: int) -> Placement:
    """Place a network that is not quantized. Placement ignores the scales, so any will do."""
    network = model.network.outline()
    check_quantizable(network, get_formats(chip.family))
    scales = {population.name: 1.0 for population in network.populations}
    input_scale = None if model.takes_spikes else 1.0
    scheme = Scheme(chip.family, scales, input_scale, weight_bits)
    return _place(network, scheme, chip, model.interface.n_steps)


def _place(network: Network, scheme: Scheme, chip: Chip, n_steps: int) -> Placement:
    arithmetic = get_arithmetic(chip.family)
    placement = arithmetic.place(network, scheme, chip)
    return replace(placement, obstacles=arithmetic.obstacles(network, scheme, n_steps))


def _chip_inputs(deployment: Deployment, split: Split, batch_size: int) -> Iterator[np.ndarray]:
    with counting("Counting events", len(split)) as advance:
        for samples in split.batches(batch_size):
            yield deployment.encode(samples)
            advance(len(samples))
