"""A chip's integers in PyTorch: rounding that gradients pass through, and sums that stay exact.

The values are those of :mod:`hardware_models.fixed_point.rounding`, on the tensors' own device.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from hardware_models.formats import FixedPoint

_FLOAT32_EXACT = 2**24
_BFLOAT16_EXACT = 256


class _StraightThrough(torch.autograd.Function):
    """Gives ``rounded``, with the gradient that ``slope * latent`` would have."""

    @staticmethod
    def forward(ctx: Any, latent: Tensor, rounded: Tensor, slope: float) -> Tensor:
        ctx.slope = slope
        return rounded

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * ctx.slope, None, None


def round_weights(
    latent: Tensor, gain: float, weight_gain: float, bits: int, formats: FixedPoint
) -> Tensor:
    """The integers for float weights of ``gain * latent``."""
    top, step = 2 ** (bits - 1), formats.weight_step
    levels = (latent.detach() * gain).mul_(weight_gain / step)
    rounded = levels.round_().clamp_(-top, top - 1).mul_(step)
    return _StraightThrough.apply(latent, rounded, gain * weight_gain)


def round_bias(bias: Tensor, scale: float, formats: FixedPoint, *, fine: bool) -> Tensor:
    """The bias in units of the state. A ``fine`` one takes the smallest exponent that fits it."""
    limit, unit = formats.bias_mantissa_limit, formats.drive_unit
    if fine:
        whole = (bias.detach().double() * (scale * unit)).round()
        # In integers, since log2() and pow() may round otherwise on a GPU.
        exponents = torch.arange(2**formats.bias_exponent_bits - 1, device=bias.device)
        is_too_small = whole.abs()[..., None] > (limit << exponents)
        step = 1 << is_too_small.sum(-1)
        rounded = ((whole / step).round().clamp(-limit, limit) * step).to(bias.dtype)
    else:
        rounded = (bias.detach() * scale).round().clamp(-limit, limit) * unit
    return _StraightThrough.apply(bias, rounded, scale * unit)


def round_input(
    inputs: Tensor, input_scale: float | None, formats: FixedPoint
) -> tuple[Tensor, float]:
    """The chip's input, and a bound on its size. To spare a wait, a GPU gets the format's limit."""
    if input_scale is None:
        return inputs, 1.0
    limit = formats.graded_limit
    graded = (inputs * input_scale).round_().clamp_(-limit, limit)
    largest = float(graded.abs().max()) if graded.is_cpu else limit
    return graded, largest


def exact_type(largest_input: float, summed_inputs: float, formats: FixedPoint) -> torch.dtype:
    """The cheapest type in which every partial sum into a neuron is exact.

    Factors of 8 bits also survive TF32 and bfloat16, should the user have allowed those.

    Args:
        summed_inputs: A bound on the sum of the sizes of all of a neuron's inputs.
    """
    largest_level = 2 ** (formats.weight_bits - 1)
    if formats.weight_step.bit_count() > 1:  # a power of two costs no precision
        largest_level *= formats.weight_step
    is_narrow = max(largest_input, largest_level) <= _BFLOAT16_EXACT
    is_exact = is_narrow and summed_inputs * largest_level <= _FLOAT32_EXACT
    return torch.float32 if is_exact else torch.float64


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and the libraries that convolve by Winograd's method or by FFT."""
    # Not cudnn.flags(), which raises once the user has set an fp32_precision.
    had_cudnn = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        with torch.autocast(device.type, enabled=False), torch.backends.nnpack.flags(enabled=False):
            yield
    finally:
        torch.backends.cudnn.enabled = had_cudnn
