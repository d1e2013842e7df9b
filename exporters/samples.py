"""From a user's array to what the encoder takes, by the model's own rules.

The toolkit and a bundle's script both come through here. Each sample is converted by its type and
its own values, so what else is in its file can bring a warning and never another answer.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from exporters.axes import Expected, axes_for
from exporters.interface import Intake, Interface
from hardware_models.errors import TsslError

logger = logging.getLogger(__name__)

CHUNK_VALUES = 2**22
ROUNDING = 1e-3  # how far a pixel may stray from 0 to 1 without a word
OVERSHOOT = 0.25  # and with a warning, as after bicubic resizing
NARROW_SHARE = 0.01  # of the trained range: input that spans less is probably on another scale
FRACTIONS_REMEDY = (
    "The model was quantized for whole counts, so the chip rounds them. Give counts, as in "
    "training, or export the model again with --data or --input like this."
)


@dataclass(frozen=True, eq=False)
class Extent:
    """The range of some samples, for each channel."""

    low: np.ndarray
    high: np.ndarray
    whole: bool

    @classmethod
    def of(cls, batches: Iterable[np.ndarray], channel_axis: int | None, name: str) -> Extent:
        low, high, whole = np.float64(np.inf), np.float64(-np.inf), True
        for batch in batches:
            others = tuple(axis for axis in range(batch.ndim) if axis != channel_axis)
            low, high = np.minimum(low, batch.min(others)), np.maximum(high, batch.max(others))
            _check_finite(low.min(), high.max(), name)
            whole = whole and _is_whole(batch)
        return cls(np.asarray(low), np.asarray(high), whole)

    def within(self, low: float, high: float) -> bool:
        return bool(self.low.min() >= low and self.high.max() <= high)

    def normalized(self, expected: Expected) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.array(expected.mean), np.array(expected.std)
        return (self.low - mean) / std, (self.high - mean) / std


def mapped_array(path: Path) -> np.ndarray:
    """A ``.npy`` file, mapped into memory for reading."""
    try:
        return np.lib.format.open_memmap(path.expanduser(), mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise TsslError(f"Cannot read {path} as a .npy file: {error}") from error


def conform(array: np.ndarray, interface: Interface, name: str) -> np.ndarray:
    """One sample or a batch, in any accepted type and layout, as a batch for the encoder."""
    expected = Expected.by(interface)
    if expected.kind == "image" and not expected.intake.values:
        expected = replace(expected, intake=replace(expected.intake, values="pixels"))
    assert expected.shape is not None
    check_numbers(array, name)
    axes = axes_for(array.shape, expected, name, batched=False)
    batch = axes.arranged(array, axes.batch[0]).reshape(*axes.batch, *expected.shape)
    check_values(list(chunks(batch)), expected, name)
    n_steps = expected.array_steps
    if expected.kind == "raster" and n_steps:
        warn_of_steps(np.array(axes.batch[1:]), n_steps, expected.intake, name)
        if expected.intake.own_lengths:
            batch = batch[:, :n_steps]
        else:
            batch = with_steps(batch, n_steps, expected.mean)
    return scaled(batch, expected, name)


def without_nan_padding(
    array: np.ndarray, interface: Interface
) -> tuple[np.ndarray, np.ndarray | None]:
    """For :func:`conform`: series padded with silence, and their lengths where those count."""
    encoder, intake = interface.encoder, interface.intake
    is_series = encoder.kind == "raster" and array.ndim > 2 and not intake.steps_last
    lengths = lengths_before_nan(array) if is_series else None
    if lengths is None:
        return array, None
    silence = np.zeros(encoder.shape, np.float32)
    if encoder.normalizes:
        silence += encoder.per_channel(encoder.mean)
    if intake.channels_last:
        silence = np.moveaxis(silence, 0, -1)
    padded = np.array(array[:, : lengths.max()])
    if silence.size == padded[0, 0].size:  # or else conform refuses it
        padded[np.arange(lengths.max()) >= lengths[:, None]] = silence.reshape(array.shape[2:])
    if not intake.own_lengths:
        return padded, None
    limit = interface.n_steps if intake.fixed_steps else array.shape[1]
    return padded, lengths.clip(max=limit)


def lengths_before_nan(array: np.ndarray) -> np.ndarray | None:
    """The length of each series that is padded with steps of all NaN. None without such padding."""
    if array.dtype.kind != "f" or not array.size or not np.isnan(array[:, -1]).any():
        return None
    filled = np.concatenate(
        [~np.isnan(chunk).reshape(*chunk.shape[:2], -1).all(axis=2) for chunk in chunks(array)]
    )
    lengths = array.shape[1] - filled[:, ::-1].argmax(axis=1)
    return lengths if filled.any(axis=1).all() and lengths.min() < array.shape[1] else None


def check_numbers(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "buif":
        raise TsslError(f"{name} holds values of type {array.dtype}. Save integers or floats.")
    if array.size == 0 or array.ndim == 0:
        raise TsslError(f"{name} has shape {array.shape} and holds no samples. Give at least one.")


def chunks(batch: np.ndarray) -> Iterator[np.ndarray]:
    """Views of a few samples each, so that a mapped file is never copied whole."""
    size = max(CHUNK_VALUES // batch[0].size, 1)
    return (batch[start : start + size] for start in range(0, len(batch), size))


def scaled(batch: np.ndarray, expected: Expected, name: str) -> np.ndarray:
    """uint8 or float32. The encoder divides a uint8 image by 255, and takes all else as it is."""
    values = expected.intake.values or "fractions"
    if batch.dtype == np.uint8 and (expected.kind == "raster" or values != "numbers"):
        return np.ascontiguousarray(batch)
    low, high = float(batch.min()), float(batch.max())
    _check_finite(low, high, name)
    if expected.kind == "raster":
        fits_bytes = low >= 0 and high <= 255 and _is_whole(batch)
        return np.ascontiguousarray(batch, np.uint8 if fits_bytes else np.float32)
    if values != "pixels" or batch.dtype == bool:
        return np.ascontiguousarray(batch, np.float32)
    return _scaled_pixels(batch, low, high, name)


def _scaled_pixels(batch: np.ndarray, low: float, high: float, name: str) -> np.ndarray:
    """An image of floats holds levels from 0 to 255 if all are whole and one is above 1."""
    rows = batch.reshape(len(batch), -1)
    has_levels = np.ones(len(batch), bool)
    if batch.dtype.kind == "f":
        has_levels = rows.max(axis=1) > 1
        has_levels[has_levels] = (rows[has_levels] % 1 == 0).all(axis=1)
    if has_levels.all() and low >= 0 and high <= 255:
        return np.ascontiguousarray(batch, np.uint8)
    pixels = rows.astype(np.float32) / np.where(has_levels, 255, 1).astype(np.float32)[:, None]
    if pixels.min() < -OVERSHOOT or pixels.max() > 1 + OVERSHOOT:
        raise TsslError(
            f"{name} runs from {low:g} to {high:g}, but pixels are whole numbers from 0 to 255 "
            "or floats from 0 to 1. Do not normalize them: the model does that."
        )
    return pixels.reshape(batch.shape)


def encoder_values(batch: np.ndarray, expected: Expected, name: str) -> np.ndarray:
    """The numbers that the encoder goes on to normalize."""
    batch = scaled(batch, expected, name)
    is_levels = batch.dtype == np.uint8 and expected.kind == "image"
    return batch / np.float32(255) if is_levels else batch


def check_values(batches: Iterable[np.ndarray], expected: Expected, name: str) -> None:
    """Refuse what cannot be read, and warn of what the model has never seen."""
    if expected.intake.values == "pixels":
        _check_pixels(batches, expected, name)
        return
    values = (encoder_values(batch, expected, name) for batch in batches)
    extent = Extent.of(values, 2 if expected.kind == "raster" else 1, name)
    if expected.takes_counts and not extent.whole:
        logger.warning("%s holds fractions. %s", name, FRACTIONS_REMEDY)
    low, high = expected.intake.low, expected.intake.high
    if low is None or high is None or low == high:
        return
    lows, highs = extent.normalized(expected)
    excess = np.maximum(low - lows, highs - high)
    if excess.max() > high - low:
        channel, problem = int(excess.argmax()), "far outside"
    elif len(expected.mean) == 1 and _is_narrow(extent, expected):
        channel, problem = int(highs.argmax()), "in a tiny part of"
    else:
        return
    mean = np.broadcast_to(expected.mean, lows.shape)[channel]
    std = np.broadcast_to(expected.std, lows.shape)[channel]
    logger.warning(
        "%s runs from %g to %g%s, %s the %.4g to %.4g that the model was made for. "
        "Give it in the units of the training data, and do not normalize it.",
        name,
        extent.low[channel],
        extent.high[channel],
        f" in channel {channel}" if len(lows) > 1 else "",
        problem,
        mean + std * low,
        mean + std * high,
    )


def with_steps(rasters: np.ndarray, n_steps: int, mean: tuple[float, ...]) -> np.ndarray:
    """Cut, or padded with the value that the encoder turns into 0."""
    count, length, *shape = rasters.shape
    if length >= n_steps:
        return rasters[:, :n_steps]
    padded = np.empty((count, n_steps, *shape), np.float32 if any(mean) else rasters.dtype)
    padded[:, :length] = rasters
    padded[:, length:] = np.reshape(mean, (-1, *[1] * (len(shape) - 1)))
    return padded


def warn_of_steps(lengths: np.ndarray, n_steps: int, intake: Intake, name: str) -> None:
    shortest, longest = int(lengths.min()), int(lengths.max())
    changes = []
    if longest > n_steps:
        changes.append("cut")
    if shortest < n_steps and not intake.own_lengths:
        changes.append("padded with silence")
    if changes:
        logger.warning(
            "%s has %s steps and is %s to %d, the network's n_steps.",
            name,
            shortest if shortest == longest else f"{shortest} to {longest}",
            " or ".join(changes),
            n_steps,
        )


def _check_pixels(batches: Iterable[np.ndarray], expected: Expected, name: str) -> None:
    low, high = np.inf, -np.inf
    for batch in batches:
        pixels = scaled(batch, expected, name)
        full = 255 if pixels.dtype == np.uint8 else 1
        low, high = min(low, float(pixels.min()) / full), max(high, float(pixels.max()) / full)
    if low < -ROUNDING or high > 1 + ROUNDING:
        logger.warning("%s runs from %g to %g, where black is 0 and white is 1.", name, low, high)
    elif high == 1 / 255:
        logger.warning(
            "%s holds the integers 0 and 1, which as pixels from 0 to 255 are all but black. "
            "For black and white, give bool or floats.",
            name,
        )


def _is_narrow(extent: Extent, expected: Expected) -> bool:
    """Whether samples seem to be scaled to about 1, for a model that does that itself."""
    assert expected.intake.low is not None and expected.intake.high is not None
    trained_span = (expected.intake.high - expected.intake.low) * max(expected.std)
    return not extent.whole and extent.within(-1, 1) and NARROW_SHARE * trained_span > 1


def _is_whole(batch: np.ndarray) -> bool:
    return batch.dtype.kind != "f" or bool((batch == np.rint(batch)).all())


def _check_finite(low: float, high: float, name: str) -> None:
    if not (abs(low) < 1e38 and abs(high) < 1e38):
        raise TsslError(f"{name} holds NaN or infinite values. Remove or replace them.")
