"""From some training samples to the tensors of one step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from hardware_models.errors import TsslError
from tssl_deploy.config import Settings
from tssl_deploy.data import Series, Split, augment, augment_series, describe, mix_up
from tssl_deploy.data.augmentation import blend
from tssl_deploy.data.series_augmentation import splice
from tssl_deploy.devices import to_device
from tssl_deploy.model import Model

MIN_STEPS = 2  # a network takes a single step for a still sample, and holds it


class Batch(NamedTuple):
    """``labels`` and ``lengths`` are as the losses take them. Real values are standardized."""

    inputs: Tensor
    labels: Tensor
    lengths: Tensor | None


class TrainingBatches:
    """Reads, augments and encodes."""

    def __init__(self, model: Model, settings: Settings, n_classes: int) -> None:
        self.model, self.mixup, self.n_classes = model, settings.mixup, n_classes
        asked = settings.augment
        self.augmentation = describe(model.source.name).augmentation if asked is None else asked
        self._check_augmentation()

    def of(self, split: Split, rng: np.random.Generator) -> Batch:
        model, readout = self.model, self.model.interface.readout
        samples = augment(split.read(), self.augmentation, rng)
        labels = np.asarray(split.labels)
        if readout.is_regression:
            labels = ((labels - readout.mean) / readout.std).astype(np.float32)
        lengths = split.lengths
        if model.takes_rasters:
            series = Series(samples, labels if readout.by_step else None, lengths)
            series = self._augmented(_trimmed(series), rng)
            if self.mixup:
                series, own_share = splice(series, self.mixup, rng)
                if not readout.by_step:
                    labels = blend(labels[:, None] == np.arange(self.n_classes), own_share)
            samples, step_labels, lengths = series
            if step_labels is not None:
                labels = step_labels
        elif self.mixup:
            samples, labels = mix_up(samples, labels, self.n_classes, self.mixup, rng)
        on_device = None if lengths is None else to_device(lengths, model.device)
        return Batch(model.encode(samples), to_device(labels, model.device), on_device)

    def _augmented(self, series: Series, rng: np.random.Generator) -> Series:
        """The changes in time are made on normalized values, where silence is 0."""
        encoder = self.model.interface.encoder
        if not self.augmentation.series_keys:
            return series
        if not encoder.normalizes:
            return augment_series(series, self.augmentation, rng)
        mean, std = encoder.per_channel(encoder.mean), encoder.per_channel(encoder.std)
        shaped = series.samples.reshape(*series.samples.shape[:2], *encoder.shape)
        normalized = series._replace(samples=(shaped - mean) / std)
        series = augment_series(normalized, self.augmentation, rng)
        return series._replace(samples=series.samples * std + mean)

    def _check_augmentation(self) -> None:
        model, keys = self.model, self.augmentation.series_keys
        if keys and not model.takes_rasters:
            raise TsslError(
                f"'{keys[0]}' in 'augment' changes series in time, and the samples are still. "
                "Leave the key out."
            )
        if "add_events" in keys and model.interface.encoder.normalizes:
            raise TsslError(
                "'add_events' in 'augment' adds spikes, and the samples are measurements. "
                "Write 'noise' instead."
            )
        if "noise" in keys and model.takes_spikes:
            raise TsslError(
                "'noise' in 'augment' would turn the samples' spikes into fractions. "
                "Write 'add_events' or 'drop_events' instead."
            )


def _trimmed(series: Series) -> Series:
    """Without the steps that are padding for the whole batch."""
    samples, labels, lengths = series
    if lengths is None:
        return series
    steps = slice(max(lengths.max(), MIN_STEPS))
    return Series(samples[:, steps], None if labels is None else labels[:, steps], lengths)
