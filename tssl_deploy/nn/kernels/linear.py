"""A dense layer's products in training: sparse where few inputs fire, or else the faster BLAS."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

from tssl_deploy.nn.kernels import sparse_kernels as kernels
from tssl_deploy.nn.kernels.fast_paths import may_take_short_cut
from tssl_deploy.nn.kernels.registers import STRIP
from tssl_deploy.nn.kernels.threads import threads

_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
# On AMD's processors with AVX-512, oneDNN multiplies twice as fast as MKL, which `@` calls.
_PREFERS_ONEDNN = _HAS_AVX512 and hasattr(torch.ops.mkldnn, "_linear_pointwise")
# About where a dense product catches up, since only that gains from wider vectors.
_MAX_DENSITY = 0.12 if _HAS_AVX512 else 0.25
_MIN_ROWS = 128  # with fewer, rearranging the weights costs more than it saves


def linear(inputs: Tensor, weight: Tensor) -> Tensor:
    """``inputs @ weight.T``, always by plain sums."""
    if not may_take_short_cut(inputs, weight, len(inputs) * weight.numel()):
        return functional.linear(inputs, weight)
    inputs, weight = inputs.contiguous(), weight.contiguous()
    if len(inputs) >= _MIN_ROWS and len(weight) >= STRIP:
        density = kernels.count_nonzero(inputs.detach().numpy().ravel()) / inputs.numel()
        if density <= _MAX_DENSITY:
            return _SparseLinear.apply(inputs, weight, density)
    if _PREFERS_ONEDNN:
        return _DenseLinear.apply(inputs, weight)
    return functional.linear(inputs, weight)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, for matrices that are contiguous or the transposes of such."""
    if _PREFERS_ONEDNN and torch.backends.mkldnn.enabled:
        return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")
    return a @ b


class _DenseLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        return _product(inputs, weight.T)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_outputs: Tensor) -> tuple[Tensor | None, Tensor]:
        inputs, weight = ctx.saved_tensors
        grad = grad_outputs.contiguous()
        grad_inputs = _product(grad, weight) if ctx.needs_input_grad[0] else None
        return grad_inputs, _product(grad.T, inputs)


class _SparseLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, density: float) -> Tensor:
        ctx.save_for_backward(weight)
        tasks = threads()
        by_sample, ctx.by_input = kernels.compress(tasks, inputs.detach().numpy(), density)
        outputs = inputs.new_empty(len(inputs), len(weight))
        kernels.multiply(tasks, by_sample, weight.detach().numpy().T, outputs.numpy())
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_outputs: Tensor) -> tuple[Tensor | None, Tensor, None]:
        (weight,) = ctx.saved_tensors
        grad, grad_weight = grad_outputs.contiguous(), torch.empty_like(weight)
        kernels.multiply(threads(), ctx.by_input, grad.numpy(), grad_weight.numpy().T)
        grad_inputs = _product(grad, weight) if ctx.needs_input_grad[0] else None
        return grad_inputs, grad_weight, None
