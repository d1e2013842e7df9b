"""The instructions that an emulated processor executed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Instructions:
    """Counts from the raw sample to the class.

    Attributes:
        per_sample, per_step: Means.
        longest_step: The highest count of any step of any sample.
        by_step: The mean for the first step, the second, and so on.
    """

    per_sample: float
    per_step: float
    longest_step: int
    by_step: tuple[float, ...]

    @classmethod
    def of(cls, batches: Iterable[np.ndarray | None]) -> Instructions | None:
        """From counts of ``(steps, batch)``. None for an engine that counts none."""
        counted = [counts for counts in batches if counts is not None]
        if not counted:
            return None
        counts = np.concatenate(counted, axis=1)
        by_step = counts.mean(axis=1)
        return cls(
            per_sample=float(by_step.sum()),
            per_step=float(by_step.mean()),
            longest_step=int(counts.max()),
            by_step=tuple(by_step.tolist()),
        )

    def __str__(self) -> str:
        return (
            f"Instructions: {self.per_sample:,.0f} for a sample and {self.per_step:,.0f} for a "
            f"step on average, and {self.longest_step:,} in the longest step."
        )
