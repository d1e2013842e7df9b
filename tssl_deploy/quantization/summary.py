"""What quantization did to each layer, measured on the integer network itself."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hardware_models.arithmetics import get_formats
from hardware_models.fixed_point.preparation import prepare
from hardware_models.formats import FixedPoint
from hardware_models.network import Network, Population
from hardware_models.quantized import Quantized
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels.step import Step
from tssl_deploy.quantization.calibration import Calibration

logger = logging.getLogger(__name__)

# The layers of networks that lost no accuracy kept 0.67 or more; one that lost a point kept 0.53.
LOW_OVERLAP = 0.6
COARSE_THRESHOLD = 1  # below it, no scale makes the threshold a whole number


@dataclass(frozen=True)
class LayerSummary:
    """One layer's quantization. Peaks are integers, over the calibration samples.

    Attributes:
        threshold: The highest, in the units of the drive.
        clipped_share: Of the weights, those beyond the largest that the chip holds.
        zeroed_share: Of the weights, those that rounding made zero.
        rounding_error: Norm of the change to the weights, over their norm.
        headroom_bits: How often the peak drive or current could double before it overflows.
        saturated_share: Of the voltages, those at their limit, where they stop.
    """

    name: str
    weight_bits: int
    scale: float
    threshold: int
    clipped_share: float
    zeroed_share: float
    rounding_error: float
    peak_drive: int
    peak_current: int
    headroom_bits: float
    saturated_share: float


@dataclass
class _Range:
    drive: int = 1
    current: int = 1
    saturated: int = 0
    voltages: int = 0


def summarize(
    network: Network, quantized: Quantized, calibration: Calibration
) -> tuple[LayerSummary, ...]:
    formats = get_formats(quantized.scheme.arithmetic)
    ranges = _measure_ranges(quantized, calibration, formats)
    prepared = prepare(network, quantized.scheme)
    summaries = tuple(
        _summary(name, prepared, quantized, seen, formats) for name, seen in ranges.items()
    )
    for summary in summaries:
        if summary.headroom_bits < 0:
            logger.warning(
                "Layer '%s' overflows on the calibration samples: its drive reaches %d of %d and "
                "its current %d of %d. Train on with `tssl train --init MODEL --target lava`, "
                "which chooses the scales again.",
                summary.name,
                summary.peak_drive,
                formats.drive_limit,
                summary.peak_current,
                formats.state_limit,
            )
        neurons = prepared[summary.name].neurons
        if neurons.spiking and 0 < np.max(neurons.threshold) * summary.scale < COARSE_THRESHOLD:
            logger.warning(
                "Layer '%s': its threshold of %g is so small beside its weights or its drive that "
                "it becomes %d on the chip. Check that the network was read as it was trained.",
                summary.name,
                np.max(neurons.threshold),
                summary.threshold,
            )
        has_current_bias = np.any(network[summary.name].neurons.current_bias)
        if quantized.scheme.steady_state_bias and has_current_bias:
            logger.warning(
                "Layer '%s': its bias passes through the synaptic current, and this target's does "
                "not. It has its steady-state value from the first step on.",
                summary.name,
            )
    return summaries


def warn_of_drift(
    network: Network, before: dict[str, np.ndarray], after: dict[str, np.ndarray]
) -> None:
    """Name the first layer whose spikes quantization has largely changed.

    Around a loop, one moved spike moves many others and does no harm. So a network with a loop is
    judged by how often each neuron fires in a sample.
    """
    has_loop = any(group.is_loop for group in network.schedule)
    for name in (each.name for each in network.populations if each.neurons.spiking):
        was, now = before[name] != 0, after[name] != 0
        if has_loop:
            was, now = was.sum(axis=0), now.sum(axis=0)
        common, union = np.minimum(was, now).sum(), np.maximum(was, now).sum()
        if common < LOW_OVERLAP * union:
            logger.warning(
                "Layer '%s': its %s before and after quantization overlap by only %.2f, and "
                "below %.1f accuracy often falls. Fine-tuning can win it back: tssl train --init "
                "MODEL --target lava --data DATA, with the options that opened MODEL here.",
                name,
                "spike counts" if has_loop else "spikes",
                common / union,
                LOW_OVERLAP,
            )
            return


def _measure_ranges(
    quantized: Quantized, calibration: Calibration, formats: FixedPoint
) -> dict[str, _Range]:
    ranges = {population.name: _Range() for population in quantized.network.populations}

    def observe(population: Population, drive: Tensor, step: Step) -> None:
        seen = ranges[population.name]
        seen.drive = max(seen.drive, int(drive.abs().max()))
        seen.current = max(seen.current, int(step.state.current.abs().max()))
        seen.saturated += int((step.potential.abs() == formats.state_limit - 1).sum())
        seen.voltages += step.potential.numel()

    executor = Executor.of(quantized, calibration.batches[0].device)
    for batch in calibration.batches:
        executor.run(batch, calibration.n_steps, observer=observe)
    return ranges


def _summary(
    name: str, network: Network, quantized: Quantized, seen: _Range, formats: FixedPoint
) -> LayerSummary:
    scheme = quantized.scheme
    wanted = np.concatenate(
        [x.synapses.weight.ravel() * scheme.weight_gain(x) for x in network.into(name)]
    )
    held = np.concatenate([x.synapses.weight.ravel() for x in quantized.network.into(name)])
    change = np.abs(held.astype(wanted.dtype) - wanted)
    step = formats.weight_step
    reach = step << (scheme.weight_bits - 1)
    is_clipped = (wanted > reach - step / 2 + 1e-3) | (wanted < -reach - step / 2 - 1e-3)
    spare = min(formats.drive_limit / seen.drive, formats.state_limit / seen.current)
    return LayerSummary(
        name=name,
        weight_bits=scheme.weight_bits,
        scale=scheme.scales[name],
        threshold=int(np.max(quantized.network[name].neurons.threshold)) // formats.drive_unit,
        clipped_share=float(np.mean(is_clipped)),
        zeroed_share=float(np.mean((held == 0) & (wanted != 0))),
        rounding_error=float(np.linalg.norm(change) / (np.linalg.norm(wanted) or 1)),
        peak_drive=seen.drive,
        peak_current=seen.current,
        headroom_bits=math.log2(spare),
        saturated_share=seen.saturated / seen.voltages,
    )
