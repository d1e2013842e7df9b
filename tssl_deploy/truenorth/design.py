"""From an ordinary config or model to a network that fits TrueNorth's cores."""

from __future__ import annotations

import logging
import math
from typing import cast

import numpy as np
import torch

from exporters.interface import Encoder, Interface, Readout
from hardware_models.errors import TsslError
from hardware_models.network import Network
from hardware_models.quantized import Quantized
from hardware_models.synapses import Shape
from hardware_models.truenorth.compiler import compile_program, max_swing
from hardware_models.truenorth.profile import TRUENORTH, Profile
from hardware_models.truenorth.program import NAME, check_chain
from tssl_deploy.config import Config, with_settings
from tssl_deploy.config.building import build_model
from tssl_deploy.data import Split
from tssl_deploy.designs import Design
from tssl_deploy.model import Model
from tssl_deploy.nn.kernels.dynamics import Rule
from tssl_deploy.truenorth.layer import SYNAPSE_WEIGHT
from tssl_deploy.truenorth.network import TrueNorthNetwork
from tssl_deploy.truenorth.refit import inherit_weights, wire
from tssl_deploy.truenorth.wiring import max_fan_in

logger = logging.getLogger(__name__)

REFIT_EPOCHS = 3
REFIT_WIDEN = 3
FULL_VOTE_LOGIT = 16  # of a class whose every vote fires at every step
CHECKED_SAMPLES = 64


def adapt_config(config: Config) -> Config:
    """The config with a recipe that suits ternary weights and voting outputs.

    A config that names TrueNorth as its target keeps the keys that it sets. Any other was tuned
    for float weights and one output for each class, so its recipe is replaced.
    """
    settings = config.network
    recipe = {
        "loss": "softmax",
        "logit_scale": FULL_VOTE_LOGIT / settings.n_steps,
        "lr": 0.01,
        "schedule": "cosine",
        "reset": "subtract",
    }
    if settings.target == "truenorth":
        unset = {key: recipe[key] for key in recipe.keys() - settings.model_fields_set}
        return with_settings(config, **unset)
    section = config.section(NAME)
    widen = section.widen or REFIT_WIDEN
    recipe_text = ", ".join(f"{key}: {value}" for key, value in recipe.items())
    logger.info(
        "Refitting for TrueNorth with %s, widen: %d. To choose these yourself, write "
        "'target: truenorth' in the config.",
        recipe_text,
        widen,
    )
    sections = config.sections | {NAME: section.model_copy(update={"widen": widen})}
    config = config.model_copy(update={"sections": sections})
    if settings.fold_batch_norm:
        config = with_settings(config, fold_batch_norm=False, bias=True)
    return with_settings(config, **recipe, target="truenorth", weight_bits=8)


def build_network(
    config: Config, train: Split, init: Model | None
) -> tuple[TrueNorthNetwork, Interface]:
    """A network to train, starting from the weights of ``init``. Refuses what will not fit."""
    if config.network.loss == "current":
        raise TsslError(
            f"{config.place()}: the loss 'current' cannot train TrueNorth's votes. Use 'softmax'."
        )
    ordinary = build_model(config, train)
    described = ordinary.float_network()
    network = _untrained(config, described)
    if init is not None and isinstance(init.network, TrueNorthNetwork):
        _continue_from(init.network, network)
    elif init is not None:
        _check_same_layers(init.float_network(), described)
        inherit_weights(
            network, init.float_network(), [layer.name for layer in described.populations]
        )

    encoder = Encoder("rate" if train.kind == "image" else "raster", described.input_shape)
    samples = train.subset(slice(CHECKED_SAMPLES)).read()
    _check_input(samples, encoder, config)
    first = encoder.encode_integers(samples[:1], network.n_steps)
    network.sample.copy_(torch.from_numpy(first).flatten(1))
    cores = compile_program(network.program())
    for layer, placed in zip(network.stack, cores.layers, strict=True):
        logger.info(
            "%s: %s neurons in %d groups, %d inputs each, on about %d cores",
            layer.name,
            " x ".join(map(str, placed.shape)),
            layer.wiring.groups,
            layer.wiring.fan_in,
            len(placed.cores),
        )
    readout = Readout(votes=network.votes)
    return network, Interface(encoder, readout, network.n_steps, ordinary.interface.dt_seconds)


