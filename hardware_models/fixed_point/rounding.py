"""From a float network to fixed point by a given scheme, and back.

A model file holds both networks, and is only trusted while the one rounds to the other. So what a
scheme gives must never change: a better rounding needs a new field in :class:`Scheme`.
"""

from __future__ import annotations

import logging
import math
import zlib
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np

from hardware_models.differences import FLOAT32_TOLERANCE, network_differences
from hardware_models.errors import TsslError
from hardware_models.fixed_point.preparation import prepare
from hardware_models.formats import FixedPoint
from hardware_models.network import INPUT, Network, Population, Projection
from hardware_models.neurons import VOLTAGES, Neurons, Parameter
from hardware_models.quantized import Quantized, Scheme

logger = logging.getLogger(__name__)


def check_quantizable(network: Network, formats: FixedPoint) -> None:
    """Refuse what no scale would let the chip hold."""
    way_forward = "`tssl eval` runs it as it is, and so does --target onnx with --float."
    for population in network.populations:
        neurons = population.neurons
        if not neurons.spiking and network.out_of(population.name):
            raise population.refusal(
                f"it sends voltages on, and only spikes pass between neurons on {formats.title}. "
                f"Use a spiking neuron here. {way_forward}"
            )
        for name in ("threshold", "reset_by"):
            lowest = np.min(neurons.parameters().get(name, 0))
            if lowest < 0:
                raise population.refusal(
                    f"a {name} is {lowest:g}, and {formats.title} holds none below 0. "
                    f"Keep it above 0 in training. {way_forward}"
                )


def quantize(network: Network, scheme: Scheme, formats: FixedPoint) -> Quantized:
    check_quantizable(network, formats)
    prepared = prepare(network, scheme)
    return _round_network(prepared, scheme, formats, coarse_bias=not scheme.fine_bias)


def dequantize(quantized: Quantized, formats: FixedPoint) -> Network:
    """The float network that the integers stand for."""
    network, scheme = quantized.network, quantized.scheme

    def in_floats(population: Population) -> Population:
        neurons, unit = population.neurons, formats.drive_unit * scheme.scales[population.name]
        values = neurons.parameters()
        changes: dict[str, Any] = {name: values[name] / unit for name in VOLTAGES if name in values}
        for name in ("current_keep", "voltage_keep"):
            changes[name] = values[name] / formats.decay_one
        if not neurons.spiking:
            changes["threshold"] = math.inf
        return replace(population, neurons=replace(neurons, **changes))

    def scaled(projection: Projection) -> Projection:
        input_scale = (scheme.input_scale or 1) if projection.source is INPUT else 1
        weight = projection.synapses.weight * (input_scale / scheme.scales[projection.target])
        synapses = projection.synapses.with_weight(weight.astype(np.float32))
        return replace(projection, synapses=synapses)

    populations = tuple(map(in_floats, network.populations))
    return Network(network.input_shape, populations, tuple(map(scaled, network.projections)))


def restore(network: Network, scheme: Scheme, formats: FixedPoint) -> Quantized:
    """The opposite of :func:`dequantize`.

    Values that the chip cannot hold go to the nearest that it can, with a warning, so that
    verification can run an edited file and show where its spikes differ.
    """
    check_quantizable(network, formats)
    quantized = _round_network(network, scheme, formats, coarse_bias=False)
    for change in network_differences(dequantize(quantized, formats), network, FLOAT32_TOLERANCE):
        logger.warning(
            "The graph was changed after export. It runs with the nearest values of %s. %s",
            formats.title,
            change,
        )
    return quantized


def round_weights(weight: np.ndarray, gain: float, bits: int, formats: FixedPoint) -> np.ndarray:
    """The chip's nearest weights to ``weight * gain``, computed in float32 as in training."""
    top = 2 ** (bits - 1)
    with np.errstate(over="ignore"):
        levels = np.rint(weight.astype(np.float32) * np.float32(gain / formats.weight_step))
    return levels.clip(-top, top - 1).astype(np.int32) * formats.weight_step


