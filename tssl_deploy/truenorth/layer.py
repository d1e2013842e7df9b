"""A layer whose every forward pass, in training too, is one that TrueNorth's cores could make."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from hardware_models.network import Population
from hardware_models.synapses import Synapses
from hardware_models.truenorth.profile import Profile
from hardware_models.truenorth.program import integrate_and_fire
from tssl_deploy.nn.kernels.dynamics import Rule
from tssl_deploy.nn.neuron import Neuron, Reset, fire
from tssl_deploy.truenorth.wiring import Wiring

SYNAPSE_WEIGHT = 4  # above 1, so that leak and threshold can move by a part of a synapse
LATENT_STEP = 0.1  # the latent weight of a synapse; ordinary learning rates suit this size
BFLOAT16_EXACT = 256  # it holds every integer up to here
MOMENTUM = 0.1
MIN_DEVIATION = 0.25  # in synapses; keeps a neuron whose input never varies finite
INITIAL_SPREAD, INITIAL_RATE = 0.5, 0.25


class TernaryLayer(nn.Module):
    """Integrate-and-fire neurons with weights of -w, 0 or +w, and an integer leak as bias::

        v    += w * ternary(latent) @ spikes[t] + leak
        spike = v > threshold
        v     = 0 (or v - threshold) where spike

    Ternary weights cannot set the size of a neuron's input, so its leak and threshold do. They
    are batch normalization, folded and rounded: they give the input, in thresholds per step, the
    learned mean ``rate`` and deviation ``spread``. Gradients pass straight through all rounding.

    Spikes are ``(steps, neurons, batch)``, so that a group's inputs are whole rows to gather.
    """

    sources: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, name: str, wiring: Wiring, reset: Reset, rule: Rule, profile: Profile):
        super().__init__()
        self.name, self.wiring, self.profile = name, wiring, profile
        self.neuron = Neuron(tau_m=math.inf, tau_s=1, threshold=1, reset=reset, rule=rule)
        self.synapse_weight = min(SYNAPSE_WEIGHT, profile.max_weight)
        latent = torch.empty(wiring.groups, wiring.width, wiring.fan_in)
        self.latent = nn.Parameter(latent.uniform_(-LATENT_STEP, LATENT_STEP))
        self.rate = nn.Parameter(torch.full((wiring.channels,), INITIAL_RATE))
        self.log_spread = nn.Parameter(torch.full((wiring.channels,), math.log(INITIAL_SPREAD)))
        self.register_buffer("mean", torch.zeros(wiring.channels))
        self.register_buffer("variance", torch.full((wiring.channels,), wiring.fan_in / 16))
        self.register_buffer("sources", torch.tensor(wiring.sources()).ravel(), persistent=False)

    def forward(self, spikes: Tensor) -> Tensor:
        steps, _, batch = spikes.shape
        counts = self._net_input(spikes)
        if self.training:
            integers = self._integers(*self._observe(counts), self.rate, self.log_spread)
            fired = self._fire_with_gradient(counts, *integers)
        else:
            fired = self._fire_in_integers(counts, *self._deployed_integers())
        return fired.reshape(steps, -1, batch)

    def ternary(self) -> Tensor:
        # A GPU would multiply by a plain number's reciprocal, which rounds otherwise.
        return _straight_through(self.latent / self.latent.new_full((), LATENT_STEP), -1, 1)

    @torch.no_grad()
    def clamp_latent(self) -> None:
        """Keep the latent weights in range: one that drifted far could never come back."""
        self.latent.clamp_(-1.5 * LATENT_STEP, 1.5 * LATENT_STEP)

    @torch.no_grad()
    def integer_layer(self) -> tuple[Population, Synapses]:
        leak, threshold, weight = (
            values.cpu().numpy().astype(np.int32)
            for values in (*self._deployed_integers(), self.ternary())
        )
        synapses = self.wiring.synapses(weight.astype(np.int16) * self.synapse_weight)
        shape = self.wiring.shape
        leak, threshold = (x.reshape(-1, *[1] * (len(shape) - 1)) for x in (leak, threshold))
        neurons = integrate_and_fire(threshold, leak, subtract=self.neuron.reset == "subtract")
        return Population(self.name, shape, neurons), synapses

    def _net_input(self, spikes: Tensor) -> Tensor:
        """Excitatory less inhibitory spikes, ``(steps, channels, positions * batch)``."""
        steps, wiring, device = len(spikes), self.wiring, spikes.device.type
        in_bfloat16 = torch.is_autocast_enabled(device) and wiring.fan_in <= BFLOAT16_EXACT
        spikes = spikes.to(torch.bfloat16 if in_bfloat16 else torch.float32)
        if any(wiring.padding):  # `sources` points at one more, silent neuron for the padding
            spikes = nn.functional.pad(spikes, (0, 0, 0, 1))
        seen = spikes.index_select(1, self.sources).view(steps, wiring.groups, wiring.fan_in, -1)
        with torch.autocast(device, enabled=False):
            counts = (self.ternary().to(seen.dtype) @ seen).transpose(1, 2)
        counts = counts.to(torch.float32, memory_format=torch.contiguous_format)
        return counts.reshape(steps, wiring.channels, -1)

    def _observe(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The batch's mean and variance of each channel's input per step. Updates the buffers."""
        totals = counts.sum(0)
        mean = totals.mean(1) / len(counts)
        variance = ((totals * totals).mean(1) / len(counts) ** 2 - mean.square()).clamp(min=0)
        self.mean.lerp_(mean.detach(), MOMENTUM)
        self.variance.lerp_(variance.detach(), MOMENTUM)
        return mean, variance

    def _deployed_integers(self) -> tuple[Tensor, Tensor]:
        """The leaks and thresholds that go to the chip.

        They are computed on the CPU: a GPU's exp() can differ in the last bit, and so a threshold.
        """
        learned = (self.mean, self.variance, self.rate, self.log_spread)
        return self._integers(*(values.cpu() for values in learned))

    def _integers(
        self, mean: Tensor, variance: Tensor, rate: Tensor, log_spread: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each channel's leak and threshold."""
        weight, profile = self.synapse_weight, self.profile
        deviation = weight * (variance + MIN_DEVIATION**2).sqrt()
        threshold = _straight_through(deviation / log_spread.exp(), 1, profile.max_threshold - 1)
        leak = rate * threshold - weight * mean
        return _straight_through(leak, -profile.max_leak, profile.max_leak), threshold

    def _fire_with_gradient(self, counts: Tensor, leak: Tensor, threshold: Tensor) -> Tensor:
        # Scaled to a threshold of 1. Half a unit keeps float rounding away from every tie.
        offset = torch.zeros(len(counts), 1, device=counts.device)
        if self.neuron.reset == "subtract":
            offset[0] = 0.5
        else:
            threshold = threshold + 0.5
        bias, gain = (leak - offset) / threshold, self.synapse_weight / threshold
        return fire(torch.addcmul(bias[..., None], counts, gain[:, None]), self.neuron)

    def _fire_in_integers(self, counts: Tensor, leak: Tensor, threshold: Tensor) -> Tensor:
        leak, threshold = (x.to(counts.device, torch.int32)[:, None] for x in (leak, threshold))
        fired = torch.empty_like(counts)
        potential = torch.zeros_like(counts[0], dtype=torch.int32)
        for step, count in enumerate(counts):
            potential.add_(count.int(), alpha=self.synapse_weight).add_(leak)
            fired[step] = spike = potential > threshold
            potential -= spike * (threshold if self.neuron.reset == "subtract" else potential)
        return fired


def _straight_through(values: Tensor, low: int, high: int) -> Tensor:
    """Exactly the nearest integer in range, with the gradient of ``values``."""
    return values.detach().round().clamp(low, high) + (values - values.detach())
