"""Writes a Loihi network in netx's layout, or says which layer netx would get wrong.

Every rule here follows the loader of lava-dl 0.6.0 (``netx/hdf5.py`` and ``netx/utils.py``).
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from exporters.deployment import Deployment, interface_differences
from exporters.interface import Interface
from exporters.lava.layout import CONV_GEOMETRY_LIMIT, without_pooling
from hardware_models.differences import array_difference
from hardware_models.errors import TsslError
from hardware_models.limits import check_version
from hardware_models.loihi.formats import LOIHI
from hardware_models.loihi.timing import reset_interval
from hardware_models.network import Population
from hardware_models.synapses import Synapses

FORMAT_VERSION = 1
BIAS_STEP = 1 << 6  # the loader fixes the bias exponent
MAX_BIAS = LOIHI.bias_mantissa_limit * BIAS_STEP


@dataclass(frozen=True)
class Settings:
    """A file's attributes. The loader ignores them: they tell a user what to pass to it."""

    input_message_bits: int
    reset_interval: int
    reset_offset: int
    layer_names: list[str]
    interface: Interface


def write_netx(deployment: Deployment, path: Path) -> None:
    datasets, settings = _datasets(deployment), _settings(deployment)
    attributes = vars(settings) | {
        "format_version": FORMAT_VERSION,
        "layer_names": json.dumps(settings.layer_names),
        "interface": json.dumps(settings.interface.to_dict()),
    }
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        file.update(datasets)


def read_settings(path: Path) -> Settings:
    with _opened(path) as file:
        attributes = file.attrs
        check_version(path, int(attributes["format_version"]), FORMAT_VERSION)
        return Settings(
            int(attributes["input_message_bits"]),
            int(attributes["reset_interval"]),
            int(attributes["reset_offset"]),
            json.loads(attributes["layer_names"]),
            Interface.from_dict(json.loads(attributes["interface"])),
        )


def netx_differences(path: Path, expected: Deployment) -> list[str]:
    """One sentence for each attribute and each data set that is not the deployment's."""
    ours, theirs = _settings(expected), read_settings(path)
    sentences = interface_differences(ours.interface, theirs.interface)
    for name, value in vars(ours).items():
        if name != "interface" and getattr(theirs, name) != value:
            sentences.append(f"The attribute {name} is {getattr(theirs, name)}, not {value}.")
    datasets = _datasets(expected)
    with _opened(path) as file:
        names: list[str] = []
        file.visit(names.append)
        found = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        for name in found.keys() - datasets.keys():
            # A bias of zeros is no bias.
            if not name.endswith("/bias") or np.any(found[name]):
                sentences.append(f"{name} was added.")
        for name, value in datasets.items():
            if name not in found or found[name].shape != np.shape(value):
                sentences.append(f"{name} is missing, or has another shape.")
            elif difference := array_difference(name, value, found[name][()]):
                sentences.append(f"{difference}.")
    return sentences


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise TsslError(f"{path} is missing or damaged. Export the model again.") from error


def _settings(deployment: Deployment) -> Settings:
    bits = LOIHI.graded_bits if deployment.quantized.graded_input else 0
    names = [population.name for population in deployment.network.populations]
    interval = reset_interval(deployment.quantized.scheme, deployment.interface.n_steps)
    return Settings(
        input_message_bits=bits,
        reset_interval=interval,
        reset_offset=1,
        layer_names=names,
        interface=deployment.interface,
    )


def _datasets(deployment: Deployment) -> dict[str, Any]:
    network = deployment.network
    if projection := network.beyond_a_chain():
        reason = f"loads plain chains only, and the projection {projection} is a skip or a delay"
        if any(projection.target in group.names for group in network.schedule if group.is_loop):
            reason = "would carry recurrent spikes from one sample into the next"
        raise _refusal(network[projection.target], reason)
    entries: list[dict[str, Any]] = [{"type": "input", "shape": network.input_shape}]
    for layer in network.populations:
        (projection,) = network.into(layer.name)
        entry = _layer_entry(layer, _checked_synapses(layer, projection.synapses))
        if entry["type"] == "dense" and entries[-1]["type"] == "conv":
            entries.append({"type": "flatten", "shape": entry["weight"].shape[1:]})
        entries.append(entry)
    datasets: dict[str, Any] = {
        "simulation/Ts": 1,
        "simulation/tSample": deployment.interface.n_steps,
    }
    for index, entry in enumerate(entries):
        for key, value in entry.items():
            datasets[f"layer/{index}/{key}"] = np.bytes_(value) if isinstance(value, str) else value
    return datasets


def _layer_entry(layer: Population, synapses: Synapses) -> dict[str, Any]:
    neurons = layer.neurons
    if not neurons.spiking:
        raise _refusal(layer, "has no port for the voltage of a layer that does not spike")
    if features := neurons.features():
        raise _refusal(layer, f"builds only the stock neuron, which lacks {', '.join(features)}")
    entry = {
        "type": "conv" if synapses.is_conv else "dense",
        "shape": layer.shape,
        "weight": synapses.weight.astype(np.int16),
        "neuron/type": "CUBA",
        "neuron/iDecay": LOIHI.decay_one - neurons.current_keep,
        "neuron/vDecay": LOIHI.decay_one - neurons.voltage_keep,
        "neuron/vThMant": neurons.threshold // LOIHI.drive_unit,
        "neuron/refDelay": 1,
    }
    if synapses.is_conv:
        entry |= {"stride": synapses.stride, "padding": synapses.padding}
        entry |= {"dilation": (1, 1), "groups": 1}
    if np.any(neurons.bias):
        bias = np.full(layer.shape, neurons.bias, np.int32)
        if (bias % BIAS_STEP).any() or abs(bias).max() > MAX_BIAS:
            reason = f"holds only biases that are multiples of {BIAS_STEP}, up to {MAX_BIAS:,}"
            raise _refusal(layer, reason)
        entry["bias"] = (bias // BIAS_STEP).T  # unlike weights, taken as (x, y, channel)
    return entry


def _checked_synapses(layer: Population, pooled: Synapses) -> Synapses:
    synapses = without_pooling(pooled)
    if synapses is None:
        raise _refusal(
            layer,
            "has no pooling, and no single convolution with kernel, stride and padding up to "
            f"{CONV_GEOMETRY_LIMIT} equals this layer",
        )
    if not synapses.is_conv and not synapses.weight.any():
        raise _refusal(layer, "cannot load a dense layer whose weights are all zero")
    if (altered := altered_weight(synapses)) is not None:
        raise _refusal(layer, f"would alter the weight {altered} in a layer with none above 0")
    return synapses


def altered_weight(synapses: Synapses) -> int | None:
    """The weight that lava-dl's loader would change, if there is one.

    It scales dense weights up by a power of two, and Lava clips an unsigned 256 to 255.
    """
    lowest = int(synapses.weight.min())
    is_clipped = not synapses.is_conv and synapses.weight.max() <= 0 and lowest.bit_count() == 1
    return lowest if is_clipped else None


def _refusal(layer: Population, reason: str) -> TsslError:
    return layer.refusal(f"netx {reason}. Export with '--target lava' instead.")
