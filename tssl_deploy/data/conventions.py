"""What the axes and values of an array mean where no model says so yet: the one guess."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Literal

import numpy as np

from exporters.axes import MAX_COLOURS, Axes, Expected, Kind
from exporters.samples import Extent
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data.split import Request

logger = logging.getLogger(__name__)

MIN_PICTURE_SIDE = 4
MAX_SENSOR_CHANNELS = 64
MIN_SERIES_STEPS = 8  # a shorter axis of a still sample equals n_steps by chance too often

_STILL_AXES = ("channels", "rows columns", "channels rows columns", "rows columns channels")
AXES = (*_STILL_AXES, "steps", *(f"steps {axes}" for axes in _STILL_AXES), "channels steps")


def is_binary(extent: Extent) -> bool:
    return extent.whole and extent.within(0, 1)


def is_bytes(extent: Extent) -> bool:
    return extent.whole and extent.within(0, 255)


def values_by_convention(
    dtype: np.dtype, extent: Extent, kind: Kind, shape: Shape
) -> Literal["pixels", "fractions", "numbers"]:
    """See :class:`Intake`. Whole numbers below 128 may be counts, unless they are uint8."""
    if kind == "raster" or is_binary(extent):
        return "numbers"
    if is_bytes(extent) and (dtype == np.uint8 or extent.high.max() > 127):
        return "pixels"
    if not extent.within(0, 1):
        return "numbers"
    is_picture = len(shape) == 3 and shape[0] <= MAX_COLOURS and min(shape[1:]) >= MIN_PICTURE_SIDE
    return "pixels" if is_picture else "fractions"


def stated_axes(stored: Shape, words: tuple[str, ...], name: str) -> Axes:
    """By a config's ``axes``, which is one of :data:`AXES`."""
    if len(stored) != 1 + len(words):
        raise TsslError(
            f"{name} has shape {stored}, and 'axes' says (samples, {', '.join(words)}). "
            "Make the two agree."
        )
    sizes = dict(zip(words, stored[1:], strict=True))
    batch = (stored[0], sizes.pop("steps")) if "steps" in words else stored[:1]
    sample = tuple(sizes.values()) or (1,)
    return Axes(
        batch,
        (1, *sample) if len(sample) == 2 else sample,
        channels_last=len(sample) == 3 and words[-1] == "channels",
        steps_last=words == ("channels", "steps"),
    )


def axis_words(axes: Axes, rank: int) -> tuple[str, ...]:
    """The inverse of :func:`stated_axes`, for stored samples of ``rank`` axes."""
    if axes.steps_last:
        return ("channels", "steps")
    steps = ("steps",) if axes.kind == "raster" else ()
    if axes.channels_last:
        return (*steps, "rows", "columns", "channels")
    still_rank = rank - len(steps)
    if still_rank <= 0:
        return steps
    if still_rank == 1:
        return (*steps, "channels")
    if still_rank == 2:
        return (*steps, "rows", "columns")
    return (*steps, "channels", "rows", "columns")


def axes_by_convention(stored: Shape, extent: Extent, request: Request, name: str) -> Axes:
    expected = request.expected
    if request.may_guess and len(stored) == 3 and expected.kind is None:
        return stated_axes(stored, _likelier_axes(stored, extent), name)
    kind = expected.kind or _kind_by_convention(stored, extent, expected.n_steps, name)
    n_leading = 1 if kind == "image" else 2
    batch, sample = stored[:n_leading], stored[n_leading:]
    if kind == "raster" and len(stored) == 2:
        sample = (1,)
    if not 1 <= len(sample) <= 3:
        raise TsslError(
            f"{name} has shape {stored}. Images are (samples, inputs) or (samples, [channels,] "
            "rows, columns), and rasters have an axis of steps after the first. Reshape it."
        )
    if len(sample) < 3:
        return Axes(batch, (1, *sample) if len(sample) == 2 else sample)
    may_be_first, may_be_last = sample[0] <= MAX_COLOURS, sample[2] <= MAX_COLOURS
    if may_be_first and may_be_last and sample[0] != 1:
        raise TsslError(
            f"{name} has shape {stored}, which is ambiguous: the channels may be first or last. "
            "State the config's 'axes' or 'input_shape'."
        )
    return Axes(batch, sample, channels_last=may_be_last and not may_be_first)


def settled(expected: Expected, axes: Axes, dtype: np.dtype, extent: Extent) -> Expected:
    """``expected``, with what it leaves open taken from the data."""
    shape, intake = expected.shape or axes.shape, expected.intake
    intake = replace(
        intake,
        values=intake.values or values_by_convention(dtype, extent, axes.kind, shape),
        channels_last=axes.channels_last and len(shape) == 3,
        steps_last=axes.steps_last,
    )
    return replace(expected, kind=axes.kind, shape=shape, intake=intake)


def _likelier_axes(stored: Shape, extent: Extent) -> tuple[str, ...]:
    """Pictures are about square. A series is longer than it is wide, unless it is of spikes."""
    _, first, second = stored
    is_squarish = min(first, second) >= MIN_PICTURE_SIDE and 1 / 2 <= first / second <= 2
    has_shades = (is_bytes(extent) or extent.within(0, 1)) and not is_binary(extent)
    if first == second or (is_squarish and has_shades):
        return ("rows", "columns")
    is_channels_first = first <= MAX_SENSOR_CHANNELS and second > 2 * first and not is_bytes(extent)
    return ("channels", "steps") if is_channels_first else ("steps", "channels")


def _kind_by_convention(stored: Shape, extent: Extent, n_steps: int | None, name: str) -> Kind:
    if len(stored) not in (3, 4):
        return "image" if len(stored) < 3 else "raster"
    has_step_axis, binary = stored[1] == n_steps, is_binary(extent)
    has_colour_axis = len(stored) == 4 and min(stored[1], stored[3]) <= MAX_COLOURS
    may_be_picture = (is_bytes(extent) or extent.within(0, 1)) and stored[2] > MAX_COLOURS
    if has_step_axis and (binary or (len(stored) == 3 and not may_be_picture)):
        return "raster"
    if len(stored) == 3 and not binary and not has_step_axis:
        if MIN_SERIES_STEPS <= stored[2] == n_steps:
            logger.warning(
                "%s is read as still images of %d rows and %d columns, though n_steps is %d too. "
                "For series with time last, add 'axes: [channels, steps]' to the config.",
                name,
                *stored[1:],
                n_steps,
            )
        return "image"
    if has_colour_axis:
        return "image"
    raise TsslError(
        f"{name} has shape {stored}, which is ambiguous: its second axis may be steps or rows. "
        "State the config's 'axes', or name the arrays 'images_train' and 'images_test', or "
        "'spikes_train' and 'spikes_test'."
    )
