"""Batch normalization in a form that folds, exactly, into a spiking layer's weights and bias."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_MOMENTUM = 0.05
_EPSILON = 1e-5


class DriveNorm(nn.Module):
    """Standardizes each channel's drive over steps, samples and positions.

    A constant in the drive would pass through the synaptic filter, and a neuron's bias does not. So
    the drive is only scaled, and its mean comes off the bias::

        factor = spread / sqrt(variance)
        drive  = factor * drive
        bias   = bias - passed * factor * mean

    Args:
        spread: The drive's standard deviation at the start. It is learned for each channel.
        passed: The current that a constant drive of 1 gives, on average over the steps.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, channels: int, spread: float, passed: float) -> None:
        super().__init__()
        self.spread = nn.Parameter(torch.full((channels,), float(spread)))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("variance", torch.ones(channels))
        self.passed = passed
        self.batches_seen = 0

    def forward(self, drive: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """``drive`` is ``(steps, batch, channels, ...)``."""
        offset = self.factor() * self.mean
        rows = drive.flatten(0, 1)
        has_variance = self.training and rows[:, 0].numel() > 1
        if has_variance:
            self.batches_seen += 1
        # At first a plain mean, or the statistics would start from 0 and 1 and lag in a short run.
        momentum = max(_MOMENTUM, 1 / max(self.batches_seen, 1))
        # PyTorch's kernel subtracts the batch's mean, and `offset` puts the running mean back.
        scaled = functional.batch_norm(
            rows, self.mean, self.variance, self.spread, offset, has_variance, momentum, _EPSILON
        )
        return scaled.unflatten(0, drive.shape[:2]), bias - self.passed * offset

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.batches_seen, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.batches_seen = int(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Version 1 of the resume file has no count, and goes on as it began."""
        state.setdefault(f"{prefix}_extra_state", torch.tensor(round(1 / _MOMENTUM)))
        super()._load_from_state_dict(state, prefix, *rest)

    def factor(self) -> Tensor:
        return self.spread.detach() * (self.variance + _EPSILON).rsqrt()

    @torch.no_grad()
    def fold_into(self, weights: list[Tensor], bias: Tensor) -> None:
        """``weights`` are all those whose drive was normalized, which a loop's was not."""
        factor = self.factor()
        for weight in weights:
            weight *= factor.view(-1, *[1] * (weight.ndim - 1))
        bias -= self.passed * factor * self.mean
