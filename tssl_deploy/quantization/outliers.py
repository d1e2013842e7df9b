"""Finds the channels and the weights that would force a coarse scale on their whole layer."""

from __future__ import annotations

import numpy as np

from hardware_models.network import INPUT, Network

REACH = 1.5
"""A channel is halved until its peak is at most this many times the median of its layer's."""

CLIPPING_FACTORS = (1.5, 2.25, 3.4, 5.0)
MOST_CLIPPED_SHARE = 0.01


def outlier_gains(
    network: Network, peak_drives: dict[str, np.ndarray]
) -> dict[str, tuple[float, ...]]:
    """For :attr:`Scheme.channel_gains`, from each layer's highest drive by channel.

    A layer with graded input shares its range between inputs and weights, and has none to spare.
    Scaling a channel down, threshold and all, changes none of its spikes, and frees that range. The
    common neuron is left alone, since thresholds by channel would take it off a chip's stock one.
    """
    gains = {}
    for name in dict.fromkeys(each.target for each in network.out_of(INPUT)):
        neurons, peaks = network[name].neurons, peak_drives[name]
        if not (neurons.spiking and neurons.features_once_rounded() and peaks.any()):
            continue
        excess = np.maximum(peaks / (REACH * np.median(peaks[peaks > 0])), 1)
        if excess.max() > REACH:  # or else the wider margin would eat what is won
            gains[name] = tuple((0.5 ** np.ceil(np.log2(excess))).tolist())
    return gains


def clipping_factors(network: Network, name: str) -> list[float]:
    """How many times finer a layer's weights could be, if a few outlying ones were clipped."""
    sizes = np.abs(np.concatenate([each.synapses.weight.ravel() for each in network.into(name)]))
    if not sizes.any():
        return []
    room = sizes.max() / np.quantile(sizes[sizes > 0], 1 - MOST_CLIPPED_SHARE)
    return [factor for factor in CLIPPING_FACTORS if factor <= room]
