"""A dense layer whose outputs and weight gradients cost only as much as its input has spikes."""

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

# About where BLAS catches up. It gains from wider vectors; a sparse product waits for memory.
_MAX_DENSITY = 0.12 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 0.25
_MIN_ROWS = 128  # with fewer, rearranging the weights costs more than it saves


def linear(inputs: Tensor, weight: Tensor) -> Tensor:
    """``inputs @ weight.T``, always by plain sums."""
    is_large = len(inputs) >= _MIN_ROWS and len(weight) >= STRIP
    if is_large and may_take_short_cut(inputs, weight, len(inputs) * weight.numel()):
        inputs = inputs.contiguous()
        density = kernels.count_nonzero(inputs.detach().numpy().ravel()) / inputs.numel()
        if density <= _MAX_DENSITY:
            return _SparseLinear.apply(inputs, weight, density)
    return functional.linear(inputs, weight)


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
        grad, grad_weight = grad_outputs.contiguous().numpy(), torch.empty_like(weight)
        kernels.multiply(threads(), ctx.by_input, grad, grad_weight.numpy().T)
        grad_inputs = grad_outputs @ weight if ctx.needs_input_grad[0] else None
        return grad_inputs, grad_weight, None
