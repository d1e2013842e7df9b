"""How near some answers are to their labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from exporters.interface import NO_CLASS

ALL_STEPS_NOTE = "Among all steps, one without a label counts as class 0."


@dataclass(frozen=True)
class Metrics:
    """Each is None where it does not apply, or where nothing is labelled.

    Attributes:
        accuracy: From 0 to 1: over the samples, or over the steps that have a label.
        all_steps_accuracy: Over all steps but padding. One without a label counts as class 0.
        rmse: The root of the mean squared error over all targets, in their units.
        r2: 1 minus the squared error over the targets' variance, as a mean over the outputs.
    """

    accuracy: float | None = None
    all_steps_accuracy: float | None = None
    rmse: float | None = None
    r2: float | None = None

    @classmethod
    def of(cls, predictions: np.ndarray, labels: np.ndarray | None) -> Metrics:
        if labels is None or not len(labels):
            return cls()
        if labels.dtype.kind == "f":
            return cls._of_values(predictions, labels)
        if labels.ndim == 1:
            return cls(float(np.mean(predictions == labels)))
        is_labelled, is_run = labels != NO_CLASS, predictions != NO_CLASS
        if not is_labelled.any():
            return cls()
        is_right = predictions == np.where(is_labelled, labels, 0)
        return cls(float(is_right[is_labelled].mean()), float(is_right[is_run].mean()))

    @classmethod
    def from_columns(cls, row: Mapping[str, Any], part: str) -> Metrics:
        """From keys such as ``validation_accuracy``, as training records them."""
        return cls(*(row.get(f"{part}_{each.name}") for each in fields(cls)))

    @classmethod
    def _of_values(cls, predictions: np.ndarray, targets: np.ndarray) -> Metrics:
        errors, explained = [], []
        for output in range(targets.shape[-1]):
            is_given = ~np.isnan(targets[..., output])
            wanted = targets[..., output][is_given]
            errors.append(np.square(predictions[..., output][is_given] - wanted))
            if len(wanted) and np.ptp(wanted):
                explained.append(1 - errors[-1].mean() / wanted.var())
        squares = np.concatenate(errors)
        return cls(
            rmse=float(np.sqrt(squares.mean())) if len(squares) else None,
            r2=float(np.mean(explained)) if explained else None,
        )

    def __bool__(self) -> bool:
        return self.accuracy is not None or self.rmse is not None

    def __str__(self) -> str:
        return self.figures if self.accuracy is None else f"Accuracy {self.figures}"

    @property
    def figures(self) -> str:
        """As text, for a sentence that has said already what is measured."""
        if self.rmse is not None:
            text = f"RMSE {self.rmse:.4g}"
            return text if self.r2 is None else f"{text} (R^2 {self.r2:.4f})"
        if self.accuracy is None:
            return "No labels"
        text = f"{100 * self.accuracy:.2f} %"
        if self.all_steps_accuracy is None:
            return text
        return f"{text} of labelled steps ({100 * self.all_steps_accuracy:.2f} % of all steps)"

    @property
    def merit(self) -> float | None:
        """One figure to rank by, the higher the better. R^2 weighs outputs of any unit alike."""
        if self.rmse is None:
            return self.accuracy
        return -self.rmse if self.r2 is None else self.r2


@dataclass(frozen=True)
class Change:
    """How far the answers to the same samples have moved, as by quantization.

    Attributes:
        count, total: Of the classes for samples or for steps: those that changed, and all.
        rmse: Between the real values before and after, in their units.
    """

    count: int | None = None
    total: int | None = None
    rmse: float | None = None

    @classmethod
    def between(cls, before: np.ndarray, after: np.ndarray) -> Change:
        if before.dtype.kind == "f":
            return cls(rmse=Metrics.of(after, before).rmse)
        return cls(int(np.sum(before != after)), int(np.sum(before != NO_CLASS)))

    def __str__(self) -> str:
        if self.rmse is not None:
            return f"the values by an RMSE of {self.rmse:.3g}"
        return f"{self.count:,} of {self.total:,} prediction{'' if self.total == 1 else 's'}"