def untrained(config: Config) -> Quantized:
    """A config's network with random weights. Trained weights need about as many cores."""
    return _untrained(config, build_model(config).float_network()).quantized()


def refusal(network: Network) -> str:
    """Why an ordinary network cannot go to TrueNorth: the layer, the value and the limit."""
    check_chain(network)  # no refit helps with that
    for projection in network.projections:
        synapses = projection.synapses
        fan_in = synapses.weight[0].size * math.prod(synapses.pool)
        if fan_in > max_fan_in(TRUENORTH):
            return (
                f"Layer '{projection.target}' has {fan_in:,} inputs for each neuron. "
                f"A TrueNorth core has {TRUENORTH.axons} axons, enough for "
                f"{max_fan_in(TRUENORTH)} signed inputs."
            )
    for projection in network.projections:
        values = len(np.unique(projection.synapses.weight[0]))
        if values > TRUENORTH.axon_types:
            return (
                f"Layer '{projection.target}' has a neuron with {values:,} different weights. "
                f"A TrueNorth neuron holds {TRUENORTH.axon_types}, one for each type of axon."
            )
    return (
        f"Layer '{network.populations[0].name}' was trained in other arithmetic. "
        f"A TrueNorth neuron has {TRUENORTH.axon_types} integer weights, an additive leak "
        "and no synaptic current."
    )


def _untrained(config: Config, ordinary: Network) -> TrueNorthNetwork:
    settings, profile = config.network, config.section(NAME).profile
    wirings = wire(ordinary, config.section(NAME))
    for name, wiring in wirings.items():
        _check_steps(name, wiring.fan_in, settings.n_steps, len(wirings), profile)
    n_classes = ordinary.output.size
    rule = cast(Rule, settings.rule)
    return TrueNorthNetwork(wirings, n_classes, settings.n_steps, settings.reset, rule, profile)


def _check_steps(name: str, fan_in: int, n_steps: int, depth: int, profile: Profile) -> None:
    """Refuse now what the compiler might have to refuse after training."""
    per_step = fan_in * min(SYNAPSE_WEIGHT, profile.max_weight) + profile.max_leak
    most = max(max_swing(profile) // per_step - depth, 0)
    if n_steps > most:
        raise TsslError(
            f"Layer '{name}': in {n_steps:,} steps its potential could pass "
            f"{max_swing(profile):,}, the chip's limit. Set n_steps to {most:,} or fewer."
        )


def _check_input(samples: np.ndarray, encoder: Encoder, config: Config) -> None:
    if encoder.kind == "raster" and not np.isin(samples, (0, 1)).all():
        raise TsslError(
            f"{config.place()}: the data runs from {samples.min():g} to {samples.max():g}, and a "
            "TrueNorth axon takes 0 or 1 in a step. Set 'binary: true' for events, or give spikes."
        )
    if samples.dtype != np.uint8 and not 0 <= samples.min() <= samples.max() <= 1:
        raise TsslError(
            f"{config.place()}: the data runs from {samples.min():g} to {samples.max():g}, and "
            "TrueNorth takes firing rates from 0 to 1. Scale the data to that range."
        )


def _check_same_layers(found: Network, wanted: Network) -> None:
    check_chain(found)

    def sizes(network: Network) -> list[tuple[Shape, Shape]]:
        return [(x.synapses.weight.shape, x.synapses.output_shape) for x in network.projections]

    if sizes(found) != sizes(wanted):
        theirs = [weights for weights, _ in sizes(found)]
        ours = [weights for weights, _ in sizes(wanted)]
        raise TsslError(
            f"--init has weights of {theirs}, and the config describes {ours}, or other strides. "
            "Use the config that the model was trained with."
        )


def _continue_from(init: TrueNorthNetwork, network: TrueNorthNetwork) -> None:
    if [layer.wiring for layer in init.stack] != [layer.wiring for layer in network.stack]:
        raise TsslError(
            "--init is a TrueNorth network with other layers than the config describes. "
            "Use the config that the model was trained with."
        )
    network.layers.load_state_dict(init.layers.state_dict())


DESIGN = Design(TrueNorthNetwork, adapt_config, build_network, untrained, refusal, REFIT_EPOCHS)
