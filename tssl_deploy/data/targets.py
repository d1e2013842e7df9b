"""What a network is to answer: a class or real values, for each sample or for each step."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from exporters.interface import NO_CLASS, Task, describe_task
from hardware_models.errors import TsslError
from tssl_deploy.data.arrays import Converted, Singles
from tssl_deploy.data.cells import is_missing
from tssl_deploy.data.labels import is_one_hot, numbered
from tssl_deploy.data.split import Split

logger = logging.getLogger(__name__)

TORCH_IGNORE_INDEX = -100
LARGEST_VALUE = 1e38  # that float32 holds, with a little room


def labelled(
    split: Split, labels: np.ndarray | None, name: str, others: Iterable[np.ndarray] = ()
) -> Split:
    """The split with its labels, if there are any. What its rules leave open, the labels tell.

    Args:
        labels: An array, which may hold one array for each series.
        others: The labels of the data's other parts, so that all parts number classes alike.
    """
    if labels is None:
        return split
    count, expected = split.samples.shape[0], split.expected
    if count == 1 and labels.shape[:1] != (1,) and labels.size == _stored_steps(split):
        labels = labels[None]
    if labels.shape[:1] != (count,):
        raise TsslError(
            f"There are {count:,} samples, but {name} holds {len(np.atleast_1d(labels)):,} "
            "labels. Put samples on the first axis, with one label for each."
        )
    task, by_step = (expected.task, expected.by_step) if expected else (None, None)
    if _is_ragged(labels):
        labels = _stacked(labels, split, name)
    if labels.shape[1:2] == (_padded_steps(split),):
        labels = labels[:, : _stored_steps(split)]
    has_steps = split.kind == "raster" and labels.shape[1:2] == (_stored_steps(split),)
    if by_step is None:
        by_step = has_steps and _seems_by_step(labels, task, name)
    elif by_step and not has_steps:
        raise TsslError(
            f"{name} has shape {labels.shape}, and the model gives "
            f"{describe_task(task or 'classification', by_step)}. Give it the shape "
            f"({count}, {_stored_steps(split)}), or leave it out."
        )
    if by_step:
        labels = _without_padding(labels, split)
    if (task or _task_of(labels)) == "regression":
        return replace(split, all_labels=_real_values(labels, by_step, name), classes=())
    if by_step:
        numbers, classes = _step_classes(labels, name, others)
    else:
        numbers, classes = numbered(labels, name, others)
    return replace(split, all_labels=numbers, classes=classes)


def one_for_each(labels: Sequence[np.ndarray]) -> np.ndarray:
    """The labels of single samples as one array, which holds arrays if their shapes differ."""
    if len({each.shape for each in labels}) == 1:
        return np.array(labels)
    ragged = np.empty(len(labels), object)
    for row, each in enumerate(labels):
        ragged[row] = each
    return ragged


def target_moments(split: Split, name: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and std of each output. One that never changes keeps a std of 1."""
    assert split.labels is not None
    values = split.labels.reshape(-1, split.labels.shape[-1])
    empty = np.flatnonzero(np.isnan(values).all(axis=0))
    if len(empty):
        raise TsslError(f"{name} has only NaN as the target of output {empty[0]}. Give it values.")
    mean, std = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    varies = np.nanmax(values, axis=0) > np.nanmin(values, axis=0)
    return tuple(mean.tolist()), tuple(np.where(varies, std, 1).tolist())


def _stored_steps(split: Split) -> int:
    """The steps of the longest series, before any was cut."""
    if split.all_lengths is not None:
        return int(split.all_lengths.max())
    return split.samples.shape[1] if split.kind == "raster" else 1


def _padded_steps(split: Split) -> int | None:
    """The steps of the padded array that the series came from, which may outlast them all."""
    stored = split.samples.stored if isinstance(split.samples, Converted) else None
    return stored.padded_steps if isinstance(stored, Singles) else None


def _is_ragged(labels: np.ndarray) -> bool:
    return labels.dtype.hasobject and labels.ndim == 1 and any(map(np.ndim, labels))


def _stacked(labels: np.ndarray, split: Split, name: str) -> np.ndarray:
    """Each series' own labels, filled up to the longest."""
    rows = [np.atleast_1d(each) for each in labels]
    lengths = split.all_lengths
    for index, row in enumerate(rows):
        length = _stored_steps(split) if lengths is None else int(lengths[index])
        if row.shape != (length, *rows[0].shape[1:]):
            raise TsslError(
                f"In {name}, sample {index} has {length} steps and labels of shape {row.shape}. "
                "Give each step one label, or each sample one."
            )
    dtype = np.result_type(*{row.dtype for row in rows})
    stacked = np.zeros((len(rows), _stored_steps(split), *rows[0].shape[1:]), dtype)
    for index, row in enumerate(rows):
        stacked[index, : len(row)] = row
    return stacked


