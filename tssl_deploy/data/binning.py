"""How events become steps, and the one guess at a recording's clock."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS
from hardware_models.synapses import Shape
from tssl_deploy.data.arrays import check_sample_size
from tssl_deploy.data.events import Events
from tssl_deploy.data.split import DataSource, TimeOrigin, TimeUnit


class Oddity(IntFlag):
    """What is unusual about a recording, and gets a warning."""

    OWN_CLOCK = 1  # it began after the last step, and was moved to its first event
    ONE_STEP = 2  # it has several times, and all fall into the first step
    NO_POLARITY = 4


class Binned(NamedTuple):
    """A recording's events as positions in its flattened raster, in order.

    Attributes:
        n_late: Events after the last step, which are not among the positions.
        steps_needed: How many steps would keep all events.
        oddities: :class:`Oddity` flags.
    """

    positions: np.ndarray
    n_late: int
    steps_needed: int
    oddities: int


@dataclass(frozen=True)
class Binning:
    """How events become a raster. Step k is from k bins up to k + 1, exclusive.

    Attributes:
        frame: (polarities, rows, columns), or (channels,) for sound. With one polarity, both
            kinds of event fall together.
        n_steps: Later events are dropped. None takes the longest recording.
        crop, downsample: See :class:`DataSource`.
    """

    frame: Shape
    bin_seconds: float
    n_steps: int | None
    time_unit: TimeUnit = "us"
    time_origin: TimeOrigin = "zero"
    crop: tuple[int, ...] | None = None
    downsample: int = 1

    @classmethod
    def of(cls, source: DataSource, n_steps: int | None) -> Binning:
        """From a source whose frame, unit of time and origin are known."""
        assert source.frame_shape and source.time_unit and source.time_origin
        bin_seconds = float(source.bin_seconds or 0)
        if not 1e-9 <= bin_seconds < math.inf:
            raise TsslError(f"The bin width is {source.bin_seconds} s. Give 1e-9 s or more.")
        return cls(
            source.frame_shape,
            bin_seconds,
            n_steps,
            source.time_unit,
            source.time_origin,
            source.crop,
            source.downsample,
        )

    def bin(self, events: Events, name: str) -> Binned:
        # Rounded, since 0.000123 * 1e6 is not quite 123, and events on an edge would slip.
        bin_us = round(self.bin_seconds * 1e6, 6)
        times, oddities = self._times(events, bin_us, name)
        inputs, is_inside = self.inputs(events, name)
        steps = times[is_inside] // bin_us
        needed = int(min(steps.max(initial=0) + 1, 2**62))
        if self.n_steps is None:
            check_sample_size(self.frame, needed, name)
        if needed == 1 and len(steps) and np.ptp(events.t.astype(np.float64)):
            oddities |= Oddity.ONE_STEP
        if events.on is None and len(self.frame) == 3 and self.frame[0] > 1:
            oddities |= Oddity.NO_POLARITY
        kept = steps < (self.n_steps or math.inf)
        positions = np.sort((steps[kept] * math.prod(self.frame) + inputs[kept]).astype("<u4"))
        return Binned(positions, len(steps) - len(positions), needed, oddities)

    def inputs(self, events: Events, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Where in a flattened frame the events inside the crop fall, and which those are."""
        sizes = (1, 1, *self.frame)[-3:]  # sound has one polarity and one row
        zeros = np.zeros(len(events), np.int64)
        all_y = zeros if events.y is None else events.y
        x, y = events.x.astype(np.float64), all_y.astype(np.float64)
        on = zeros if events.on is None or sizes[0] == 1 else events.on
        is_inside = np.ones(len(events), bool)
        if self.crop:
            left, top, width, height = self.crop
            x, y = x - left, y - top
            is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
            on, x, y = on[is_inside], x[is_inside], y[is_inside]
        x, y = x / self.downsample, y / self.downsample
        if not ((y >= 0) & (y < sizes[1]) & (x >= 0) & (x < sizes[2])).all():
            raise TsslError(
                f"{name} has events at x from {events.x.min()} to {events.x.max()} and y from "
                f"{all_y.min()} to {all_y.max()}, outside a sensor with frames of {self.frame}. "
                "Is it a recording of this data set? To train on a larger camera, set 'crop', "
                "'downsample' or 'input_shape'."
            )
        indices = [axis.astype(np.int64) for axis in (on, y, x)]
        return np.ravel_multi_index(indices, sizes), is_inside

    def _times(self, events: Events, bin_us: float, name: str) -> tuple[np.ndarray, Oddity]:
        times = events.microseconds(self.time_unit)
        if not len(times):
            return times, Oddity(0)
        first, last = times.min(), times.max()
        if not np.isfinite([first, last]).all():
            raise TsslError(f"{name} has NaN or infinite times. Remove those events.")
        if self.time_origin == "first_event":
            return times - first, Oddity(0)
        if first < 0:
            raise TsslError(
                f"{name} has negative times. Count from 0, or train with "
                "'time_origin: first_event'."
            )
        if first >= (self.n_steps or MAX_STEPS) * bin_us and _is_on_own_clock(first, last):
            return times - first, Oddity.OWN_CLOCK
        return times, Oddity(0)


def guess_unit(some: list[Events]) -> TimeUnit:
    """Whole numbers count microseconds. Fractions are judged by how long a recording lasts."""
    if stated := next((events.unit for events in some if events.unit), None):
        return stated
    times = [events.t.astype(np.float64) for events in some if len(events)]
    if not times or not all(np.isfinite(each).all() for each in times):
        return "us"
    if all((each == np.rint(each)).all() for each in times):
        return "ns" if times[0].min() > 1e17 else "us"  # a Unix clock
    duration = np.median([np.ptp(each) for each in times])
    if duration < 100:
        return "s"
    return "ms" if duration < 10_000 else "us"


def guess_origin(some: list[Events], unit: TimeUnit) -> TimeOrigin:
    times = [events.microseconds(unit) for events in some if len(events)]
    votes = [each.min() < 0 or _is_on_own_clock(each.min(), each.max()) for each in times]
    return "first_event" if 2 * sum(votes) > len(votes) else "zero"


def spanned_sensor(recordings: Iterable[Events]) -> Shape:
    """The smallest sensor that holds all of these events."""
    width, height = 1, 0
    for events in recordings:
        width = max(width, int(np.nan_to_num(events.x).max(initial=0)) + 1)
        if events.y is not None:
            height = max(height, int(np.nan_to_num(events.y).max(initial=0)) + 1)
    return (2, height, width) if height else (width,)


def _is_on_own_clock(first_us: float, last_us: float) -> bool:
    """Whether the silence before the first event is too long to belong to the recording."""
    return bool(first_us >= 1e6 or first_us > max(last_us - first_us, 1e5))
