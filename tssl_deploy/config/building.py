"""From a config to an untrained model and its data."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Any, cast

from torch import nn

from exporters.interface import Encoder, Interface, Readout
from exporters.targets import get_target
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_WEIGHTS, check_limit
from hardware_models.network import INPUT, Source
from hardware_models.synapses import Shape, conv_shape, pooled_shape
from tssl_deploy.config.schema import (
    Config,
    ConvSpec,
    DropoutSpec,
    LinearSpec,
    NeuronSpec,
    PoolingSpec,
)
from tssl_deploy.data import DataSource, Split, describe, has_data
from tssl_deploy.data.normalization import Moments
from tssl_deploy.model import Model
from tssl_deploy.nn.kernels.dynamics import RULES, Rule
from tssl_deploy.nn.layers import (
    LeakyReadout,
    SpikeDropout,
    SpikingConv2d,
    SpikingLinear,
    SpikingRecurrent,
    SumPool2d,
)
from tssl_deploy.nn.neuron import Neuron
from tssl_deploy.nn.spiking_network import SpikingNetwork

logger = logging.getLogger(__name__)


def data_source(config: Config) -> DataSource:
    settings = config.network
    return DataSource(
        settings.dataset or "npz",
        settings.bin_seconds,
        settings.binary,
        settings.stabilize,
        time_unit=settings.time_unit,
        time_origin=settings.time_origin,
        crop=settings.crop,
        downsample=settings.downsample,
        label_column=settings.label_column,
    )


def data_path(config: Config, given: str | Path | None) -> Path | None:
    """The path that the user gave, else the config's if the data is there, else None."""
    path = _configured_path(config) if given is None else Path(given)
    if config.unknown_dataset and path is None:
        raise TsslError(f"{config.unknown_dataset} For data of your own, add --data.")
    if config.unknown_dataset:
        place_and_problem = config.unknown_dataset.partition(" Choose ")[0]
        logger.warning("%s %s is read as data of your own.", place_and_problem, path)
    return path


def _configured_path(config: Config) -> Path | None:
    if not (named := config.network.data_path):
        return None
    for base in (Path(), Path(config.place()).parent):
        path = Path(named) if named.startswith("~") else base / named
        if has_data(data_source(config), path):
            return path
    logger.warning(
        "%s: no %s data at data_path '%s'. Looking in the usual places.",
        config.place(),
        data_source(config).name,
        named,
    )
    return None


def target_arithmetic(config: Config) -> str | None:
    """The arithmetic that the config trains in. None for floats."""
    return get_target(config.network.target).arithmetic if config.network.target else None


def known_input_shape(config: Config) -> Shape | None:
    source = data_source(config)
    sensor = describe(source.name).sample_shape
    shape = config.network.input_shape
    if not shape and sensor:
        shape = source.reduced(sensor)
    return (1, *shape) if shape and len(shape) == 2 else shape


def leaves_sizes_open(config: Config) -> bool:
    """Whether only the data can tell the size of the input or of the output layer."""
    knows_input = known_input_shape(config) or _first_layer_inputs(config)
    return bool(config.notation) or not knows_input


def stated_moments(config: Config, n_channels: int) -> Moments | None:
    """The mean and std that the config or its data set gives, if either does."""
    settings, info = config.network, describe(data_source(config).name)
    has_defaults = info.kind == "image" and settings.standardize is None
    if not (settings.mean or settings.std or has_defaults):
        return None
    mean, std = settings.mean or info.mean, settings.std or info.std
    if len(mean) not in (1, n_channels) or len(std) not in (1, n_channels):
        raise TsslError(
            f"{config.place()}: 'mean' and 'std' need one value, or one for each of the "
            f"{n_channels} channels."
        )
    return mean, std


def build_model(config: Config, data: Split | None = None) -> Model:
    """An untrained float model. ``data`` is needed where the data set's name tells no shape."""
    settings, source = config.network, data_source(config)
    info = describe(source.name)
    shape = known_input_shape(config)
    if data:
        encoder = Encoder(data.kind, shape or data.sample_shape)
    else:
        encoder = Encoder(info.kind or "image", shape or _stated_inputs(config))
    shape = encoder.shape
    if moments := stated_moments(config, shape[0]):
        encoder = encoder.normalizing(*moments)
    network = build_network(config, shape)
    interface = Interface(
        encoder,
        Readout(network.readout_tau_s),
        settings.n_steps,
        source.bin_seconds or info.bin_seconds or Interface.dt_seconds,
    )
    return Model(network, interface, source, config=config.to_dict())


def _first_layer_inputs(config: Config) -> int | None:
    first = next(iter(config.layers.values()))
    return first.n_inputs if isinstance(first, LinearSpec) else None


def _stated_inputs(config: Config) -> Shape:
    if n_inputs := _first_layer_inputs(config):
        return (n_inputs,)
    if config.unknown_dataset:
        raise TsslError(f"{config.unknown_dataset} Or add 'input_shape'.")
    raise TsslError(f"{config.place()}: the input's shape is unknown. Add 'input_shape'.")


def build_network(config: Config, input_shape: Shape) -> SpikingNetwork:
    inputs = layer_inputs(config, input_shape)
    layers = {name: _module(config, name, shape) for name, shape in inputs.items()}
    try:
        return SpikingNetwork(layers, input_shape, config.network.n_steps, skips=_skips(config))
    except TsslError as error:
        raise TsslError(f"{config.place()}: {error}") from error


