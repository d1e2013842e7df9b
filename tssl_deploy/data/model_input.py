"""Every way in which samples reach a model, each by the rules that the model holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from exporters.axes import Expected
from exporters.interface import Intake, Interface, describe_task
from exporters.samples import check_values
from hardware_models.errors import TsslError
from tssl_deploy.data import loading
from tssl_deploy.data.arrays import MAX_SURVEYED, expecting
from tssl_deploy.data.catalog import TONIC_PREFIX, describe
from tssl_deploy.data.labels import relabelled
from tssl_deploy.data.normalization import UNIT_PEAK, calibrated
from tssl_deploy.data.split import DataSource, Part, Request, Split, require_samples, spread


def model_intake(
    interface: Interface, source: DataSource, calibration: np.ndarray | None, fixed_steps: bool
) -> Intake:
    """The model's own, or for one that stores none, what its data set and its samples imply."""
    intake, expected = interface.intake, Expected.by(interface)
    if intake.values is None:
        is_pixels = describe(source.name).kind == "image" and expected.kind == "image"
        intake = Intake("pixels" if is_pixels else None, fixed_steps=fixed_steps)
    if intake.values == "pixels" or intake.low is not None:
        return intake
    if calibration is not None:
        return calibrated(intake, calibration, expected)
    if intake.values or expected.kind == "raster":
        return replace(intake, values=intake.values or "numbers")
    if any(expected.mean) or set(expected.std) != {1} or interface.encoder.kind == "rate":
        return replace(intake, values="pixels")
    return replace(intake, values="fractions", low=-UNIT_PEAK, high=UNIT_PEAK)


@dataclass(frozen=True)
class ModelInput:
    """How a model reads. Nothing here is left for the data to settle."""

    expected: Expected
    source: DataSource
    classes: tuple[str, ...]
    n_classes: int

    def data(self, data: Any, part: Part) -> Split:
        """A part of a data set: at a path, in the usual places for None, or in memory."""
        if isinstance(data, Split):
            return self._adopted(data, "The split")
        name = str(data) if isinstance(data, str | Path) else "The data"
        return self._adopted(loading.load(data, self._request(part)), name)

    def samples(self, samples: Any, part: Part = "test") -> Split:
        """As :meth:`data`, where one sample may also come without an axis for the batch."""
        request = replace(self._request(part), batched=False)
        if isinstance(samples, str | Path):
            return self._adopted(loading.load_file(samples, request), str(samples))
        if samples is None:
            raise TsslError("There are no samples. Give at least one.")
        split = samples if isinstance(samples, Split) else loading.load(samples, request)
        return self._adopted(require_samples(split), "The data")

    def batch(self, samples: Any) -> np.ndarray:
        """As :meth:`samples`, read whole. An array of rasters keeps its own number of steps."""
        intake = replace(self.expected.intake, fixed_steps=False)
        return replace(self, expected=replace(self.expected, intake=intake)).samples(samples).read()

    def split_of(self, data: Any, part: Part = "test") -> Split:
        """A part of the data set at a path, or else samples in memory."""
        is_path = isinstance(data, str | Path)
        return require_samples(self.data(data, part) if is_path else self.samples(data, part))

    def _request(self, part: Part) -> Request:
        source = self.source
        if not source.name.startswith(TONIC_PREFIX):  # whose time starts at the first event
            source = replace(source, time_origin=source.time_origin or "zero")
        return Request(replace(source, time_unit=source.time_unit or "us"), part, self.expected)

    def _adopted(self, split: Split, name: str) -> Split:
        """The split in the model's scale and class numbers. Refuses one that does not suit it."""
        expected = self.expected
        if split.kind != expected.kind:
            raise TsslError(f"{name} holds {split.kind}s, and the model takes {expected.kind}s.")
        if math.prod(split.sample_shape) != math.prod(expected.shape or ()):
            raise TsslError(
                f"{name} has samples of shape {split.sample_shape}, and the network takes "
                f"{expected.shape}. Give it the data that it was made for."
            )
        if split.expected != expected and len(split):
            split = expecting(split, expected, name)
            some = split.subset(spread(len(split), MAX_SURVEYED)).batches(16)
            n_leading = 1 if split.kind == "image" else 2
            shaped = (x.reshape(*x.shape[:n_leading], *expected.shape or ()) for x in some)
            check_values(shaped, expected, name)
        self._check_labels(split, name)
        return relabelled(split, self.classes, self.n_classes, name)

    def _check_labels(self, split: Split, name: str) -> None:
        if split.all_labels is None:
            return
        task, by_step = self.expected.task or split.task, bool(self.expected.by_step)
        if (split.task, split.by_step) != (task, by_step):
            raise TsslError(
                f"{name} has {describe_task(split.task, split.by_step)}, and the model gives "
                f"{describe_task(task, by_step)}. Give it labels of that kind, or none."
            )
        if task != "regression":
            return
        count = split.all_labels.shape[-1]
        if count != self.n_classes:
            raise TsslError(
                f"{name} has {count} target(s) where the model gives {self.n_classes}. "
                "Put the outputs on the last axis, and write NaN for one that has no target."
            )
