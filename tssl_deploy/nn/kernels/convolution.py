"""The convolution by planes as an autograd function, and the choice of when to use it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

from hardware_models.synapses import Pair
from tssl_deploy.nn.kernels import plane_kernels as kernels
from tssl_deploy.nn.kernels.fast_paths import may_take_short_cut
from tssl_deploy.nn.kernels.numba_rows import LANES
from tssl_deploy.nn.kernels.plane_kernels import Transform
from tssl_deploy.nn.kernels.planes import WINOGRAD_TAPS, Axis, fourier_axis, winograd_axis
from tssl_deploy.nn.kernels.threads import threads

# The direct method multiplies faster, so this many times fewer products are needed to beat it.
_REQUIRED_SAVING = 1.5
_MAX_KERNEL_PLANES = 4_000_000  # values; more do not stay in the cache


def convolve(inputs: Tensor, weight: Tensor, stride: Pair, padding: Pair, exact: bool) -> Tensor:
    """``conv2d``. With ``exact``, only its gradients may be found by way of planes."""
    inputs = inputs.contiguous(memory_format=torch.channels_last)
    if _pays(inputs, weight, stride, padding):
        return by_planes(inputs, weight, padding, exact)
    return functional.conv2d(inputs, weight, None, stride, padding)


def by_planes(inputs: Tensor, weight: Tensor, padding: Pair, exact: bool) -> Tensor:
    """For float32 on the CPU, a stride of 1, and at least 16 output channels."""
    if inputs.shape[1] < LANES:
        more_channels = (0, 0, 0, 0, 0, LANES - inputs.shape[1])
        inputs = functional.pad(inputs, more_channels)
        weight = functional.pad(weight, more_channels)
    return _Convolution.apply(inputs, weight, padding, exact)


def _pays(inputs: Tensor, weight: Tensor, stride: Pair, padding: Pair) -> bool:
    """Whether the way by planes is possible, and takes enough fewer products."""
    images, channels, *sizes = inputs.shape
    filters, _, *taps = weight.shape
    spans = list(zip(sizes, taps, padding, strict=True))
    direct = images * weight.numel() * math.prod(n + 2 * p - k + 1 for n, k, p in spans)
    is_possible = stride == (1, 1) and filters >= LANES and all(2 * p < k <= n for n, k, p in spans)
    if not (is_possible and may_take_short_cut(inputs, weight, direct)):
        return False
    rows, columns = _axes(inputs, weight, padding)

    def transform(of_rows: np.ndarray, of_columns: np.ndarray) -> int:
        return of_rows.size * of_columns.shape[1] + len(of_rows) * of_columns.size

    channels, planes = max(channels, LANES), len(rows.input) * len(columns.input)
    for_tile = planes * channels * filters + channels * transform(rows.input, columns.input)
    for_tile += filters * transform(rows.output, columns.output)
    for_kernel = channels * filters * transform(rows.kernel, columns.kernel)
    n_products = images * rows.n_tiles * columns.n_tiles * for_tile + for_kernel
    fits = planes * channels * filters <= _MAX_KERNEL_PLANES
    return fits and direct >= _REQUIRED_SAVING * n_products


def _axes(inputs: Tensor, weight: Tensor, padding: Pair) -> tuple[Axis, Axis]:
    rows, columns = (
        winograd_axis(size, margin) if taps == WINOGRAD_TAPS else fourier_axis(size, taps, margin)
        for size, taps, margin in zip(inputs.shape[2:], weight.shape[2:], padding, strict=True)
    )
    return rows, columns


def _array(maps: Tensor) -> np.ndarray:
    return maps.detach().permute(0, 2, 3, 1).contiguous().numpy()


def _tensor(maps: np.ndarray) -> Tensor:
    return torch.from_numpy(maps).permute(0, 3, 1, 2)


def _empty(*shape: int) -> np.ndarray:
    return torch.empty(shape, dtype=torch.float32).numpy()  # aligned, unlike NumPy's


def _kernel_planes(weight: Tensor, rows: Axis, columns: Axis) -> np.ndarray:
    planes = _empty(len(rows.kernel), len(columns.kernel), *weight.shape[:2])
    kernels.to_planes(_array(weight), Transform(rows.kernel), Transform(columns.kernel), planes)
    return planes


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, padding: Pair, exact: bool) -> Tensor:
        rows, columns = ctx.axes = _axes(inputs, weight, padding)
        ctx.save_for_backward(inputs, weight)
        if exact:
            return functional.conv2d(inputs, weight, padding=padding)
        spans = zip(inputs.shape[2:], weight.shape[2:], padding, strict=True)
        outputs = _empty(len(inputs), *(n + 2 * p - k + 1 for n, k, p in spans), len(weight))
        kernel = _kernel_planes(weight.transpose(0, 1), rows, columns)
        kernels.forward(threads(), _array(inputs), kernel, rows, columns, outputs)
        return _tensor(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        inputs, weight = ctx.saved_tensors
        rows, columns = ctx.axes
        maps, is_needed = _array(inputs), ctx.needs_input_grad[0]
        filters, channels, *taps = weight.shape
        kernel = _kernel_planes(weight, rows, columns)
        grad_inputs = _empty(len(maps) if is_needed else 0, *maps.shape[1:])
        shares = torch.zeros(threads(), *kernel.shape[:2], channels, filters, dtype=torch.float32)
        kernels.backward(
            _array(grad_outputs), maps, kernel, rows, columns, grad_inputs, shares.numpy()
        )
        grad_weight = _empty(channels, *taps, filters)
        of_taps = Transform(rows.kernel), Transform(columns.kernel)
        kernels.from_planes(shares.sum(0).numpy(), *of_taps, grad_weight)
        by_inputs = _tensor(grad_inputs) if is_needed else None
        return by_inputs, _tensor(grad_weight).transpose(0, 1), None, None
