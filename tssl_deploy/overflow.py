"""Finds where a chip's limited state changes what a network computes, on the samples at hand.

Every engine overflows alike, so their agreement cannot show it. A run with unbounded state does.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exporters.answers import as_lists
from exporters.deployment import Deployment
from hardware_models.arithmetic import Simulator
from hardware_models.arithmetics import get_arithmetic
from hardware_models.network import INPUT, Source


@dataclass(frozen=True)
class Overflow:
    """A layer whose output an overflow changed, on the samples where it was the first to.

    Attributes:
        layer: None for input beyond the graded range, which is clipped.
        first_sample, first_step: Counted from 0.
        changed_predictions: Of those samples, the ones that get another class for it. Not known
            for clipped input.
    """

    layer: str | None
    samples: int
    first_sample: int
    first_step: int
    changed_predictions: int | None

    def __str__(self) -> str:
        where = f"first at step {self.first_step} of sample {self.first_sample}"
        if self.layer is None:
            problem = (
                f"The input overflows its range and is clipped in {self.samples:,} samples, {where}"
            )
        else:
            problem = (
                f"Layer '{self.layer}' overflows in {self.samples:,} samples, {where}, which "
                f"changes {self.changed_predictions:,} predictions"
            )
        return f"{problem}. Export again with these samples as --data or --input."


class OverflowWatch:
    """Is shown each batch in turn, with the layers that were computed from it."""

    def __init__(self, deployment: Deployment) -> None:
        self.deployment = deployment
        self._found: dict[Source, Overflow] = {}
        self._done = 0
        self._unbounded = None
        if deployment.scheme is not None:
            arithmetic = get_arithmetic(deployment.arithmetic)
            self._unbounded = arithmetic.unbounded_simulator(deployment.quantized)

    @property
    def overflows(self) -> tuple[Overflow, ...]:
        return tuple(self._found.values())

    def add(
        self,
        samples: np.ndarray,
        layers: Mapping[str, np.ndarray],
        lengths: np.ndarray | None = None,
    ) -> None:
        """What happens past a sample's length, in its padding, does not count."""
        if self._unbounded is not None:
            inputs = self.deployment.encode(samples)
            n_steps = self.deployment.interface.steps_of(samples)
            if lengths is None:
                lengths = np.full(len(samples), n_steps)
            self._add_clipped(samples, inputs)
            ideal = self._unbounded.run(inputs, n_steps, all_layers=len(layers) > 1)
            differs = np.zeros((n_steps, len(samples)), bool)
            for name, output in ideal.items():
                if name in layers and layers[name].shape == output.shape:
                    differs |= _by_step(layers[name] != output)
            is_own = np.arange(n_steps)[:, None] < lengths
            rows = np.flatnonzero((differs & is_own).any(axis=0))
            if len(rows):
                self._add_changed(inputs[:, rows], n_steps, rows, lengths[rows])
        self._done += len(samples)

    def _add_clipped(self, samples: np.ndarray, inputs: np.ndarray) -> None:
        encoder, n_steps = self.deployment.interface.encoder, self.deployment.interface.n_steps
        if encoder.scale is None or max(inputs.max(), -inputs.min()) < encoder.limit:
            return
        sizes = np.abs(encoder.encode(samples, n_steps)) * encoder.scale
        clipped = _by_step(sizes > encoder.limit + 0.5)
        for sample in np.flatnonzero(clipped.any(axis=0)):
            self._count(INPUT, int(sample), int(clipped[:, sample].argmax()), None)

    def _add_changed(
        self, inputs: np.ndarray, n_steps: int, rows: np.ndarray, lengths: np.ndarray
    ) -> None:
        """Count each sample for the first layer that an overflow changes.

        The chip's own arithmetic runs too, since an engine may differ for other reasons.
        """
        assert self._unbounded is not None
        network, readout = self.deployment.network, self.deployment.interface.readout
        ideal = self._unbounded.run(inputs, n_steps, all_layers=True)
        real = self._bounded.run(inputs, n_steps, all_layers=True)
        order = [population.name for population in network.step_order]
        differs = np.stack([_by_step(ideal[name] != real[name]) for name in order], axis=2)
        before = as_lists(readout.predict(ideal[network.output.name], lengths))
        after = as_lists(readout.predict(real[network.output.name], lengths))
        for index, sample in enumerate(rows.tolist()):
            places = np.argwhere(differs[: lengths[index], index])
            if len(places):
                step, layer = places[0].tolist()
                self._count(order[layer], sample, step, int(before[index] != after[index]))

    def _count(self, layer: Source, sample: int, step: int, changed: int | None) -> None:
        if seen := self._found.get(layer):
            total = None if changed is None else changed + (seen.changed_predictions or 0)
            self._found[layer] = replace(seen, samples=seen.samples + 1, changed_predictions=total)
        else:
            self._found[layer] = Overflow(layer, 1, self._done + sample, step, changed)

    @cached_property
    def _bounded(self) -> Simulator:
        return get_arithmetic(self.deployment.arithmetic).simulator(self.deployment.quantized)


def _by_step(flags: np.ndarray) -> np.ndarray:
    """``(steps, batch)``: whether any neuron is flagged."""
    return np.asarray(flags.reshape(*flags.shape[:2], -1).any(axis=2))
