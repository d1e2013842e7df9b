"""Graphs as other people write them, by what they show."""

import nir
import numpy as np
import torch

from tests.support.nir_nodes import (
    DT,
    affine,
    between,
    chain,
    conv,
    delay,
    flatten,
    in_a_path,
    lif,
    linear,
    neuron,
    pool,
    with_feedback,
    with_path,
)
from tssl_deploy.nn.imported_network import ImportedNetwork

IMAGE = (2, 9, 11)
SUM, AVG = nir.SumPool2d, nir.AvgPool2d
RECURRENT_CELL = with_feedback((6,), nir.Scale(np.ones(6)), neuron("CubaLIF", 6), affine(6, 6))

# Graphs whose first layer must remain a convolution.
SHARED_KERNELS = {
    "rectangular conv": chain(
        IMAGE, conv(3, 2, 3, 2, stride=(2, 1), padding=(1, 2)), lif(3, 5, 14)
    ),
    "dilation": chain(IMAGE, conv(3, 2, 3, 2, dilation=(2, 3)), lif(3, 5, 8)),
    "groups": chain((4, 5, 6), conv(6, 2, 3, 3, groups=2), lif(6, 3, 4)),
    "same, even kernel": chain(IMAGE, conv(3, 2, 4, 3, padding="same"), lif(3, 9, 11)),
    "valid": chain(IMAGE, conv(3, 2, 3, 3, padding="valid"), lif(3, 7, 9)),
    "conv1d": chain(
        (2, 20),
        *(conv(4, 2, 3, stride=2, padding=1), lif(4, 10, r=9.0)),
        *(conv(4, 2, 2, padding="same", dilation=3, groups=2), lif(4, 10, r=9.0)),
        *(flatten(), linear(5, 40), lif(5)),
    ),
    "pool into neurons": chain(IMAGE, pool(SUM, 2), lif(2, 4, 5)),
    "two pools": chain(IMAGE, pool(SUM, (2, 1)), pool(AVG, 2), lif(2, 2, 5)),
    "overlapping pool": chain(IMAGE, pool(AVG, 3, stride=2, padding=1), lif(2, 5, 6, r=5.0)),
    "pool, padded conv": chain(IMAGE, pool(AVG, 2), conv(3, 2, 3, 3, padding=1), lif(3, 4, 5)),
    "conv, pool": chain(IMAGE, conv(3, 2, 3, 3, padding=1), pool(AVG, 2), lif(3, 4, 5)),
    "conv, conv": chain(
        IMAGE,
        conv(3, 2, 3, 3, stride=2, padding=1),
        conv(4, 3, 2, 3, stride=2),
        lif(4, 2, 2, r=9.0),
    ),
    "gains by channel": chain(
        IMAGE,
        *(nir.Scale(between(1, 2, (2, 1, 1))), pool(SUM, 2), conv(3, 2, 3, 3, padding=1)),
        lif(3, 4, 5, v_threshold=between(0.5, 2, (3, 1, 1))),
    ),
    "leak by pixel": chain(IMAGE, conv(3, 2, 3, 3), lif(3, 7, 9, v_leak=between(0, 1, (3, 7, 9)))),
    "conv feedback": with_feedback(
        IMAGE, conv(3, 2, 3, 3), lif(3, 7, 9), conv(3, 3, 3, 3, padding=1)
    ),
}
DENSE = {
    **{kind: chain((8,), affine(6, 8), neuron(kind, 6)) for kind in ("IF", "LIF", "CubaLIF")},
    **{
        kind: chain((8,), affine(6, 8), lif(6), affine(4, 6), neuron(kind, 4))
        for kind in ("I", "LI", "CubaLI")
    },
    "weights last": chain((8,), affine(6, 8), lif(6), affine(4, 6)),
    "no weights": chain((8,), lif(8), neuron("IF", 8)),
    "three in a row": chain((8,), affine(9, 8), nir.Scale(between(1, 3, 9)), affine(6, 9), lif(6)),
    "everything by neuron": chain(
        (8,),
        affine(6, 8),
        neuron(
            "CubaLIF",
            6,
            r=between(2, 4, 6),
            w_in=between(1, 2, 6)[::-1],
            v_leak=between(-0.5, 0.5, 6),
            v_threshold=between(0.2, 2, 6),
        ),
    ),
    "feedback": with_feedback(
        (8,), affine(6, 8), lif(6, v_threshold=between(0.5, 2, 6)), affine(6, 6)
    ),
    "one-to-one feedback": with_feedback((8,), affine(6, 8), lif(6), nir.Scale(between(-1, 1, 6))),
    "nested twice": chain((8,), affine(6, 8), chain((6,), RECURRENT_CELL, affine(4, 6)), lif(4)),
    "pool, dense": chain(IMAGE, pool(AVG, 2), flatten(), affine(6, 40), lif(6)),
    "conv, dense": chain(IMAGE, conv(3, 2, 3, 3), flatten(), affine(6, 189), lif(6)),
    "padded conv after conv": chain(
        IMAGE, conv(3, 2, 3, 3), conv(2, 3, 3, 3, padding=1), neuron("CubaLIF", (2, 7, 9))
    ),
    "scale by pixel, pool": chain(
        IMAGE, nir.Scale(between(0, 1, IMAGE)), pool(SUM, 2), lif(2, 4, 5)
    ),
    "threshold by pixel, then conv": chain(
        IMAGE,
        *(conv(3, 2, 3, 3), lif(3, 7, 9, v_threshold=between(0.5, 2, (3, 7, 9)))),
        *(pool(SUM, 2), conv(2, 3, 2, 2), lif(2, 2, 3)),
    ),
    "image into conv1d": chain(
        IMAGE, pool(SUM, 2), flatten(start_dim=1), conv(3, 2, 3), lif(3, 18)
    ),
    "feedback by pixel": with_feedback(
        IMAGE, conv(3, 2, 3, 3), lif(3, 7, 9), nir.Scale(between(-1, 1, (3, 7, 9)))
    ),
}
BEYOND_CHAINS = {
    "skip": with_path("input", "n3"),
    "skip from weights": with_path("n0", "n3"),
    "branch": in_a_path("n1", "n3", affine(5, 6), neuron("CubaLIF", 5), linear(6, 5)),
    "two layers into the output": in_a_path("n1", "output", linear(6, 6), lif(6)),
    "delay": chain((6,), linear(6, 6), delay(2, 6), lif(6)),
    "delays by neuron": chain((6,), delay([0, 1, 3, 0, 2, 3], 6), linear(5, 6), lif(5)),
    "delayed bias": chain((6,), affine(6, 6), delay(3, 6), neuron("CubaLIF", 6)),
    "delay last": chain((6,), linear(6, 6), lif(6), delay(1, 6)),
    "delayed skip": in_a_path("input", "n3", delay(2, 6), linear(6, 6)),
    "loop": in_a_path("n3", "n1", linear(6, 6), delay(2, 6)),
    "loop without a delay": with_path("n3", "n1"),
    "loop into weights": with_path("n1", "n0"),
    "taus by neuron": chain(
        (6,),
        affine(6, 6),
        neuron("CubaLIF", 6, tau_mem=between(DT, 9 * DT, 6), tau_syn=between(DT, 3 * DT, (6,))),
    ),
    "reset": chain((6,), linear(6, 6), lif(6, v_reset=between(-0.5, 0.5, 6))),
    "negative threshold": chain((6,), nir.Scale(-np.ones(6)), lif(6, v_threshold=-0.4)),
    "threshold": chain((6,), linear(6, 6), nir.Threshold(between(0.1, 0.6, 6))),
    "hidden LI": chain((6,), neuron("LI", 6), linear(6, 6), lif(6)),
}
GRAPHS = SHARED_KERNELS | DENSE | BEYOND_CHAINS


def run(network, inputs):
    return ImportedNetwork(network, len(inputs))(torch.tensor(inputs)).numpy()
