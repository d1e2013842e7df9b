"""Finds where a stream leaves the ranges that the model and the chip were made for.

Every engine overflows alike, so no engine can show it. A run with unbounded state does.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exporters.deployment import Deployment
from exporters.interface import Intake
from exporters.samples import FRACTIONS_REMEDY
from hardware_models.stream_simulator import StreamSimulator

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StreamOverflow:
    """The first step at which the chip's limited range changed something.

    Attributes:
        layer: None for input beyond the graded range, which is clipped.
    """

    layer: str | None
    step: int

    def __str__(self) -> str:
        if self.layer is None:
            return (
                f"The input overflows its range and is clipped, first at step {self.step:,}. "
                "Export again with input like this as --data or --input."
            )
        return (
            f"Layer '{self.layer}' overflows at step {self.step:,}. From there on, the answers are "
            "the chip's and may not be those of the trained network. Start a new stream sooner, "
            "or export again with input like this as --data or --input."
        )


class StreamWatch:
    """Is shown each chunk of input in turn, and warns once of each kind of trouble.

    Args:
        simulator: Starts the deployment's network, with ``bounded`` state or without.
    """

    def __init__(
        self, deployment: Deployment, intake: Intake, simulator: Callable[..., StreamSimulator]
    ) -> None:
        self.overflows: list[StreamOverflow] = []
        self._encoder, self._intake = deployment.interface.encoder, intake
        self._order = [population.name for population in deployment.network.step_order]
        self._step = 0
        self._was_clipped = self._was_far_outside = self._was_rounded = False
        self._chip_and_ideal: list[StreamSimulator] = []
        if deployment.scheme is not None:
            self._chip_and_ideal = [simulator(bounded=True), simulator(bounded=False)]

    def add(self, normalized: np.ndarray, inputs: np.ndarray) -> None:
        """The same steps twice, time first: as floats, and as the network receives them."""
        by_step = normalized.reshape(len(normalized), -1)
        self._check_units(by_step)
        self._check_fractions(by_step)
        self._check_clipping(by_step)
        self._check_state(inputs)
        self._step += len(inputs)

    def _check_units(self, values: np.ndarray) -> None:
        low, high = self._intake.low, self._intake.high
        if self._was_far_outside or low is None or high is None or low == high:
            return
        span = high - low
        if (step := _first_step((values < low - span) | (values > high + span))) is not None:
            self._was_far_outside = True
            logger.warning(
                "The input at step %d is far outside the range that the model was made for. "
                "Give it in the units of the training data, and do not normalize it.",
                self._step + step,
            )

    def _check_fractions(self, values: np.ndarray) -> None:
        if self._was_rounded or not self._encoder.takes_counts:
            return
        if (step := _first_step(values % 1 != 0)) is not None:
            self._was_rounded = True
            logger.warning(
                "The input holds fractions, first at step %d. %s",
                self._step + step,
                FRACTIONS_REMEDY,
            )

    def _check_clipping(self, values: np.ndarray) -> None:
        scale, limit = self._encoder.scale, self._encoder.limit
        if self._was_clipped or scale is None:
            return
        if (step := _first_step(np.abs(values) * scale > limit + 0.5)) is not None:
            self._was_clipped = True
            self._report(None, step)

    def _check_state(self, inputs: np.ndarray) -> None:
        if not self._chip_and_ideal:
            return
        chip, ideal = (each.feed(inputs[:, None]) for each in self._chip_and_ideal)
        first_changes = {}
        for name in self._order:
            if (step := _first_step(chip[name] != ideal[name])) is not None:
                first_changes[name] = step
        if first_changes:
            self._chip_and_ideal = []  # from here on the two have nothing to do with each other
            layer = min(first_changes, key=lambda name: first_changes[name])
            self._report(layer, first_changes[layer])

    def _report(self, layer: str | None, step: int) -> None:
        self.overflows.append(StreamOverflow(layer, self._step + step))
        logger.warning("%s", self.overflows[-1])


def _first_step(flags: np.ndarray) -> int | None:
    by_step = flags.reshape(len(flags), -1).any(axis=1)
    return int(by_step.argmax()) if by_step.any() else None