def _seems_by_step(labels: np.ndarray, task: Task | None, name: str) -> bool:
    """Whether labels whose second axis is as long as the series are one for each step."""
    if labels.shape[1] == 1:
        return False
    if task != "regression" and is_one_hot(labels):
        logger.warning(
            "%s is read as one-hot rows, though they are as long as the series. For a label at "
            "each step, give it the shape (samples, steps, 1).",
            name,
        )
        return False
    return True


def _without_padding(labels: np.ndarray, split: Split) -> np.ndarray:
    """Whatever stands past a series' end becomes NaN, or an empty word."""
    if split.all_lengths is None or split.all_lengths.min() == labels.shape[1]:
        return labels
    is_text = labels.dtype.kind not in "buif"
    labels = labels.copy() if is_text else labels.astype(np.float64)
    labels[np.arange(labels.shape[1]) >= split.all_lengths[:, None]] = "" if is_text else np.nan
    return labels


def _task_of(labels: np.ndarray) -> Task:
    """Whole numbers and words are classes."""
    values = _as_numbers(labels)
    has_fractions = values is not None and (values[np.isfinite(values)] % 1 != 0).any()
    return "regression" if has_fractions else "classification"


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    """float64, with NaN for what is missing. None if some are words."""
    if labels.dtype.kind in "buif":
        return labels.astype(np.float64)
    try:
        values = [np.nan if _is_blank(each) else float(each) for each in labels.flat]
    except (TypeError, ValueError):
        return None
    return np.array(values).reshape(labels.shape)


def _is_blank(label: object) -> bool:
    return label is None or label != label or (isinstance(label, str) and is_missing(label))


def _real_values(labels: np.ndarray, by_step: bool, name: str) -> np.ndarray:
    """``(samples, [steps,] outputs)``."""
    values = _as_numbers(labels) if labels.dtype.kind != "c" else None
    if values is None:
        raise TsslError(f"{name} holds words, and a regression needs numbers. Give it numbers.")
    if not by_step and values.ndim == 3 and values.shape[1] == 1:
        values = values[:, 0]
    n_axes = 3 if by_step else 2
    if values.ndim == n_axes - 1:
        values = values[..., None]
    if values.ndim != n_axes or not values.size:
        raise TsslError(
            f"{name} has shape {labels.shape}. Values to regress are (samples, outputs), or "
            "(samples, steps, outputs) with as many steps as the series have. Reshape it."
        )
    if (np.abs(values) > LARGEST_VALUE).any():
        raise TsslError(f"{name} holds infinite values. Write NaN where there is no target.")
    return values


def _step_classes(
    labels: np.ndarray, name: str, others: Iterable[np.ndarray]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """``(samples, steps)``, and the classes' names."""
    labels = _one_for_each_step(labels, name)
    is_given = _is_given(labels)
    flat = (np.concatenate(list(x)) if _is_ragged(x) else x for x in others)
    given = [x[_is_given(x)] for x in flat if x.ndim <= 2]
    numbers = np.full(labels.shape, NO_CLASS)
    if not is_given.any():
        return numbers, ()
    numbers[is_given], classes = numbered(labels[is_given], name, filter(len, given))
    return numbers, classes


def _one_for_each_step(labels: np.ndarray, name: str) -> np.ndarray:
    if labels.ndim == 2 or labels.shape[2:] == (1,):
        return labels.reshape(labels.shape[:2])
    if labels.ndim == 3 and labels.dtype.kind in "buif":
        rows = np.nan_to_num(labels)
        if np.isin(rows, (0, 1)).all() and rows.sum(axis=2).max() <= 1:
            return np.where(rows.any(axis=2), rows.argmax(axis=2), NO_CLASS)
    raise TsslError(
        f"{name} has shape {labels.shape}, and does not hold one class for each step. Give a "
        "number or a word for each, or one-hot rows. For real values, write 'task: regression'."
    )


def _is_given(labels: np.ndarray) -> np.ndarray:
    marks = (NO_CLASS, TORCH_IGNORE_INDEX)
    if (values := _as_numbers(labels)) is not None:
        return ~np.isnan(values) & ~np.isin(values, marks)
    words = ["" if x is None or x != x else str(x).strip() for x in labels.astype(object).flat]
    return ~np.isin(words, ["", "b''", *map(str, marks)]).reshape(labels.shape)