def layer_inputs(config: Config, shape: Shape) -> dict[str, Shape]:
    """The shape that reaches each layer. Checks that sizes chain, before any memory is spent."""
    if config.notation:
        raise TsslError(f"{config.place()}: the output layer's size is unknown. Add 'n_class'.")
    inputs, n_weights = {}, 0
    for name, spec in config.layers.items():
        inputs[name] = shape
        where = f"{config.place(name)}: layer '{name}'"
        if isinstance(spec, ConvSpec | PoolingSpec) and len(shape) != 3:
            raise TsslError(
                f"{where} needs channels, rows and columns, and receives {shape}. "
                "Move it before the linear layers, or set 'input_shape'."
            )
        if isinstance(spec, LinearSpec):
            _check_stated(where, "n_inputs", spec.n_inputs, math.prod(shape), shape)
            n_weights += spec.n_outputs * math.prod(shape)
            if spec.recurrent:
                n_weights += spec.n_outputs * spec.n_outputs
            shape = (spec.n_outputs,)
        elif isinstance(spec, ConvSpec):
            _check_stated(where, "in_channels", spec.in_channels, shape[0], shape)
            n_weights += spec.out_channels * shape[0] * math.prod(spec.kernel_size)
            shape = conv_shape(
                shape, spec.out_channels, spec.kernel_size, spec.stride, spec.padding
            )
        elif isinstance(spec, PoolingSpec):
            shape = pooled_shape(shape, spec.kernel_size)
        if min(shape) < 1:
            raise TsslError(
                f"{where} has a kernel larger than its input of {inputs[name]}. "
                "Shrink the kernel, or add padding."
            )
        check_limit(f"{where}: its size", math.prod(shape), MAX_LAYER_NEURONS, "Make it smaller.")
        check_limit(f"{where}: the count of weights", n_weights, MAX_WEIGHTS, "Make it smaller.")
    if not isinstance(spec, LinearSpec | ConvSpec):
        raise TsslError(f"{where} is last and has no neurons. End with a linear or conv layer.")
    if config.network.n_class not in (None, math.prod(shape)):
        raise TsslError(
            f"{where} has {math.prod(shape)} outputs, and n_class is {config.network.n_class}. "
            "Make the two equal."
        )
    return inputs


def _check_stated(where: str, key: str, stated: int | None, actual: int, shape: Shape) -> None:
    if stated not in (None, actual):
        raise TsslError(
            f"{where} has {key}: {stated}, and receives {' x '.join(map(str, shape))}. "
            f"Write {key}: {actual}, or leave the key out."
        )


def _module(config: Config, name: str, shape: Shape) -> nn.Module:
    settings, spec = config.network, config.layers[name]
    if isinstance(spec, PoolingSpec):
        return SumPool2d(spec.kernel_size, theta=spec.theta)
    if isinstance(spec, DropoutSpec):
        return SpikeDropout(spec.p)
    neuron = Neuron(
        spec.tau_m or settings.tau_m,
        spec.tau_s or settings.tau_s,
        spec.threshold or settings.threshold,
        settings.reset,
        cast(Rule, settings.rule if settings.rule in RULES else RULES[0]),
    )
    options: dict[str, Any] = {
        "neuron": neuron,
        "bias": (settings.bias or settings.fold_batch_norm) if spec.bias is None else spec.bias,
        "weight_scale": spec.weight_scale or settings.weight_scale,
        "learn_tau": settings.learn_tau if spec.learn_tau is None else spec.learn_tau,
    }
    is_last = name == list(config.layers)[-1]
    is_recurrent = isinstance(spec, LinearSpec) and spec.recurrent
    if is_last and settings.loss == "current":
        if spec.learn_tau or is_recurrent:
            raise TsslError(
                f"{config.place(name)}: layer '{name}' is recurrent or learns its time constants, "
                "which 'loss: current' cannot see. Choose another loss."
            )
        options["learn_tau"] = False
    if is_last and settings.readout == "voltage":
        if isinstance(spec, ConvSpec) or is_recurrent:
            raise TsslError(
                f"{config.place(name)}: layer '{name}' is the readout, which must be linear and "
                "not recurrent for 'readout: voltage'. Add a linear layer after it."
            )
        return LeakyReadout(math.prod(shape), spec.n_outputs, **options)
    if isinstance(spec, LinearSpec):
        kind = SpikingRecurrent if is_recurrent else SpikingLinear
        return kind(math.prod(shape), spec.n_outputs, **options)
    options |= {"stride": spec.stride, "padding": spec.padding}
    return SpikingConv2d(shape[0], spec.out_channels, spec.kernel_size, **options)


def _skips(config: Config) -> list[tuple[Source, str]]:
    """The word ``input`` means the network's, unless a layer has that name."""
    sources: dict[str, Source] = {"input": INPUT} | {name.lower(): name for name in config.layers}
    skips: list[tuple[Source, str]] = []
    for name, spec in config.layers.items():
        if not isinstance(spec, NeuronSpec):
            continue
        for word in dict.fromkeys(spec.skip_from):  # each once, in order
            source = word if word in config.layers else sources.get(word.lower(), word)
            skips.append((source, name))
    return skips
