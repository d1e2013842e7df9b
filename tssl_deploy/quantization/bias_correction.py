"""Gives back in each channel's bias what rounding takes from its drive."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hardware_models.network import INPUT, Network, Population
from hardware_models.quantized import Scheme
from tssl_deploy.nn.executor import Executor
from tssl_deploy.quantization.calibration import Calibration, drive_of
from tssl_deploy.quantization.integers import integers_of

Corrections = dict[str, tuple[float, ...]]


@torch.no_grad()
def bias_corrections(
    network: Network, scheme: Scheme, calibration: Calibration
) -> tuple[Corrections, Corrections]:
    """Two candidates for :attr:`Scheme.bias_corrections`: the mean error and the median one.

    Where most of a picture is blank, the median is the error on that background. A whole channel
    has the same drive there, so a small error can move all its spikes at once.

    Args:
        network: As the scheme prepares it.
    """
    inputs = calibration.batches[0]
    activity = Executor.of(network, inputs.device).run(inputs, calibration.n_steps)
    rounding = replace(scheme, steady_state_bias=False, channel_gains={})
    integers = integers_of(network, rounding).network
    by_mean, by_median = {}, {}
    for population in network.populations:
        name = population.name
        if not (np.any(population.neurons.bias) or np.any(population.neurons.current_bias)):
            continue  # a new bias would cost memory, and few frameworks could import it
        errors = []
        for exact, rounded in zip(network.into(name), integers.into(name), strict=True):
            sent = inputs if exact.source is INPUT else activity[exact.source]
            sent_on_chip = sent
            if exact.source is INPUT and scheme.input_scale:
                sent_on_chip = (sent * scheme.input_scale).round()
            found = drive_of(rounded.synapses, sent_on_chip) / scheme.scales[name]
            errors.append(drive_of(exact.synapses, sent) - found)
        by_channel = sum(errors[1:], errors[0]).transpose(0, 2).flatten(1)
        by_mean[name] = _as_bias(by_channel.mean(1), population, calibration.n_steps)
        by_median[name] = _as_bias(by_channel.median(1).values, population, calibration.n_steps)
    return by_mean, by_median


def _as_bias(error: Tensor, population: Population, n_steps: int) -> tuple[float, ...]:
    """The bias that makes up for a steady error in each channel's drive.

    A bias in the synaptic current equals that error. One in the voltage must equal the current that
    the error builds up, on average over the steps.
    """
    neurons = population.neurons
    gain = np.ones(1)
    if not np.any(neurons.current_bias):
        keeps = np.broadcast_to(neurons.current_keep, population.shape).reshape(len(error), -1)
        gain = (keeps.mean(1, keepdims=True) ** np.arange(n_steps)).cumsum(1).mean(1)
    return tuple((error.cpu().numpy() * gain).astype(np.float32).tolist())
