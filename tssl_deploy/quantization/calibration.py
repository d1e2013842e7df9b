"""Chooses each layer's scale: as fine as its weights allow, as coarse as its activity demands.

Scaling by the largest weight alone would drive the first layer of an image network far past the
bits of a neuron's input.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hardware_models.arithmetics import get_formats
from hardware_models.fixed_point.preparation import with_channel_gains, with_steady_state_biases
from hardware_models.fixed_point.rounding import check_quantizable, round_weights
from hardware_models.formats import FixedPoint
from hardware_models.network import INPUT, Network, Population, Projection
from hardware_models.neurons import Neurons
from hardware_models.quantized import Scheme
from hardware_models.synapses import Synapses
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels.pooling import sum_pool
from tssl_deploy.nn.kernels.step import Step
from tssl_deploy.nn.layers import apply_weights
from tssl_deploy.quantization.outliers import REACH, outlier_gains

MARGIN = 1.3  # unseen samples may drive a layer this much harder than the calibration samples
UNCLIPPED_BITS = 8  # from this width on, no weight is clipped to make the others finer
_HIGHEST_INPUT_LEVEL = 256  # candidates for the integer of the largest input reach up to here
_BACKGROUND_SHARE = 0.2  # of all input values, from which the commonest is a background
_SEARCH_VALUES = 2**17  # weights or drives on which candidates are compared


@dataclass(frozen=True)
class Calibration:
    """Float input in batches of ``(n_steps or 1, batch, ...)``.

    Attributes:
        is_binary: The chip takes it as spikes, and not as graded values.
    """

    batches: Sequence[Tensor]
    n_steps: int
    is_binary: bool


@dataclass
class _Peaks:
    """The extremes of one layer on the calibration samples, in the float network's units.

    Attributes:
        longest_climb: The most that a voltage has risen from its lowest, while below 0.
    """

    drive_by_channel: np.ndarray
    current: float = 0.0
    highest_voltage: float = 0.0
    lowest_voltage: float = 0.0
    longest_climb: float = 0.0


def choose_scheme(
    network: Network, calibration: Calibration, arithmetic: str, weight_bits: int
) -> Scheme:
    """A scheme of scales alone, which stays valid while the network goes on learning."""
    return Scaler(network, calibration, arithmetic, weight_bits).scheme()


class Scaler:
    """Measures a network's activity once, and then gives schemes for it.

    Attributes:
        original, network: Before and after what the schemes do ahead of rounding.
    """

    @torch.no_grad()
    def __init__(
        self,
        network: Network,
        calibration: Calibration,
        arithmetic: str,
        weight_bits: int,
        *,
        steady_state_bias: bool = False,
        fine_bias: bool = False,
        scale_channels: bool = False,
    ) -> None:
        self.original, self.calibration = network, calibration
        self.formats = formats = get_formats(arithmetic)
        formats.check_weight_bits(weight_bits)
        check_quantizable(network, formats)
        if steady_state_bias:
            network = with_steady_state_biases(network)
        peaks = _measure_peaks(network, calibration)
        channel_gains = {}
        if scale_channels and not calibration.is_binary:
            peak_drives = {name: peak.drive_by_channel for name, peak in peaks.items()}
            channel_gains = outlier_gains(network, peak_drives)
        if channel_gains:
            network = with_channel_gains(network, channel_gains)
            peaks = _measure_peaks(network, calibration)
        self.network = network
        input_is_held = len(calibration.batches[0]) < calibration.n_steps
        self._limits: dict[str, float] = {}
        for population in network.populations:
            name = population.name
            is_steady = input_is_held and all(each.source is INPUT for each in network.into(name))
            self._limits[name] = _scale_limit(population.neurons, peaks[name], is_steady, formats)
        for name in channel_gains:  # many channels are now near the limit, so they get more margin
            self._limits[name] /= REACH
        self._weight_gains = {
            each: _best_gain(each.synapses.weight, weight_bits, formats)
            for each in network.projections
        }
        self._unscaled = Scheme(
            arithmetic, {}, None, weight_bits, steady_state_bias, channel_gains, fine_bias=fine_bias
        )

    @torch.no_grad()
    def scheme(self, clipping: Mapping[str, float] | None = None, input_boost: float = 1) -> Scheme:
        """Without arguments, the best scheme for rounding each weight to its nearest value.

        Args:
            clipping: Makes some layers' scales so many times finer than their weights allow.
            input_boost: Makes graded input so many times finer, at the cost of its weights.
        """
        clipping = clipping or {}
        if self.calibration.is_binary:
            return self._scheme(None, clipping)
        batch, formats = self.calibration.batches[0], self.formats
        schemes = [self._scheme(scale, clipping) for scale in self._input_scales]
        # A layer's range is shared between finer inputs and finer weights, for the least error.
        errors = [_drive_errors(x, batch, schemes, formats) for x in self.network.out_of(INPUT)]
        wanted = self._input_scales[np.sum(errors, axis=0).argmin()] * input_boost
        log_distances = np.abs(np.log(np.divide(self._input_scales, wanted)))
        return schemes[int(log_distances.argmin())]

    @cached_property
    def _input_scales(self) -> list[float]:
        return _candidate_input_scales(self.calibration.batches, self.formats)

    def _scheme(self, input_scale: float | None, clipping: Mapping[str, float]) -> Scheme:
        scales = {}
        for population in self.network.populations:
            name = population.name
            fitting = min(self._fitting_scale(x, input_scale) for x in self.network.into(name))
            scale = min(self._limits[name], fitting * clipping.get(name, 1))
            scales[name] = _whole_threshold(population.neurons, scale)
        return replace(self._unscaled, scales=scales, input_scale=input_scale)

    def _fitting_scale(self, projection: Projection, input_scale: float | None) -> float:
        """The target's scale at which the projection's weights fill their bits."""
        gain = self._weight_gains[projection]
        if projection.source is INPUT and input_scale is not None:
            return gain * input_scale
        return gain


def drive_of(synapses: Synapses, sent: Tensor) -> Tensor:
    """The drive that the synapses give for what was sent, both as ``(steps, batch, ...)``."""
    weight = torch.tensor(synapses.weight, dtype=sent.dtype, device=sent.device)
    pooled = sum_pool(sent.reshape(*sent.shape[:2], *synapses.input_shape), synapses.pool)
    return apply_weights(pooled, weight, synapses.stride, synapses.padding)


def _measure_peaks(network: Network, calibration: Calibration) -> dict[str, _Peaks]:
    peaks = {each.name: _Peaks(np.zeros(each.shape[0])) for each in network.populations}
    lowest: dict[str, Tensor] = {}  # of each neuron in this batch

    def observe(population: Population, drive: Tensor, step: Step) -> None:
        peak = peaks[population.name]
        by_channel = drive.abs().transpose(0, 1).flatten(1).amax(1).cpu().numpy()
        peak.drive_by_channel = np.maximum(peak.drive_by_channel, by_channel)
        peak.current = max(peak.current, float(step.state.current.abs().max()))
        peak.highest_voltage = max(peak.highest_voltage, float(step.potential.max()))
        peak.lowest_voltage = min(peak.lowest_voltage, float(step.potential.min()))
        below = step.potential.clamp(max=0)
        lowest[population.name] = torch.minimum(below, lowest.get(population.name, below))
        peak.longest_climb = max(peak.longest_climb, float((below - lowest[population.name]).max()))

    executor = Executor.of(network, calibration.batches[0].device)
    for batch in calibration.batches:
        lowest.clear()
        executor.run(batch, calibration.n_steps, observer=observe)
    return peaks


def _scale_limit(neurons: Neurons, peak: _Peaks, is_steady: bool, formats: FixedPoint) -> float:
    """The largest scale at which nothing overflows.

    A voltage may saturate far above the threshold, where it is reset. It may also do so far below,
    as long as it never climbs all the way back. A neuron that subtracts keeps its excess, which
    counts unless the drive ``is_steady``, since the neuron then fires at every step anyway.
    """
    state_limit = formats.state_limit >> formats.input_shift
    demands = [
        MARGIN * peak.drive_by_channel.max() / formats.drive_limit,
        MARGIN * peak.current / state_limit,
        np.abs(neurons.bias).max() / formats.bias_mantissa_limit,
        np.abs(neurons.current_bias).max() / formats.bias_mantissa_limit,
    ]
    if neurons.spiking:
        demands.append(np.max(neurons.threshold) / formats.threshold_limit)
        reset = neurons.reset_to if neurons.reset_by is None else neurons.reset_by
        demands.append(np.abs(reset).max() / state_limit)
        demands.append(MARGIN * peak.longest_climb / state_limit)
    else:
        voltage = max(peak.highest_voltage, -peak.lowest_voltage)
        demands.append(MARGIN * voltage / formats.threshold_limit)
    if (neurons.reset_by is not None and not is_steady) or neurons.most_spikes > 1:
        demands.append(MARGIN * peak.highest_voltage / state_limit)
    return 1 / max(*map(float, demands), 1e-12)


def _best_gain(weights: np.ndarray, bits: int, formats: FixedPoint) -> float:
    """The factor from float weights to integers.

    It puts the largest weight at the end of the range, or with few bits gives the least squared
    error.
    """
    largest = float(np.abs(weights).max())
    if largest == 0:
        return math.inf
    unclipped = formats.weight_step * (2 ** (bits - 1) - 1) / largest
    if bits >= UNCLIPPED_BITS:
        return unclipped
    odd_stride = (weights.size // _SEARCH_VALUES) | 1
    some = weights.ravel()[::odd_stride]

    def error(gain: float) -> float:
        return float(np.linalg.norm(round_weights(some, gain, bits, formats) / gain - some))

    return min((unclipped * np.geomspace(1, 32, 61)).tolist(), key=error)


def _whole_threshold(neurons: Neurons, scale: float) -> float:
    """The next smaller scale at which the highest threshold needs no rounding, if there is one."""
    threshold = float(np.max(neurons.threshold))
    if not neurons.spiking or threshold * scale < 1:
        return scale
    return math.floor(threshold * scale + 1e-9) / threshold


def _candidate_input_scales(batches: Sequence[Tensor], formats: FixedPoint) -> list[float]:
    highest = min(_HIGHEST_INPUT_LEVEL, formats.graded_limit)
    peak = max(float(batch.abs().max()) for batch in batches)
    if peak <= highest and all(torch.equal(batch, batch.round()) for batch in batches):
        return [1.0]  # event counts
    scales = np.geomspace(1, highest, 81) / peak
    values, counts = np.unique(batches[0].cpu().numpy(), return_counts=True)
    background = abs(float(values[counts.argmax()]))
    if counts.max() > _BACKGROUND_SHARE * counts.sum() and background * scales[-1] >= 1:
        # Its error would be the same all over a picture, so it gets none.
        levels = np.unique(np.floor(background * scales))
        scales = np.concatenate([scales[background * scales < 1], levels[levels > 0] / background])
    return scales.astype(np.float32).tolist()


def _drive_errors(
    projection: Projection, inputs: Tensor, schemes: Sequence[Scheme], formats: FixedPoint
) -> list[float]:
    """For each scheme, what rounding does to the drive from the input, relative to that drive."""
    synapses, frames = projection.synapses, inputs.flatten(0, 1)
    stride = max(1, len(frames) * math.prod(synapses.output_shape) // _SEARCH_VALUES)
    some = frames[None, ::stride]
    exact = drive_of(synapses, some)

    def error(scheme: Scheme) -> float:
        gain = scheme.weight_gain(projection)
        rounded = round_weights(synapses.weight, gain, scheme.weight_bits, formats)
        found = drive_of(synapses.with_weight(rounded), (some * (scheme.input_scale or 1)).round())
        return float((found / scheme.scales[projection.target] - exact).norm())

    return [error(scheme) / (float(exact.norm()) or 1) for scheme in schemes]
