"""Settling a new model's scale from its training data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from exporters.axes import Expected
from exporters.interface import Intake
from exporters.samples import CHUNK_VALUES, Extent, encoder_values
from tssl_deploy.data.arrays import Converted, expecting
from tssl_deploy.data.conventions import is_binary, is_bytes, values_by_convention
from tssl_deploy.data.split import Split, spread

NAME = "The training data"
SURVEYED_VALUES = 2**24  # of data that is decoded or binned as it is fetched
# Values of about this size drive a freshly initialized network well enough to be left alone.
UNIT_MEAN, UNIT_PEAK, UNIT_SPREAD = 2.0, 16.0, 0.05

Moments = tuple[tuple[float, ...], tuple[float, ...]]


def normalized(split: Split, stated: Moments | None, standardize: bool | None) -> Split:
    """The training split, with the mean, the std and the range that its model will keep.

    Args:
        stated: A mean and a std to use.
        standardize: Without those, whether to take each channel's own. None does so only for
            numbers that are far from unit scale.
    """
    split = _with_value_type(split, stated)
    expected = split.expected
    assert expected is not None
    is_pixels = expected.intake.values == "pixels"
    if is_pixels and stated and _is_for_bytes(stated):
        mean, std = (tuple(value / 255 for value in values) for values in stated)
        stated = mean, std
    extent = None if is_pixels else extent_of(split)
    moments = stated or ((0.0,), (1.0,))
    if stated is None:
        if standardize:
            moments = _moments(split)
        elif standardize is None and extent and isinstance(split.samples, Converted):
            moments = _default_moments(split, extent) or moments
    expected = replace(expected, mean=moments[0], std=moments[1])
    if extent:
        low, high = extent.normalized(expected)
        intake = replace(expected.intake, low=float(low.min()), high=float(high.max()))
        expected = replace(expected, intake=intake)
    return expecting(split, expected, NAME)


def extent_of(split: Split) -> Extent:
    return Extent.of(_batches(split), _channel_axis(split), NAME)


def calibrated(intake: Intake, calibration: np.ndarray, expected: Expected) -> Intake:
    """What a model's calibration samples tell of an intake that leaves things open."""
    assert expected.kind and expected.shape
    if expected.kind == "image" and calibration.dtype == np.uint8:
        return replace(intake, values=intake.values or "pixels")
    shaped = calibration.reshape(-1, *expected.shape)
    extent = Extent.of([shaped], 1 if len(expected.mean) > 1 else None, "The calibration data")
    values = values_by_convention(calibration.dtype, extent, expected.kind, expected.shape)
    if values == "pixels" and extent.high.max() > 1:
        values = "numbers"  # the encoder has been taking these floats as they are
    low, high = extent.normalized(expected)
    return replace(
        intake, values=intake.values or values, low=float(low.min()), high=float(high.max())
    )


def _with_value_type(split: Split, stated: Moments | None) -> Split:
    """Whole numbers up to 255 need not be pixels: a sensor's next reading may be 256, or 3.5."""
    samples, expected = split.samples, split.expected
    assert expected is not None
    if not isinstance(samples, Converted) or expected.intake.values != "pixels":
        return split
    is_reading = len(split.sample_shape) == 1 and samples.dtype != np.uint8
    if not is_reading or (stated and not _is_for_bytes(stated)):
        return split
    intake = replace(expected.intake, values="numbers")
    return expecting(split, replace(expected, intake=intake), NAME)


def _is_for_bytes(moments: Moments) -> bool:
    """Whether a mean and a std are too large to be meant for pixels from 0 to 1."""
    return max(moments[0]) > 1 or max(moments[1]) > UNIT_PEAK


def _default_moments(split: Split, extent: Extent) -> Moments | None:
    """The mean and std where the config does not choose. None leaves the values as they are."""
    if is_binary(extent):
        return None
    if split.kind == "image" and is_bytes(extent) and extent.high.max() > 127:
        return (0.0,), (255.0,)  # such columns share a scale, as the pixels of a flat picture do
    mean, std = moments = _moments(split)
    is_centred = max(map(abs, mean)) <= UNIT_MEAN
    if is_centred and split.kind == "raster" and is_bytes(extent):
        return None  # counts of spikes, whose zeros must stay silent
    is_small = extent.within(-UNIT_PEAK, UNIT_PEAK)
    varies = max(np.array(std)[extent.high > extent.low], default=1) >= UNIT_SPREAD
    return None if is_centred and is_small and varies else moments


def _moments(split: Split) -> Moments:
    """The mean and std of each channel. One that never changes keeps a std of 1."""
    axis, count, origin = _channel_axis(split), 0, None
    sums = np.zeros((2, split.sample_shape[0]))
    for batch in _batches(split):
        rows = np.moveaxis(batch, axis, -1).reshape(-1, batch.shape[axis]).astype(np.float64)
        if origin is None:
            origin = rows[0].copy()  # keeps a large offset from cancelling
        rows -= origin
        sums += rows.sum(axis=0), np.square(rows).sum(axis=0)
        count += len(rows)
    mean, square = sums / count
    std = np.sqrt((square - mean**2).clip(min=0))
    moments = (origin + mean, np.where(std > 1e-30, std, 1))
    means, stds = (tuple(each.astype(np.float32).tolist()) for each in moments)
    return means, stds


def _batches(split: Split) -> Iterator[np.ndarray]:
    """What the encoder will normalize, without any padding."""
    assert split.expected is not None
    if isinstance(split.samples, Converted):
        batches = split.samples.surveyed()
    else:
        size = int(np.prod(split.samples.shape[1:]))
        some = split.subset(spread(len(split), max(SURVEYED_VALUES // size, 1)))
        batches = some.batches(max(CHUNK_VALUES // size, 1))
    return (encoder_values(batch, split.expected, NAME) for batch in batches)


def _channel_axis(split: Split) -> int:
    return 2 if split.kind == "raster" else 1
