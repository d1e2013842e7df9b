"""Which axis of a user's array is which, for a network whose input is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from exporters.interface import Intake, Interface, Task
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape

Kind = Literal["image", "raster"]

MAX_COLOURS = 4  # an axis this short, beside two longer ones, is taken for channels
_UNSETTLED = Intake(fixed_steps=True)


@dataclass(frozen=True)
class Expected:
    """What is known of samples before they are read. None leaves it to the data.

    Attributes:
        n_steps: Rasters are cut or padded to this, as far as ``intake.fixed_steps`` says.
        mean, std: What the encoder normalizes by. A short raster is padded with the mean.
        task, by_step: What the labels are.
        takes_counts: The chip's input is rounded to whole numbers.
    """

    kind: Kind | None = None
    shape: Shape | None = None
    n_steps: int | None = None
    intake: Intake = _UNSETTLED
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    task: Task | None = None
    by_step: bool | None = None
    takes_counts: bool = False

    @classmethod
    def by(cls, interface: Interface) -> Expected:
        encoder, readout = interface.encoder, interface.readout
        kind: Kind = "raster" if encoder.kind == "raster" else "image"
        expected = cls(
            kind=kind,
            shape=encoder.shape,
            n_steps=interface.n_steps,
            intake=interface.intake,
            task=readout.task,
            by_step=readout.by_step,
            takes_counts=encoder.takes_counts,
        )
        if encoder.normalizes:
            return replace(expected, mean=encoder.mean, std=encoder.std)
        return expected

    @property
    def array_steps(self) -> int | None:
        """The length that an array of rasters is given, or None if it keeps its own."""
        return self.n_steps if self.intake.fixed_steps else None


@dataclass(frozen=True)
class Axes:
    """A way to read an array.

    Attributes:
        batch: (samples,) of images, or (samples, steps) of rasters.
        sample: One step of one sample, in the order in which it is stored.
    """

    batch: Shape
    sample: Shape
    channels_last: bool = False
    steps_last: bool = False

    @property
    def kind(self) -> Kind:
        return "image" if len(self.batch) == 1 else "raster"

    @property
    def shape(self) -> Shape:
        """One step of one sample, channels first."""
        return (self.sample[-1], *self.sample[:-1]) if self.channels_last else self.sample

    def arranged(self, array: np.ndarray, count: int) -> np.ndarray:
        """A view of ``count`` stored samples as ``(count, [steps,] *shape)``."""
        if self.steps_last:
            return np.moveaxis(array.reshape(count, *self.sample, -1), -1, 1)
        steps = (-1,) if self.kind == "raster" else ()
        array = array.reshape(count, *steps, *self.sample)
        return np.moveaxis(array, -1, -3) if self.channels_last else array

    def __str__(self) -> str:
        steps = f" of {self.batch[1]} steps" if self.kind == "raster" else ""
        return f"{self.batch[0]} {self.kind}(s){steps}"


def axes_for(stored: Shape, expected: Expected, name: str, *, batched: bool) -> Axes:
    """The one way in which an array of this shape holds the expected samples.

    Args:
        batched: The first axis is known to count samples.
    """
    wanted, n_steps = expected.shape, expected.array_steps
    assert wanted is not None
    readings = _readings(stored, expected, batched)
    if expected.kind is not None:
        readings = [axes for axes in readings if axes.kind == expected.kind]
    readings = _preferring(readings, lambda axes: axes.sample == wanted)
    readings = _preferring(readings, lambda axes: axes.kind == "image" or axes.batch[1] != 1)
    if n_steps:
        readings = _preferring(
            readings, lambda axes: axes.kind == "image" or axes.batch[1] == n_steps
        )
    readings = _preferring(readings, lambda axes: axes.steps_last == expected.intake.steps_last)
    sizes = ", ".join(map(str, wanted))
    if not readings:
        leading = {"image": "samples, ", "raster": "samples, steps, ", None: "samples, [steps,] "}
        raise TsslError(
            f"{name} has shape {stored}, but the network takes "
            f"({leading[expected.kind]}{sizes}). Reshape it."
        )
    if len({axes.batch for axes in readings}) > 1:
        raise TsslError(
            f"{name} has shape {stored}, which is ambiguous: {' or '.join(map(str, readings))}. "
            f"Save it with all of its axes: (samples, steps, {sizes})."
        )
    axes = readings[0]
    if axes.kind == "raster" and not batched:
        first, second = axes.batch
        if first > 1 and first == n_steps and second != n_steps:
            raise TsslError(
                f"{name} seems to have its {n_steps} steps first and {second} samples second. "
                "Save it as (samples, steps, ...): array.swapaxes(0, 1)."
            )
    return axes


def _preferring(readings: list[Axes], is_preferred: Callable[[Axes], bool]) -> list[Axes]:
    """The preferred readings, or all of them if none is."""
    preferred = [axes for axes in readings if is_preferred(axes)]
    return preferred or readings


def _readings(stored: Shape, expected: Expected, batched: bool) -> list[Axes]:
    """Every way to divide the stored axes into samples, steps and one step of a sample."""
    wanted, intake = expected.shape, expected.intake
    assert wanted is not None
    readings: list[Axes] = []
    for n_leading in range(min(2, len(stored)) + 1):
        leading, sample = stored[:n_leading], stored[n_leading:]
        channels_last = _channels_last(sample, wanted)
        if channels_last is None:
            continue
        if len(sample) == 1 and len(wanted) == 3 and intake.channels_last:
            sample, channels_last = (*wanted[1:], wanted[0]), True  # flattened as it was stored
        batches = [leading] if batched else [leading, (1, *leading)]
        readings += [Axes(b, sample, channels_last) for b in batches if len(b) in (1, 2)]
    is_series = expected.kind == "raster" and stored[-2:-1] == wanted
    may_end_in_steps = intake.steps_last or (not readings and stored[-1:] == (expected.n_steps,))
    if is_series and may_end_in_steps and len(stored) in ((3,) if batched else (2, 3)):
        readings.append(Axes((math.prod(stored[:-2]), stored[-1]), wanted, steps_last=True))
    return readings


def _channels_last(stored: Shape, wanted: Shape) -> bool | None:
    """Whether a stored sample has its channels last, or None if it cannot be a wanted one."""
    if math.prod(stored) != math.prod(wanted) or len(stored) > 3:
        return None
    if len(wanted) == 1:
        return len(stored) == 3 and stored[2] <= MAX_COLOURS < stored[0]
    if len(stored) <= 1 or [n for n in stored if n > 1] == [n for n in wanted if n > 1]:
        return False
    if len(wanted) == 3 and stored == (*wanted[1:], wanted[0]):
        return True
    return None
