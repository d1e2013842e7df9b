"""Losses, each a sum over the batch.

Outputs are ``(steps, batch, neurons)``. Labels are class numbers, or for blended samples each
class's share, ``(batch, neurons)``. ``lengths``, ``(batch,)``, are the steps of each sample that
are not padding. Without them all steps count.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hardware_models.errors import TsslError
from tssl_deploy.nn.function import psc

_LOGITS_PER_THRESHOLD = 2.0
_SURE_CURRENT = 1.25  # in thresholds, at a probability of 1
_LEVEL_WEIGHT = 0.05


def kernel_loss(
    spikes: Tensor, target_spikes: Tensor, tau_s: float, lengths: Tensor | None = None
) -> Tensor:
    """Half the summed square of the difference between two filtered spike trains.

    Args:
        spikes: The output layer's, as ``(steps, batch, classes)``.
        target_spikes: The spikes that it should fire, in the same shape.
        tau_s: The time constant of the filter, in steps. Pass the neurons' own.
    """
    return without_padding(psc(spikes - target_spikes, tau_s), lengths).square().sum() / 2


def count_loss(
    spikes: Tensor,
    labels: Tensor,
    tau_s: float,
    desired_count: float,
    undesired_count: float,
    lengths: Tensor | None = None,
) -> Tensor:
    """Raises the right class's summed PSC to one count, and lowers the others' to another.

    The loss is summed over the batch.

    Args:
        spikes: The output layer's, as ``(steps, batch, classes)``.
        labels: The class of each sample.
        tau_s: The time constant of the filter, in steps. Pass the neurons' own.
        desired_count: The right class costs nothing at or above this.
        undesired_count: A wrong class costs nothing at or below this.
    """
    counts = without_padding(psc(spikes, tau_s), lengths).sum(0)
    share = _class_shares(labels, counts.shape[1])
    shortfall = (desired_count - counts).clamp(min=0).square()
    excess = (counts - undesired_count).clamp(min=0).square()
    errors = share * shortfall + (1 - share) * excess
    if lengths is None:
        return errors.sum() / (2 * len(spikes))
    return (errors.sum(1) / (2 * lengths)).sum()


def softmax_loss(
    spikes: Tensor,
    labels: Tensor,
    tau_s: float,
    logit_scale: float = 1.0,
    label_smoothing: float = 0.0,
    lengths: Tensor | None = None,
) -> Tensor:
    """Cross-entropy on each class's PSC summed over time. It is summed over the batch.

    Args:
        spikes: The output layer's, as ``(steps, batch, classes)``.
        labels: The class of each sample.
        tau_s: The time constant of the filter, in steps. Pass the neurons' own.
        logit_scale: Multiplies the sums before the softmax.
        label_smoothing: As in PyTorch's ``cross_entropy``.
    """
    logits = without_padding(psc(spikes, tau_s), lengths).sum(0) * logit_scale
    return functional.cross_entropy(
        logits, labels, reduction="sum", label_smoothing=label_smoothing
    )


def cross_entropy_loss(
    logits: Tensor, labels: Tensor, lengths: Tensor | None = None, label_smoothing: float = 0.0
) -> Tensor:
    """Cross-entropy on a logit for each step and class, such as a readout's voltage.

    Args:
        labels: ``(batch,)``, for the mean of a sample's logits over its steps. Or integers
            ``(batch, steps)``, for the mean of the loss over the steps whose label is not negative.
    """
    if labels.ndim == 1 or labels.is_floating_point():
        mean = _mean_over_steps(logits, lengths)
        return functional.cross_entropy(
            mean, labels, reduction="sum", label_smoothing=label_smoothing
        )
    _check_shape("labels", labels, (logits.shape[1], len(logits)))
    labels = labels.T.long()
    by_step = functional.cross_entropy(
        logits.permute(0, 2, 1),
        labels.clamp(min=0),
        reduction="none",
        label_smoothing=label_smoothing,
    )
    return _sum_of_means(by_step, without_padding(labels >= 0, lengths))


def squared_loss(outputs: Tensor, targets: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Half the squared error, as a mean over each sample's targets that are not NaN.

    Args:
        targets: ``(batch, outputs)``, for the mean of a sample's outputs over its steps, or
            ``(batch, steps, outputs)``.
    """
    steps, batch, size = outputs.shape
    if targets.ndim == 3:
        _check_shape("targets", targets, (batch, steps, size))
        targets = targets.transpose(0, 1)
    else:
        _check_shape("targets", targets, (batch, size))
        outputs, targets, lengths = _mean_over_steps(outputs, lengths)[None], targets[None], None
    is_counted = without_padding(~targets.isnan(), lengths)
    errors = (outputs - targets.nan_to_num()).square() / 2
    return _sum_of_means(errors, is_counted)


def without_padding(values: Tensor, lengths: Tensor | None) -> Tensor:
    """``(steps, batch, ...)``, with zeros after each sample's end."""
    if lengths is None:
        return values
    is_own = torch.arange(len(values), device=values.device)[:, None] < lengths
    return values * is_own.reshape(*is_own.shape, *[1] * (values.ndim - 2))


def current_loss(
    currents: Tensor, labels: Tensor, logit_scale: float, label_smoothing: float
) -> Tensor:
    """Cross-entropy on the output neurons' mean currents, ``(batch, neurons)``, in thresholds.

    Softmax leaves their common level free. The second term sets it so that a sure class fires at
    nearly every step and an unlikely one never, which lets the spikes rank the classes.
    """
    logits = currents * (_LOGITS_PER_THRESHOLD * logit_scale)
    level_error = logits.logsumexp(1) - _SURE_CURRENT * _LOGITS_PER_THRESHOLD * logit_scale
    entropy = functional.cross_entropy(
        logits, labels, reduction="sum", label_smoothing=label_smoothing
    )
    return entropy + _LEVEL_WEIGHT * level_error.square().sum()


def class_targets(labels: Tensor, n_classes: int, train: Tensor) -> Tensor:
    """Targets for :func:`kernel_loss`: the right class fires ``train``, the others are silent."""
    return train[:, None, None] * _class_shares(labels, n_classes)


def default_train(n_steps: int) -> Sequence[int]:
    """The authors' target spikes at any length: 0 1 1 1 ..., or from 10 steps on 0 1 0 1 ..."""
    if n_steps >= 10:
        return [step % 2 for step in range(n_steps)]
    if n_steps == 1:
        return [1]
    return [0] + [1] * (n_steps - 1)


def _class_shares(labels: Tensor, n_classes: int) -> Tensor:
    if labels.ndim == 2:
        return labels
    # Bytes, so that a product keeps the type of its other factor.
    return (labels[:, None] == torch.arange(n_classes, device=labels.device)).to(torch.int8)


def _mean_over_steps(values: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return values.mean(0)
    return without_padding(values, lengths).sum(0) / lengths[:, None]


def _sum_of_means(errors: Tensor, is_counted: Tensor) -> Tensor:
    """Each sample's mean counted error, or 0 if it has none, summed over the batch (axis 1)."""
    others = [axis for axis in range(errors.ndim) if axis != 1]
    return ((errors * is_counted).sum(others) / is_counted.sum(others).clamp(min=1)).sum()


def _check_shape(name: str, given: Tensor, wanted: tuple[int, ...]) -> None:
    if given.shape != wanted:
        raise TsslError(
            f"The {name} have shape {tuple(given.shape)}, and the output needs {wanted}. "
            f"The output has its steps first, and the {name} have the batch first."
        )
