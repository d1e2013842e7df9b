"""The form in which all data reaches training and inference."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sized
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeVar

import numpy as np

from exporters.axes import Expected, Kind
from exporters.interface import NO_CLASS, Task
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape

Part = Literal["train", "validation", "test"]
TimeUnit = Literal["s", "ms", "us", "ns"]
TimeOrigin = Literal["zero", "first_event"]
_SizedT = TypeVar("_SizedT", bound=Sized)


class Samples(Protocol):
    """An array, a memory map, or anything else that fetches rows on demand."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class DataSource:
    """Which data a model belongs to, and how its files are read. It holds no path.

    A None is settled by the first data that is read, which :attr:`Split.source` then tells.

    Attributes:
        name: A data set's canonical name, ``npz``, ``events`` or ``tonic:<class>``.
        bin_seconds: Events only: the width of a step. None takes the data set's default.
        binary: Events only: a bin holds 0 or 1, not the number of events.
        stabilize: N-MNIST only: undo the camera's saccades.
        time_unit: Of events whose format and field names state none.
        time_origin: Where the first step of a recording begins.
        crop: The left, top, width and height of the camera's pixels that are kept.
        downsample: After cropping, squares of this side become one pixel.
        frame_shape: Of a picture or of one step of events, before a network flattens it.
        columns: Of a table: the inputs and the label, in the order of the training file.
        label_column: The label's name among these, or its number from 1.
    """

    name: str
    bin_seconds: float | None = None
    binary: bool = True
    stabilize: bool = True
    time_unit: TimeUnit | None = None
    time_origin: TimeOrigin | None = None
    crop: tuple[int, ...] | None = None
    downsample: int = 1
    frame_shape: Shape | None = None
    columns: tuple[str, ...] | None = None
    label_column: str | None = None

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if isinstance(value, list):  # as JSON returns a tuple
                object.__setattr__(self, key, tuple(value))

    def filled_from(self, other: DataSource) -> DataSource:
        """This source, with what it leaves open taken from another."""
        open_keys = [key for key, value in vars(self).items() if value is None]
        return replace(self, **{key: getattr(other, key) for key in open_keys})

    def reduced(self, sensor: Shape) -> Shape:
        """The shape of a sensor's frames, once they are cropped and downsampled."""
        sides = list(sensor[-2:])
        if self.crop:
            _, _, width, height = self.crop
            sides = [width] if len(sensor) == 1 else [height, width]
        return (*sensor[:-2], *(math.ceil(side / self.downsample) for side in sides))


@dataclass(frozen=True)
class Request:
    """What a reader is asked for.

    Attributes:
        axes: Those of one stored sample, where a config states them.
        batched: The first axis of an array is known to count samples.
        may_guess: Take the likelier reading of an ambiguous array, for a config that will state it.
        settles_steps: The caller goes on to choose the series' length, and says what that cuts.
    """

    source: DataSource
    part: Part = "test"
    expected: Expected = field(default_factory=Expected)
    axes: tuple[str, ...] = ()
    batched: bool = True
    may_guess: bool = False
    settles_steps: bool = False

    def expecting(self, kind: Kind | None) -> Request:
        """This request, with a kind if it has none."""
        return replace(self, expected=replace(self.expected, kind=self.expected.kind or kind))


@dataclass(frozen=True, eq=False, repr=False)
class Split:
    """Some rows of a data set, in the form that :class:`Encoder` takes.

    Attributes:
        samples: Images ``(n, *shape)`` or rasters ``(n, steps, *shape)``.
        all_labels: Classes as int64 ``(n, [steps])``, with -1 at a step that has none. Or real
            values as floats ``(n, [steps,] outputs)``, with NaN. None for unlabelled data.
        rows: The samples that belong to this split, in order.
        classes: The name of each label, or nothing where classes go by number.
        expected, source: The rules by which it was read, with all that the data has settled.
        all_lengths: The steps with which each of n series was stored, before any was cut or padded.
    """

    kind: Kind
    samples: Samples
    all_labels: np.ndarray | None
    rows: np.ndarray
    classes: tuple[str, ...] = ()
    expected: Expected | None = None
    source: DataSource | None = None
    all_lengths: np.ndarray | None = None

    @classmethod
    def of(cls, kind: Kind, samples: Samples, labels: np.ndarray | None) -> Split:
        """A split of all these samples, in their order."""
        return cls(kind, samples, labels, np.arange(samples.shape[0]))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        labelled = "unlabelled" if self.all_labels is None else "labelled"
        return f"<Split of {len(self):,} {labelled} {self.kind}s of shape {self.samples.shape[1:]}>"

    @property
    def sample_shape(self) -> Shape:
        """Without the time axis."""
        return tuple(self.samples.shape[1 if self.kind == "image" else 2 :])

    @property
    def labels(self) -> np.ndarray | None:
        """Of this split's rows. Those by step are cut or padded as the samples are."""
        if self.all_labels is None:
            return None
        labels, n_steps = self.all_labels[self.rows], self.samples.shape[1]
        if not self.by_step or labels.shape[1] == n_steps:
            return labels
        fitted = np.full((len(labels), n_steps, *labels.shape[2:]), no_label(labels), labels.dtype)
        fitted[:, : labels.shape[1]] = labels[:, :n_steps]
        return fitted

    @property
    def task(self) -> Task:
        """What the labels ask for."""
        has_values = self.all_labels is not None and self.all_labels.dtype.kind == "f"
        return "regression" if has_values else "classification"

    @property
    def by_step(self) -> bool:
        """Whether each step has a label of its own."""
        by_step_axes = 3 if self.task == "regression" else 2
        return self.all_labels is not None and self.all_labels.ndim == by_step_axes

    @property
    def lengths(self) -> np.ndarray | None:
        """The steps of each series that count, or None where all steps of all of them do."""
        if self.all_lengths is None or not (self.expected and self.expected.intake.own_lengths):
            return None
        lengths, n_steps = self.all_lengths[self.rows], self.samples.shape[1]
        return lengths.clip(max=n_steps) if (lengths < n_steps).any() else None

    def subset(self, positions: np.ndarray | slice) -> Split:
        """The samples at these positions, as in ``subset(slice(100))``. Nothing is read yet."""
        return replace(self, rows=self.rows[positions])

    def read(self) -> np.ndarray:
        """All samples as one array, batch first."""
        return self.samples[self.rows]

    def pieces(self, size: int) -> Iterator[Split]:
        """In order, ``size`` samples at a time."""
        return (self.subset(slice(start, start + size)) for start in range(0, len(self), size))

    def batches(self, size: int) -> Iterator[np.ndarray]:
        """The samples in their order, read ``size`` at a time."""
        return (piece.read() for piece in self.pieces(size))


def no_label(labels: np.ndarray) -> float:
    """What marks a step without a label, among these."""
    return np.nan if labels.dtype.kind == "f" else NO_CLASS


def require_samples(samples: _SizedT) -> _SizedT:
    """A split or a batch as it is, unless it is empty."""
    if not len(samples):
        raise TsslError("There are no samples. Give at least one.")
    return samples


def spread(count: int, limit: int) -> np.ndarray:
    """At most ``limit`` positions from all over a sequence, the same at every call."""
    return np.sort(np.random.default_rng(0).permutation(count)[:limit])
