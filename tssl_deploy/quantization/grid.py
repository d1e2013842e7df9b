"""Rounding onto Loihi's grid. Quantization after training and training for the chip share it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from hardware_models.loihi.network import BIAS_MANTISSA_LIMIT, INPUT_SHIFT, WEIGHT_MIN, WEIGHT_STEP

WEIGHT_BITS = range(2, 9)


@dataclass(frozen=True)
class LoihiGrid:
    """How one layer's floats become integers.

    Attributes:
        scale: The integer drive that stands for 1.0.
        input_scale: The graded input that stands for 1.0. None for a layer that receives spikes.
    """

    scale: float
    input_scale: float | None = None
    weight_bits: int = 8

    @property
    def weight_gain(self) -> float:
        return self.scale / (self.input_scale or 1)


def round_weights(weight: Tensor, gain: float, bits: int) -> Tensor:
    """Twice a signed integer: the only weights that Lava's Dense and Conv both leave alone."""
    top = 2 ** (bits - 1)
    levels = weight * (gain / WEIGHT_STEP)
    return levels.round_().clamp_(-top, top - 1).mul_(WEIGHT_STEP)


def round_bias(bias: Tensor, scale: float) -> Tensor:
    """With an exponent of 6, the only one that netx can load."""
    return (bias * scale).round().clamp(-BIAS_MANTISSA_LIMIT, BIAS_MANTISSA_LIMIT) * 2**INPUT_SHIFT


def exact_type(fan_in: int, input_peak: float) -> torch.dtype:
    """The cheapest type in which every partial sum of a layer is exact.

    float32 holds even integers up to 2**25. Factors up to 256 also survive TF32 and bfloat16,
    should the user have allowed those for matrix products.
    """
    fits = input_peak <= 256 and fan_in * input_peak * -WEIGHT_MIN <= 2**25
    return torch.float32 if fits else torch.float64


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and the libraries that convolve by Winograd's method or by FFT."""
    with (
        torch.autocast(device.type, enabled=False),
        torch.backends.cudnn.flags(enabled=False),
        torch.backends.nnpack.flags(enabled=False),
    ):
        yield
