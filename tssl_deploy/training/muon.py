"""Muon (Jordan et al. 2024): steps along the momentum, with all its singular values near 1.

PyTorch's own takes no convolution kernels, cannot skip a step without asking the GPU, and
multiplies in bfloat16, which most CPUs do slowly.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

MOMENTUM = 0.9
MIN_SIDE = 16  # a thinner matrix, such as most output layers, has few directions to even out

# Jordan's quintic. Five rounds take singular values from 0.002 up to between 0.68 and 1.2.
_COEFFICIENTS, _ROUNDS = (3.4445, -4.7750, 2.0315), 5
_ADAMW_STEP_RMS = 0.2  # Liu et al. 2025: at this size, AdamW's lr and weight_decay carry over


def suits_muon(parameter: Tensor) -> bool:
    return parameter.ndim > 1 and min(len(parameter), parameter[0].numel()) >= MIN_SIDE


def orthogonalize(matrix: Tensor) -> Tensor:
    """By Newton-Schulz iteration, carried out on the Gram matrix of the shorter side."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    linear, cubic, quintic = _COEFFICIENTS
    gram = matrix @ matrix.T
    whitening = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(_ROUNDS):
        factor = linear * identity + cubic * gram + quintic * gram @ gram
        whitening, gram = factor @ whitening, factor @ gram @ factor
    return whitening @ matrix


class Muon(torch.optim.Optimizer):
    """With Nesterov's momentum. A kernel counts as a matrix with a row for each filter."""

    def __init__(self, parameters: list[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, grad_scale: Tensor, is_sound: Tensor) -> None:  # type: ignore[override]
        """Gradients are divided by ``grad_scale``. Unless ``is_sound``, nothing changes."""
        (group,) = self.param_groups
        lr = group["lr"] * is_sound  # an `if` would wait for the GPU
        for weight in group["params"]:
            if weight.grad is None:
                continue
            state = self.state[weight]
            if not state:
                state["momentum"] = torch.zeros_like(weight)
            momentum = state["momentum"]
            gradient = torch.where(is_sound, weight.grad / grad_scale, momentum)
            momentum.lerp_(gradient, 1 - MOMENTUM)
            ahead = gradient.lerp(momentum, MOMENTUM)
            direction = orthogonalize(ahead.flatten(1))
            size = lr * _ADAMW_STEP_RMS * math.sqrt(max(direction.shape))
            weight.mul_(1 - lr * group["weight_decay"]).sub_(size * direction.view_as(weight))
