"""Working out what the axes and values of a user's array mean, or refusing to guess."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_STEPS, check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data.reading import CHUNK_BYTES, MAX_SAMPLE_VALUES
from tssl_deploy.data.split import Kind, Split

logger = logging.getLogger(__name__)

MAX_COLOURS = 4  # an axis this short, beside two longer ones, is taken for channels


@dataclass(frozen=True)
class Expected:
    """What is known about an array from outside it. None stands for anything.

    Attributes:
        pixels: Images are pictures, so values outside 0 to 1 and 0 to 255 are a mistake.
        batched: The first axis is known to count samples.
    """

    kind: Kind | None
    sample_shape: Shape | None
    n_steps: int | None
    pixels: bool
    batched: bool


@dataclass(frozen=True)
class _Axes:
    """A way to read an array. ``batch`` is (samples,) of images or (samples, steps) of rasters."""

    batch: Shape
    sample: Shape
    channels_last: bool = False

    @property
    def kind(self) -> Kind:
        return "image" if len(self.batch) == 1 else "raster"

    def __str__(self) -> str:
        steps = f" of {self.batch[1]} steps" if self.kind == "raster" else ""
        return f"{self.batch[0]} {self.kind}(s){steps}"


@dataclass(frozen=True)
class _Values:
    low: float
    high: float
    whole: bool

    @property
    def binary(self) -> bool:
        return self.whole and self.low >= 0 and self.high <= 1

    @property
    def bytes(self) -> bool:
        return self.whole and self.low >= 0 and self.high <= 255


@dataclass(frozen=True, eq=False)
class _Converted:
    """Converts rows as they are fetched, so that a mapped file stays on disk."""

    stored: np.ndarray
    shape: Shape
    dtype: type
    is_raster: bool

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        fetched = self.stored[rows]
        if self.is_raster and fetched.shape[1] != self.shape[1]:
            fetched = fetched[:, : self.shape[1]]
            missing = self.shape[1] - fetched.shape[1]
            fetched = np.pad(fetched, [(0, 0), (0, missing)] + [(0, 0)] * (fetched.ndim - 2))
        return np.ascontiguousarray(fetched, self.dtype).reshape(len(fetched), *self.shape[1:])


def as_split(array: np.ndarray, labels: np.ndarray | None, expected: Expected, name: str) -> Split:
    """``name`` says where the array is from, for messages."""
    if array.size == 0 or array.ndim == 0:
        raise TsslError(f"{name} has shape {array.shape} and holds no samples. Save some into it.")
    values = _survey(array, name)
    if expected.sample_shape is None:
        axes = _axes_by_convention(array.shape, values, expected, name)
    else:
        axes = _axes_for_network(array.shape, expected.sample_shape, expected, name)
    stored = array.reshape(*axes.batch, *axes.sample)
    if axes.channels_last:
        stored = np.moveaxis(stored, -1, -3)
    sample_shape = expected.sample_shape or stored.shape[len(axes.batch) :]
    batch = axes.batch
    if axes.kind == "raster":
        batch = (batch[0], _step_count(batch, expected, name))
    check_sample_size(sample_shape, math.prod(batch[1:]), name)
    dtype = _dtype(array.dtype, values, axes.kind, expected.pixels, name)
    samples = _Converted(stored, (*batch, *sample_shape), dtype, axes.kind == "raster")
    return Split.of(axes.kind, samples, labels)


def check_sample_size(sample_shape: Shape, n_steps: int, name: str) -> None:
    inputs = math.prod(sample_shape)
    check_limit(f"{name}: the number of steps", n_steps, MAX_STEPS, "Use fewer, wider steps.")
    check_limit(f"{name}: the number of inputs", inputs, MAX_LAYER_NEURONS, "Scale them down.")
    check_limit(
        f"{name}: steps times inputs", n_steps * inputs, MAX_SAMPLE_VALUES, "Use fewer steps."
    )


def _survey(array: np.ndarray, name: str) -> _Values:
    flat = array.reshape(-1, order="A")
    low, high, whole = math.inf, -math.inf, True
    for start in range(0, flat.size, CHUNK_BYTES):
        chunk = flat[start : start + CHUNK_BYTES]
        least, most = float(chunk.min()), float(chunk.max())
        if not (abs(least) < 1e38 and abs(most) < 1e38):
            raise TsslError(f"{name} holds NaN or infinite values. Remove or replace them.")
        low, high = min(low, least), max(high, most)
        whole = whole and (chunk.dtype.kind != "f" or bool((chunk == np.rint(chunk)).all()))
    return _Values(low, high, whole)


def _dtype(stored: np.dtype, values: _Values, kind: Kind, pixels: bool, name: str) -> type:
    """The encoder takes uint8 images to run from 0 to 255, and float32 ones as they are."""
    if kind == "raster":
        return np.uint8 if values.bytes else np.float32
    is_picture = pixels or stored == np.uint8 or values.high > 127  # else small counts, maybe
    if values.bytes and is_picture and not values.binary:
        return np.uint8
    if pixels and (values.low < -1e-3 or values.high > 1 + 1e-3):
        raise TsslError(
            f"{name} runs from {values.low:g} to {values.high:g}, but pixels are whole numbers "
            "from 0 to 255 or fractions from 0 to 1. Do not normalize them: the model does that."
        )
    return np.float32


def _step_count(batch: Shape, expected: Expected, name: str) -> int:
    count, stored = batch
    wanted = expected.n_steps or stored
    if wanted != stored:
        if count == wanted > 1 and not expected.batched:
            raise TsslError(
                f"{name} seems to have its {wanted} steps first and {stored} samples second. "
                "Save it as (samples, steps, ...): array.swapaxes(0, 1)."
            )
        change = "cut" if stored > wanted else "padded with silence"
        logger.warning("%s has %d steps and is %s to %d.", name, stored, change, wanted)
    return wanted


def _axes_for_network(shape: Shape, sample_shape: Shape, expected: Expected, name: str) -> _Axes:
    readings: list[_Axes] = []
    for n_leading in range(min(2, len(shape)) + 1):
        leading, sample = shape[:n_leading], shape[n_leading:]
        channels_last = _channels_last(sample, sample_shape)
        if channels_last is not None:
            batches = [leading] if expected.batched else [leading, (1, *leading)]
            readings += [_Axes(b, sample, channels_last) for b in batches if len(b) in (1, 2)]
    readings = [axes for axes in readings if expected.kind in (axes.kind, None)]
    # Each preference applies only if some reading meets it.
    readings = [axes for axes in readings if axes.sample == sample_shape] or readings
    readings = [axes for axes in readings if axes.batch[1:] != (1,)] or readings
    if expected.n_steps:
        readings = [a for a in readings if a.batch[1:] in ((), (expected.n_steps,))] or readings
    if not readings:
        wanted = {"image": "samples, ", "raster": "samples, steps, ", None: "samples, [steps,] "}
        raise TsslError(
            f"{name} has shape {shape}, but the network takes "
            f"({wanted[expected.kind]}{', '.join(map(str, sample_shape))}). Reshape it."
        )
    if len({axes.batch for axes in readings}) > 1:
        raise TsslError(
            f"{name} has shape {shape}, which is ambiguous: {' or '.join(map(str, readings))}. "
            f"Save it with all of its axes: (samples, steps, {', '.join(map(str, sample_shape))})."
        )
    return readings[0]


def _channels_last(stored: Shape, wanted: Shape) -> bool | None:
    """Whether a stored sample has its channels last, or None if it cannot be a wanted one."""
    if math.prod(stored) != math.prod(wanted) or len(stored) > 3:
        return None
    if len(wanted) == 1:
        return len(stored) == 3 and stored[2] <= MAX_COLOURS < stored[0]
    if len(stored) <= 1 or [n for n in stored if n > 1] == [n for n in wanted if n > 1]:
        return False
    return True if len(wanted) == 3 and stored == (*wanted[1:], wanted[0]) else None


def _axes_by_convention(shape: Shape, values: _Values, expected: Expected, name: str) -> _Axes:
    """For training on a new data set, where no network says what a sample looks like."""
    kind = expected.kind or _kind_by_convention(shape, values, expected.n_steps, name)
    n_leading = 1 if kind == "image" else 2
    batch, sample = shape[:n_leading], shape[n_leading:]
    if not 1 <= len(sample) <= 3:
        raise TsslError(
            f"{name} has shape {shape}. Images are (samples, inputs) or (samples, [channels,] "
            "rows, columns), and rasters have an axis of steps after the first. Reshape it."
        )
    if len(sample) < 3:
        return _Axes(batch, (1, *sample) if len(sample) == 2 else sample)
    first, last = sample[0] <= MAX_COLOURS, sample[2] <= MAX_COLOURS
    if first and last and sample[0] != 1:
        raise TsslError(
            f"{name} has shape {shape}, which is ambiguous: the channels may be first or last. "
            "Flatten each sample, or state the input's shape."
        )
    return _Axes(batch, sample, channels_last=last and not first)


def _kind_by_convention(shape: Shape, values: _Values, n_steps: int | None, name: str) -> Kind:
    if len(shape) not in (3, 4):
        return "image" if len(shape) < 3 else "raster"
    has_step_axis = shape[1] == n_steps
    has_colour_axis = len(shape) == 4 and min(shape[1], shape[3]) <= MAX_COLOURS
    if values.binary and has_step_axis:
        return "raster"
    if has_colour_axis or (len(shape) == 3 and not values.binary and not has_step_axis):
        return "image"
    raise TsslError(
        f"{name} has shape {shape}, which is ambiguous: its second axis may be steps or rows. "
        "Name the arrays 'images_train' and 'images_test', or 'spikes_train' and 'spikes_test'."
    )
