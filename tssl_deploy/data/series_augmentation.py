"""Random changes to series in time, with their labels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hardware_models.errors import TsslError
from tssl_deploy.data.augmentation import Augmentation
from tssl_deploy.data.split import no_label

MAX_RUN_STEPS, MIN_RUNS = 8, 8  # of the runs of steps that mixup splices


class Series(NamedTuple):
    """A batch in which 0 is silence.

    Attributes:
        samples: ``(batch, steps, ...)``.
        step_labels: ``(batch, steps, ...)``, or None where labels belong to whole samples.
        lengths: The steps of each sample that are not padding, or None if all are its own.
    """

    samples: np.ndarray
    step_labels: np.ndarray | None = None
    lengths: np.ndarray | None = None


def augment_series(series: Series, settings: Augmentation, rng: np.random.Generator) -> Series:
    """A changed copy. Steps that move in from outside are silent, and have no label."""
    if settings.time_shift or settings.time_stretch or settings.time_crop:
        series = _moved(series, settings, rng)
    samples = np.array(series.samples, np.float32 if settings.noise else None, order="C")
    flat = samples.reshape(-1)
    if settings.drop_events:
        _drop_events(flat, settings.drop_events, rng)
    if settings.add_events:
        rate = -np.log1p(-settings.add_events)  # which allows for places that are drawn twice
        places = rng.integers(flat.size, size=rng.poisson(rate * flat.size))
        flat[places[flat[places] == 0]] = 1
    if settings.noise:
        flat += settings.noise * rng.standard_normal(flat.size, np.float32)
    if settings.drop_channels:
        is_dropped = rng.random((len(samples), samples.shape[2])) < settings.drop_channels
        samples.swapaxes(1, 2)[is_dropped] = 0
    for order in settings.permute_channels:
        _check_order(order, samples.shape[2])
        is_permuted = rng.random(len(samples)) < 0.5
        samples[is_permuted] = samples[is_permuted].take(order, axis=2)
    if series.lengths is not None:
        samples[np.arange(samples.shape[1]) >= series.lengths[:, None]] = 0
    return series._replace(samples=samples)


def splice(series: Series, alpha: float, rng: np.random.Generator) -> tuple[Series, np.ndarray]:
    """Mixup for series: runs of steps come from the neighbour in the batch, so spikes stay spikes.

    Each sample draws the chance that a run is its own from Beta(alpha, alpha).

    Returns:
        The spliced batch, and the share of each sample's steps that are its own.
    """
    samples, labels, lengths = series
    count, n_steps = samples.shape[:2]
    run_steps = int(np.clip(n_steps // MIN_RUNS, 1, MAX_RUN_STEPS))
    own_chance = rng.beta(alpha, alpha, (count, 1))
    is_taken = rng.random((count, math.ceil(n_steps / run_steps))) >= own_chance
    own_steps = np.full(count, n_steps) if lengths is None else lengths
    both_have = np.arange(n_steps) < np.minimum(own_steps, np.roll(own_steps, 1))[:, None]
    is_taken = is_taken.repeat(run_steps, axis=1)[:, :n_steps] & both_have
    own_rows, steps = np.arange(count)[:, None], np.arange(n_steps)
    rows = np.where(is_taken, np.roll(own_rows, 1), own_rows)
    spliced = Series(samples[rows, steps], None if labels is None else labels[rows, steps], lengths)
    return spliced, 1 - is_taken.sum(axis=1) / own_steps


def _moved(series: Series, settings: Augmentation, rng: np.random.Generator) -> Series:
    """Each step shows the nearest stored one, so that spikes stay spikes."""
    samples, labels, lengths = series
    count, n_stored = samples.shape[:2]
    stored = (np.full(count, n_stored) if lengths is None else lengths)[:, None]
    n_steps = min(settings.time_crop or n_stored, n_stored)
    shown = np.minimum(stored, n_steps)
    start = rng.integers(stored - shown + 1)
    shift = rng.integers(-settings.time_shift, settings.time_shift + 1, (count, 1))
    stretch = 1 + settings.time_stretch * rng.uniform(-1, 1, (count, 1))
    steps = np.arange(n_steps)
    source = start + np.rint((steps - shift) / stretch).astype(np.intp)
    is_outside = (source < 0) | (source >= stored) | (steps >= shown)
    places = np.arange(count)[:, None] * n_stored + source.clip(0, n_stored - 1)

    def taken(values: np.ndarray, filler: float) -> np.ndarray:
        moved = values.reshape(-1, *values.shape[2:]).take(places, axis=0)
        moved[is_outside] = filler
        return moved

    return Series(
        taken(samples, 0),
        None if labels is None else taken(labels, no_label(labels)),
        None if lengths is None else shown[:, 0],
    )


def _check_order(order: tuple[int, ...], n_channels: int) -> None:
    if sorted(order) != list(range(n_channels)):
        raise TsslError(
            f"'permute_channels' in 'augment' has the order {list(order)}, and the samples have "
            f"{n_channels} channels. List each of 0 to {n_channels - 1} once."
        )


def _drop_events(flat: np.ndarray, share: float, rng: np.random.Generator) -> None:
    """Each event of a count is lost by itself. Any other value is lost as a whole."""
    places = np.flatnonzero(flat != 0)
    values = flat[places]
    kept = np.where(rng.random(len(places)) < share, 0, values)
    several = np.flatnonzero((values > 1) & (values % 1 == 0))
    if len(several):
        kept[several] = rng.binomial(values[several].astype(np.int64), 1 - share)
    flat[places] = kept
