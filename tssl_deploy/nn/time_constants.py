"""Time constants that each neuron learns for itself."""

from __future__ import annotations

import math

import torch
from torch import nn

from tssl_deploy.nn.kernels.dynamics import Decays
from tssl_deploy.nn.neuron import Neuron

MIN_TAU_STEPS, MAX_TAU_STEPS = 1.05, 500.0  # a decay of 12 bits holds the longest to within 6 %
_START_SPREAD = 1.5  # in logarithms, to either side
_PACE = 3.0  # Adam moves all parameters alike, and a logarithm has further to go than a weight


class TimeConstants(nn.Module):
    """``tau_s`` and ``tau_m`` of each neuron, or of each channel of a convolution.

    What is learned is the logarithm of ``tau - 1``, as an offset from the neuron's own. Weight
    decay thus pulls a time constant towards the one that was asked for.
    """

    def __init__(self, channels: int, neuron: Neuron) -> None:
        super().__init__()
        self.centres = [_logit(neuron.tau_s), _logit(neuron.tau_m)]
        spread = torch.empty(2, channels).uniform_(-_START_SPREAD, _START_SPREAD)
        self.offsets = nn.Parameter(spread / _PACE)
        self.keep_in_range()

    def forward(self) -> Decays:
        """``1 - 1 / tau`` of each."""
        current_keep, voltage_keep = (
            (centre + _PACE * offset).sigmoid()
            for centre, offset in zip(self.centres, self.offsets, strict=True)
        )
        return Decays(current_keep, voltage_keep)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        lowest, highest = _logit(MIN_TAU_STEPS), _logit(MAX_TAU_STEPS)
        for centre, offset in zip(self.centres, self.offsets, strict=True):
            offset.clamp_((lowest - centre) / _PACE, (highest - centre) / _PACE)


def _logit(tau: float) -> float:
    """The logit of the keep ``1 - 1 / tau``, with ``tau`` held to what may be learned."""
    return math.log(min(max(tau, MIN_TAU_STEPS), MAX_TAU_STEPS) - 1)