def pack_offsets(offsets: np.ndarray) -> bytes:
    """One entry of :attr:`Scheme.weight_offsets`: compressed int8."""
    return zlib.compress(offsets.clip(-128, 127).astype(np.int8).tobytes(), level=1)


def _with_offsets(weight: np.ndarray, packed: bytes, bits: int, formats: FixedPoint) -> np.ndarray:
    try:
        raw = zlib.decompressobj().decompress(packed, weight.size + 1)
        offsets = np.frombuffer(raw, np.int8).reshape(weight.shape).astype(np.int32)
    except (TypeError, ValueError, zlib.error) as error:
        raise TsslError("The weights' rounding is damaged. Export the model again.") from error
    step, top = formats.weight_step, 2 ** (bits - 1)
    return (weight + step * offsets).clip(-top * step, (top - 1) * step)


def round_neurons(
    neurons: Neurons, scale: float, formats: FixedPoint, *, coarse_bias: bool = True
) -> Neurons:
    """Each parameter as the nearest that the formats hold.

    Args:
        coarse_bias: Give the bias the resolution of the drive, which every target can load.
    """
    one, unit, top = formats.decay_one, formats.drive_unit, formats.state_limit - 1

    def whole(values: Parameter, low: int, high: int) -> Any:
        return np.clip(np.rint(values), low, high).astype(np.int32)

    def voltage(values: Parameter | None, low: int = -top) -> Any:
        return None if values is None else whole(values * (scale * unit), low, top)

    def finest_bias(values: Parameter) -> Any:
        return formats.nearest_bias(np.rint(np.float64(values) * (scale * unit)))

    if coarse_bias:
        limit = formats.bias_mantissa_limit
        bias = unit * whole(np.float32(neurons.bias) * np.float32(scale), -limit, limit)  # type: ignore[arg-type]
    else:
        bias = finest_bias(neurons.bias)
    threshold = np.rint(neurons.threshold * scale)
    if neurons.fires_at_threshold:  # in integers, `>=` is `>` with a threshold that is lower by one
        threshold = threshold - 1
    lowest_spacing = 1 if neurons.most_spikes > 1 else 0
    lowest_threshold = lowest_spacing if neurons.reset_by is None else 0
    # A voltage that leaks at all still leaks afterwards.
    leaky_keep = whole(neurons.voltage_keep * one, 1, one - 1)
    return Neurons(
        current_keep=whole(neurons.current_keep * one, 0, one - 1),
        voltage_keep=np.where(np.equal(neurons.voltage_keep, 1), one, leaky_keep),
        threshold=unit * whole(threshold, lowest_threshold, formats.threshold_limit),
        bias=bias,
        current_bias=finest_bias(neurons.current_bias),
        reset_to=voltage(neurons.reset_to),
        reset_by=voltage(neurons.reset_by, lowest_spacing),
        floor=voltage(neurons.floor),
        refractory_steps=np.asarray(neurons.refractory_steps, np.int32),
        max_spikes=np.asarray(neurons.max_spikes, np.int32),
        spiking=neurons.spiking,
    )


def _round_network(
    network: Network, scheme: Scheme, formats: FixedPoint, *, coarse_bias: bool
) -> Quantized:
    formats.check_weight_bits(scheme.weight_bits)

    def rounded_neurons(population: Population) -> Population:
        scale = scheme.scales[population.name]
        neurons = round_neurons(population.neurons, scale, formats, coarse_bias=coarse_bias)
        return replace(population, neurons=neurons)

    def rounded_weights(projection: Projection, offsets: bytes | None) -> Projection:
        synapses, gain = projection.synapses, scheme.weight_gain(projection)
        weight = round_weights(synapses.weight, gain, scheme.weight_bits, formats)
        if offsets is not None:
            weight = _with_offsets(weight, offsets, scheme.weight_bits, formats)
        return replace(projection, synapses=synapses.with_weight(weight))

    populations = tuple(map(rounded_neurons, network.populations))
    offsets = chain(scheme.weight_offsets, repeat(None))
    projections = tuple(map(rounded_weights, network.projections, offsets))
    return Quantized(Network(network.input_shape, populations, projections), scheme)
