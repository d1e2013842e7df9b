"""Rounds a neuron's weights one by one, and lets those still to come make up for each error.

Neighbouring inputs are active together, so an error in one weight can be cancelled by others. The
method is that of Frantar et al., "GPTQ", ICLR 2023: least squares on the inputs' correlations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hardware_models.arithmetics import get_formats
from hardware_models.fixed_point.rounding import pack_offsets, round_weights
from hardware_models.network import INPUT, Network, Projection
from hardware_models.quantized import Scheme
from hardware_models.synapses import Synapses
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels.pooling import sum_pool
from tssl_deploy.quantization.calibration import Calibration

DAMPING = 0.03  # of the mean square of an input. It keeps a few samples from being overfitted
GROUP_INPUTS = 1024  # only so many neighbours make up for each other, which bounds the work
MOST_OBSERVATIONS = 2**14
_BLOCK = 64  # errors are passed on at once inside a block, and in one product beyond it


@dataclass(frozen=True)
class _Group:
    """Some of a projection's inputs, the most active first.

    Attributes:
        shares: Row i says how much of weight i's error each later weight takes.
    """

    columns: np.ndarray
    shares: np.ndarray


class Compensation:
    """Measures what each projection of a float network receives, and then rounds for any scales."""

    @torch.no_grad()
    def __init__(self, network: Network, calibration: Calibration) -> None:
        self.network = network
        batches = calibration.batches
        executor = Executor.of(network, batches[0].device)
        sums: dict[Projection, list[Tensor]] = {}
        for batch in batches:
            activity = executor.run(batch, calibration.n_steps)
            for each in network.projections:
                sent = batch if each.source is INPUT else activity[each.source]
                seen = _observations(each.synapses, sent, MOST_OBSERVATIONS // len(batches))
                products = [(x.T @ x).cpu().double() for x in seen.split(GROUP_INPUTS, dim=1)]
                earlier = sums.get(each, [0] * len(products))
                sums[each] = [a + b for a, b in zip(products, earlier, strict=True)]
        self._groups = {
            each: [_group(x, index * GROUP_INPUTS) for index, x in enumerate(products)]
            for each, products in sums.items()
        }

    def weight_offsets(self, scheme: Scheme) -> tuple[bytes, ...]:
        """Round the weights at the scheme's scales, and give its :attr:`Scheme.weight_offsets`."""
        formats = get_formats(scheme.arithmetic)
        offsets = []
        for projection in self.network.projections:
            weight, gain = projection.synapses.weight, scheme.weight_gain(projection)
            rows = weight.reshape(len(weight), -1)
            levels = np.empty(rows.shape)
            for group in self._groups[projection]:
                exact = rows[:, group.columns].T.astype(float) * (gain / formats.weight_step)
                levels[:, group.columns] = _round(exact, group.shares, scheme.weight_bits).T
            nearest = round_weights(rows, gain, scheme.weight_bits, formats) // formats.weight_step
            offsets.append(pack_offsets(levels - nearest))
        return tuple(offsets)


def _observations(synapses: Synapses, sent: Tensor, count: int) -> Tensor:
    """About ``count`` rows, each what one neuron's weights meet in one step."""
    frames = sent.reshape(-1, *synapses.input_shape)
    wanted = max(count // math.prod(synapses.output_shape[1:]), 1)
    chosen = np.random.default_rng(0).permutation(len(frames))[:wanted]
    pooled = sum_pool(frames[None, chosen].float(), synapses.pool)[0]
    if not synapses.is_conv:
        return pooled.flatten(1)
    kernel = synapses.weight.shape[2:]
    patches = functional.unfold(pooled, kernel, padding=synapses.padding, stride=synapses.stride)
    return patches.transpose(1, 2).flatten(0, 1)


def _group(correlations: Tensor, start: int) -> _Group:
    power = correlations.diagonal()
    order = power.argsort(descending=True, stable=True)
    damped = correlations[order][:, order] + DAMPING * (power.mean() or 1) * torch.eye(len(order))
    factor = torch.linalg.cholesky(torch.linalg.inv(damped), upper=True)
    return _Group(start + order.numpy(), (factor / factor.diagonal()[:, None]).float().numpy())


def _round(exact: np.ndarray, shares: np.ndarray, bits: int) -> np.ndarray:
    """Whole levels for ``exact``, which has a row for each input.

    A weight of 0 is no synapse, and stays 0.
    """
    top = 2 ** (bits - 1)
    wanted = np.array(exact.clip(-top, top - 1), order="C")
    levels = np.empty(exact.shape)
    errors = np.empty(exact.shape)
    for start in range(0, len(exact), _BLOCK):
        stop = min(start + _BLOCK, len(exact))
        for i in range(start, stop):
            value = wanted[i] - shares[start:i, i] @ errors[start:i]
            levels[i] = np.rint(value).clip(-top, top - 1) * (exact[i] != 0)
            errors[i] = value - levels[i]
        wanted[stop:] -= shares[start:stop, stop:].T @ errors[start:stop]
    return levels
