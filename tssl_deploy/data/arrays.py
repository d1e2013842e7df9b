"""A split from one array of samples, or from a sequence of samples of any lengths."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from exporters.axes import Axes, Expected, axes_for
from exporters.samples import (
    Extent,
    check_numbers,
    check_values,
    chunks,
    encoder_values,
    lengths_before_nan,
    scaled,
    warn_of_steps,
    with_steps,
)
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_STEPS, check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data import conventions
from tssl_deploy.data.reading import MAX_SAMPLE_VALUES
from tssl_deploy.data.split import Request, Samples, Split, spread

logger = logging.getLogger(__name__)

MAX_SURVEYED = 512  # of samples that are costly to fetch; the others are checked when they are


@dataclass(frozen=True, eq=False)
class Singles:
    """Samples that are fetched one at a time.

    Attributes:
        shapes: The shape of each, known without fetching it.
        padded_steps: The steps of the padded array that they were cut from, if any.
    """

    items: Sequence[np.ndarray]
    shapes: Sequence[Shape]
    padded_steps: int | None = None

    @classmethod
    def of(cls, items: list[np.ndarray]) -> Singles:
        return cls(items, [item.shape for item in items])

    def surveyed(self) -> Iterator[np.ndarray]:
        """All that are in memory, or else some from all over, each as a batch of one."""
        count = len(self.items)
        rows = range(count) if isinstance(self.items, list) else spread(count, MAX_SURVEYED)
        return (self.items[row][None] for row in rows)


Stored = np.ndarray | Singles


@dataclass(frozen=True, eq=False)
class Converted:
    """Converts rows as they are fetched, so that a mapped file stays on disk.

    Attributes:
        stored: The samples. An array has its axes arranged already, and singles do not.
        dtype: The type in which the samples are stored.
        axis_words: The stored axes of one sample, as a config would state them.
    """

    stored: Stored
    dtype: np.dtype
    axes: Axes
    axis_words: tuple[str, ...]
    shape: Shape
    expected: Expected
    name: str

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        if not len(rows):
            return np.zeros((0, *self.shape[1:]), np.float32)
        if isinstance(self.stored, np.ndarray):
            return scaled(self._fitted(self.stored[rows]), self.expected, self.name)
        singles = [self._fitted(self.axes.arranged(self.stored.items[row], 1)) for row in rows]
        if len({single.dtype for single in singles}) > 1:  # a type may imply a scale
            return np.concatenate([encoder_values(x, self.expected, self.name) for x in singles])
        return scaled(np.concatenate(singles), self.expected, self.name)

    def surveyed(self) -> Iterator[np.ndarray]:
        """The stored values, channels first, and not cut or padded."""
        if isinstance(self.stored, np.ndarray):
            return map(self._shaped, chunks(self.stored))
        return (self._shaped(self.axes.arranged(x, 1)) for x in self.stored.surveyed())

    def _shaped(self, batch: np.ndarray) -> np.ndarray:
        n_leading = len(self.axes.batch)
        return batch.reshape(*batch.shape[:n_leading], *self.shape[n_leading:])

    def _fitted(self, batch: np.ndarray) -> np.ndarray:
        batch = self._shaped(batch)
        if self.axes.kind == "image":
            return batch
        return with_steps(batch, self.shape[1], self.expected.mean)


@dataclass(frozen=True, eq=False)
class Rescaled:
    """Samples that were read for no model, or for another, in the scale of this one."""

    samples: Samples
    expected: Expected
    name: str

    @property
    def shape(self) -> Shape:
        return self.samples.shape

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        batch = self.samples[rows]
        return scaled(batch, self.expected, self.name) if len(batch) else batch


def as_split(stored: Stored, request: Request, name: str) -> Split:
    """An unlabelled split. ``name`` says where the samples are from, for messages."""
    if isinstance(stored, np.ndarray):
        check_numbers(stored, name)
        stored = _without_nan_tails(stored, request, name)
    if isinstance(stored, Singles):
        first = stored.items[0]
        shape, is_ragged = _common_shape(stored, request, name)
        check_numbers(first[None], name)
        request = replace(request, batched=True).expecting("raster" if is_ragged else None)
    else:
        first, shape, is_ragged = stored, stored.shape, False
    axes, expected = _axes_and_rules(stored, shape, first.dtype, request, name)
    assert expected.shape is not None
    batch, lengths = axes.batch, None
    if axes.kind == "raster":
        lengths = np.full(batch[0], batch[1])
        if isinstance(stored, Singles) and is_ragged:
            lengths = np.array([each[-1 if axes.steps_last else 0] for each in stored.shapes])
        # Where padding counts, series of different lengths must not take it from each other.
        intake = request.expected.intake
        pads_alike = is_ragged and intake.values and not intake.own_lengths
        n_steps = expected.n_steps if pads_alike else expected.array_steps
        batch = (batch[0], n_steps or batch[1])
        if not request.settles_steps:
            warn_of_steps(lengths, batch[1], intake, name)
    check_sample_size(expected.shape, math.prod(batch[1:]), name)
    if isinstance(stored, np.ndarray):
        stored = axes.arranged(stored, batch[0])
    words = conventions.axis_words(axes, len(shape) - 1)
    samples = Converted(stored, first.dtype, axes, words, (*batch, *expected.shape), expected, name)
    if request.expected.intake.values:
        check_values(samples.surveyed(), expected, name)
    return replace(Split.of(axes.kind, samples, None), expected=expected, all_lengths=lengths)


def expecting(split: Split, expected: Expected, name: str) -> Split:
    """A split that is already read, under other rules for its values. It keeps its steps."""
    samples, before = split.samples, split.expected
    if isinstance(samples, Converted):
        samples = replace(samples, expected=expected)
    elif before is None or before.intake.values != expected.intake.values:
        samples = Rescaled(samples, expected, name)
    return replace(split, samples=samples, expected=expected)


def at_full_length(split: Split, name: str) -> Split:
    """A split with none of its series cut, and all padded to the longest."""
    if not isinstance(split.samples, Converted) or split.all_lengths is None:
        return split
    n_steps = int(split.all_lengths.max())
    check_sample_size(split.sample_shape, n_steps, name)
    shape = (split.samples.shape[0], n_steps, *split.sample_shape)
    return replace(split, samples=replace(split.samples, shape=shape))


def check_sample_size(sample_shape: Shape, n_steps: int, name: str) -> None:
    inputs = math.prod(sample_shape)
    check_limit(f"{name}: the number of steps", n_steps, MAX_STEPS, "Use fewer, wider steps.")
    check_limit(f"{name}: the number of inputs", inputs, MAX_LAYER_NEURONS, "Scale them down.")
    check_limit(
        f"{name}: steps times inputs", n_steps * inputs, MAX_SAMPLE_VALUES, "Use fewer steps."
    )


def cut_to_lengths(array: np.ndarray, lengths: np.ndarray, name: str) -> Singles:
    """Padded series ``(samples, steps, ...)``, each with its own steps alone."""
    lengths = lengths.reshape(-1)
    has_one_each = lengths.dtype.kind in "uif" and array.ndim > 1 and len(lengths) == len(array)
    if not (has_one_each and np.isin(lengths, np.arange(1, array.shape[1] + 1)).all()):
        raise TsslError(
            f"{name} has shape {array.shape}, and its lengths do not fit that. "
            "Give each sample one length, from 1 to the size of the second axis."
        )
    series = [row[: int(length)] for row, length in zip(array, lengths, strict=True)]
    return replace(Singles.of(series), padded_steps=array.shape[1])


def _axes_and_rules(
    stored: Stored, shape: Shape, dtype: np.dtype, request: Request, name: str
) -> tuple[Axes, Expected]:
    """How the axes are read, and the rules that hold from now on."""
    expected = request.expected
    if expected.shape and expected.kind and expected.intake.values and not request.axes:
        return axes_for(shape, expected, name, batched=request.batched), expected
    batches = chunks(stored) if isinstance(stored, np.ndarray) else stored.surveyed()
    extent = Extent.of(batches, None, name)
    if request.axes:
        axes = conventions.stated_axes(shape, request.axes, name)
        if expected.shape and math.prod(expected.shape) != math.prod(axes.shape):
            raise TsslError(
                f"By 'axes', {name} has samples of shape {axes.shape}, and the network takes "
                f"{expected.shape}. Make the two agree."
            )
    elif expected.shape:
        axes = axes_for(shape, expected, name, batched=request.batched)
    else:
        axes = conventions.axes_by_convention(shape, extent, request, name)
    if axes.steps_last and axes.sample == (expected.array_steps or axes.batch[1],):
        raise TsslError(
            f"{name} has as many steps as channels, so later files could not tell them apart. "
            "Save it with the steps first: array.swapaxes(1, 2)."
        )
    return axes, conventions.settled(expected, axes, dtype, extent)


def _common_shape(singles: Singles, request: Request, name: str) -> tuple[Shape, bool]:
    """Their shape as one padded array, and whether they differ in their steps."""
    shapes = sorted(set(singles.shapes))
    stacked = (len(singles.items), *shapes[-1])
    if any(0 in shape for shape in shapes):
        raise TsslError(f"{name} has an empty sample. Remove it.")
    if len(shapes) == 1:
        return stacked, False
    steps_last = request.expected.intake.steps_last or request.axes[-1:] == ("steps",)
    if request.expected.kind != "image" and len({len(shape) for shape in shapes}) == 1:
        if len({shape[1:] for shape in shapes}) == 1:
            return stacked, True
        if steps_last and len({shape[:-1] for shape in shapes}) == 1:
            return stacked, True
    raise TsslError(
        f"{name} has samples of the shapes {shapes[0]} and {shapes[-1]}. Only series may differ, "
        "in their steps, which come first unless the config says 'axes: [channels, steps]'."
    )


def _without_nan_tails(array: np.ndarray, request: Request, name: str) -> Stored:
    expected = request.expected
    n_axes = 2 if expected.kind == "raster" and request.batched else 3
    has_steps_second = not (expected.intake.steps_last or request.axes == ("channels", "steps"))
    if array.ndim < n_axes or expected.kind == "image" or not has_steps_second:
        return array
    if (lengths := lengths_before_nan(array)) is None:
        return array  # any NaN in it is refused
    logger.warning("%s has series that end in NaN, which is taken for padding.", name)
    return cut_to_lengths(array, lengths, name)
