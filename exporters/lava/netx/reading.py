"""Reads a ``network.net`` into Loihi's integers, as the loader of lava-dl 0.6.0 understands it."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from exporters.lava.netx.hdf5 import BIAS_STEP, altered_weight, read_settings
from exporters.nir.storage import MALFORMED, read_tree
from exporters.target import StoredNetwork
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS, MAX_WEIGHTS, check_limit
from hardware_models.loihi.formats import LOIHI
from hardware_models.network import INPUT, Network, Population, Projection
from hardware_models.neurons import Neurons
from hardware_models.quantized import Quantized, Scheme
from hardware_models.synapses import Pair, Shape, Synapses

logger = logging.getLogger(__name__)

SLAYER_SCALE = 64.0  # the integer weight that stands for 1.0, unless a user chose another
LARGEST_WEIGHT = LOIHI.weight_step << (LOIHI.weight_bits - 1)
CUBA_NAMES = ("CUBA", "LOIHI")
OTHER_LAYERS = {
    "pool": "pooling",
    "unpool": "unpooling",
    "convT": "a transposed convolution",
    "dense_rec": "recurrent",
    "dense_comp": "complex-valued",
    "average": "averaging",
    "concat": "a concatenation",
}
WHAT_OPENS = "Only dense and convolutional layers of CUBA neurons can be opened."


def read_netx(path: Path) -> StoredNetwork:
    """Any file of CUBA dense and convolutional layers. One of ours also gives its interface."""
    if not path.is_file():
        raise TsslError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        tree = read_tree(path)
        if "layer" not in tree:
            raise TsslError("This HDF5 file has no group 'layer'. Pass one from export_hdf5.")
        with h5py.File(path, "r") as file:
            is_ours, stated_shape = "interface" in file.attrs, file.attrs.get("input_shape")
        layers = [_Layer(i, tree["layer"][str(i)]) for i in range(len(tree["layer"]))]
        if not is_ours:
            network = _network(layers, None if stated_shape is None else _shape(stated_shape))
            return StoredNetwork(_quantized(network, None), n_steps=_n_steps(tree))
        settings = read_settings(path)
        network = _network(layers, settings.interface.encoder.shape, settings.layer_names)
        quantized = _quantized(network, settings.interface.encoder.scale)
        return StoredNetwork(quantized, settings.interface, settings.interface.n_steps)
    except TsslError as error:
        raise TsslError(f"{path}: {error}") from error
    except MALFORMED as error:
        raise TsslError(
            f"{path} is not a network file of lava-dl, or is cut short or damaged ({error!r}). "
            "Export or copy it again."
        ) from error


@dataclass(frozen=True)
class _Layer:
    """One numbered group of the file."""

    index: int
    fields: dict[str, Any]

    @property
    def kind(self) -> str:
        return _text(self.fields["type"])

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.index}"

    def refusal(self, problem: str) -> TsslError:
        return TsslError(f"Layer '{self.name}': {problem}")

    def integers(
        self, what: str, values: Any, low: int, high: int, remedy: str, step: int = 1
    ) -> np.ndarray:
        """Fractions are cut off, as the loader does."""
        whole = np.trunc(np.asarray(values, np.float64))
        wrong = whole[~((whole >= low) & (whole <= high) & (np.nan_to_num(whole) % step == 0))]
        if wrong.size:
            steps = f" in steps of {step}" if step > 1 else ""
            raise self.refusal(
                f"{what} is {wrong[0]:g}, and only {low:,} to {high:,}{steps} can be kept "
                f"unchanged. {remedy}"
            )
        return whole.astype(np.int32)


def _network(
    layers: list[_Layer], input_shape: Shape | None, names: list[str] | None = None
) -> Network:
    if layers and layers[0].kind == "input":
        input_shape = input_shape or _shape(layers[0].fields["shape"])
        if "neuron" in layers[0].fields:
            logger.warning(
                "The file's input layer has neurons, which lava-dl drives through their bias. "
                "They are left out, as with its skip_layers=1: give their spikes as the input."
            )
        layers = layers[1:]
    layers = [layer for layer in layers if layer.kind != "flatten"]
    if not layers:
        raise TsslError(f"The file has no layer with weights. {WHAT_OPENS}")
    for layer in layers:
        _check_kind(layer)
    input_shape = arriving = input_shape or _input_shape(layers[0])
    populations: list[Population] = []
    projections: list[Projection] = []
    for layer, name in zip(layers, names or [each.name for each in layers], strict=True):
        synapses = _synapses(layer, arriving)
        arriving = synapses.output_shape
        source = populations[-1].name if populations else INPUT
        neurons = _neurons(layer, arriving, is_last=layer is layers[-1])
        populations.append(Population(name, arriving, neurons))
        projections.append(Projection(source, name, synapses))
    return Network(input_shape, tuple(populations), tuple(projections))


def _check_kind(layer: _Layer) -> None:
    fields, neuron = layer.fields, layer.fields.get("neuron")
    if layer.kind not in ("dense", "conv"):
        kind = OTHER_LAYERS.get(layer.kind, f"of the type '{layer.kind}'")
        raise layer.refusal(f"it is {kind}. {WHAT_OPENS}")
    if neuron is None:
        raise layer.refusal(f"it has no neurons. {WHAT_OPENS}")
    if (kind := _text(neuron["type"])) not in CUBA_NAMES:
        raise layer.refusal(f"its neurons are {kind}. {WHAT_OPENS}")
    if np.any(fields.get("delay", 0)):
        raise layer.refusal(
            f"it has delays of up to {np.max(fields['delay']):g} steps, which cannot be opened. "
            "Train its block with delay=False."
        )
    if np.any(neuron.get("gradedSpike", 0)) or np.any(neuron.get("messageBits", 0)):
        raise layer.refusal(
            "its spikes are graded, and Lava's LIF sends binary ones. "
            "Train it with graded_spike=False."
        )
    for key, usual in (("refDelay", 1), ("wgtExp", 0), ("weight_exp", 0)):
        if np.any(neuron.get(key, usual) != usual):
            logger.warning(
                "Layer '%s': the file sets %s, which lava-dl's loader ignores. It is ignored here "
                "too, so the spikes may not be those of training.",
                layer.name,
                key,
            )


def _neurons(layer: _Layer, shape: Shape, *, is_last: bool) -> Neurons:
    neuron, one = layer.fields["neuron"], LOIHI.decay_one

    def parameter(key: str, low: int, high: int, remedy: str) -> int:
        values = np.unique(layer.integers(key, neuron[key], low, high, remedy))
        if len(values) > 1:
            raise layer.refusal(
                f"its {key} differs by neuron, and Lava's LIF has one for a layer. "
                "Train it with shared_param=True."
            )
        return int(values[0])

    # No voltage passes a threshold beyond the format's, which is how SLAYER writes a readout.
    highest = np.iinfo(np.int32).max if is_last else LOIHI.threshold_limit
    threshold = parameter("vThMant", 0, highest, "Train it with a lower threshold.")
    return Neurons(
        current_keep=one - parameter("iDecay", 1, one, "Train it with a current_decay above 0."),
        voltage_keep=one - parameter("vDecay", 0, one - 1, "Use a voltage_decay below 1."),
        threshold=min(threshold, LOIHI.threshold_limit) * LOIHI.drive_unit,
        bias=_bias(layer, shape),
        spiking=threshold <= LOIHI.threshold_limit,
    )


def _bias(layer: _Layer, shape: Shape) -> np.ndarray:
    """The file has one for each channel, or one for each neuron as (x, y, channel)."""
    limit, remedy = LOIHI.bias_mantissa_limit, "Train it with a smaller bias."
    bias = layer.integers("a bias", layer.fields.get("bias", 0), -limit, limit, remedy)
    if bias.shape not in ((), (1,), shape[:1], shape[::-1]):
        raise layer.refusal(
            f"its bias has shape {bias.shape}, not {shape[:1]} or {shape[::-1]}. Export it again."
        )
    return np.broadcast_to(bias, shape[::-1]).T * BIAS_STEP


def _synapses(layer: _Layer, arriving: Shape) -> Synapses:
    fields, step = layer.fields, LOIHI.weight_step
    remedy = "Train it with SLAYER's default pre_hook_fx, which keeps to those."
    weight = layer.integers(
        "a weight", fields["weight"], -LARGEST_WEIGHT, LARGEST_WEIGHT - step, remedy, step
    )
    shape = _shape(fields["shape"])
    try:
        if layer.kind == "dense":
            shape = (math.prod(shape),)
            synapses = Synapses(weight.reshape(*shape, -1), (math.prod(arriving),))
        else:
            stride, padding = _pair(fields["stride"], 1), _pair(fields["padding"], 0)
            synapses = Synapses(_plain_kernel(layer, weight), arriving, (1, 1), stride, padding)
    except TsslError as error:
        raise layer.refusal(f"{error} Export it again.") from error
    if synapses.output_shape != shape:
        raise layer.refusal(
            f"it has shape {shape}, but its weights make {synapses.output_shape} of the "
            f"{arriving} that arrives. Export it again."
        )
    if (altered := altered_weight(synapses)) is not None:
        logger.warning(
            "Layer '%s': lava-dl's loader alters the weight %d in a layer with none above 0. "
            "It is kept here, so the spikes may not be the loader's.",
            layer.name,
            altered,
        )
    return synapses


def _plain_kernel(layer: _Layer, weight: np.ndarray) -> np.ndarray:
    """With zeros between its dilated taps and between its groups."""
    outputs, inputs, rows, columns = weight.shape[:4]
    (groups,) = _shape(layer.fields["groups"])
    down, across = _pair(layer.fields["dilation"], 1)
    shape = (outputs, groups, inputs, (rows - 1) * down + 1, (columns - 1) * across + 1)
    check_limit("The size of its kernel", math.prod(shape), MAX_WEIGHTS, "Use a smaller one.")
    kernel, channels = np.zeros(shape, np.int32), np.arange(outputs)
    taps = weight.reshape(outputs, inputs, rows, columns)  # SLAYER may leave an axis for time
    kernel[channels, channels * groups // outputs, :, ::down, ::across] = taps
    return kernel.reshape(outputs, -1, *shape[3:])


def _input_shape(first: _Layer) -> Shape:
    """For a file without an input layer. Behind a stride, several sizes give the same output."""
    weight, shape = np.asarray(first.fields["weight"]), _shape(first.fields["shape"])
    if first.kind == "dense":
        return (weight.size // math.prod(shape),)
    _, channels, *kernel = _plain_kernel(first, np.zeros(weight.shape, np.int32)).shape
    strides, padding = _pair(first.fields["stride"], 1), _pair(first.fields["padding"], 0)
    sizes = []
    for outputs, taps, stride, margin in zip(shape[1:], kernel, strides, padding, strict=True):
        least = (outputs - 1) * stride + taps - 2 * margin
        sizes.append(least + -least % stride)  # rounded up to a multiple of the stride
    if strides != (1, 1):
        logger.warning(
            "The file does not say how large its input is, so %s is assumed. For another size, "
            "set its HDF5 attribute 'input_shape' to (channels, rows, columns).",
            (channels, *sizes),
        )
    return (channels, *sizes)


def _quantized(network: Network, input_scale: float | None) -> Quantized:
    scales = {population.name: SLAYER_SCALE for population in network.populations}
    return Quantized(network, Scheme("loihi", scales, input_scale))


def _n_steps(tree: dict[str, Any]) -> int | None:
    """Files of the first SLAYER say how long a sample and a step are."""
    timing = tree.get("simulation", {})
    if "tSample" not in timing:
        return None
    n_steps = round(np.ravel(timing["tSample"])[0] / np.ravel(timing.get("Ts", 1))[0].item())
    return n_steps if 1 <= n_steps <= MAX_STEPS else None


def _text(value: Any) -> str:
    first = np.ravel(value)[0]
    return first.decode() if isinstance(first, bytes) else str(first)


def _shape(values: Any, least: int = 1) -> Shape:
    sizes = tuple(int(size) for size in np.ravel(values))
    if min(sizes) < least:
        raise ValueError(f"the sizes {sizes}")
    return sizes


def _pair(values: Any, least: int) -> Pair:
    rows, columns = _shape(np.broadcast_to(values, 2), least)
    return rows, columns
