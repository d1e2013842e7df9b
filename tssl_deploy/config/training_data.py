"""Reading a config's training data, which settles how its model will read all later input."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from exporters.axes import Expected
from exporters.interface import NO_CLASS, Intake
from exporters.samples import warn_of_steps
from hardware_models.errors import TsslError
from tssl_deploy.config.building import (
    build_model,
    data_path,
    data_source,
    known_input_shape,
    stated_moments,
    target_arithmetic,
)
from tssl_deploy.config.reader import with_settings
from tssl_deploy.config.schema import Config
from tssl_deploy.config.training_task import readout_for, with_task
from tssl_deploy.data import Split, describe
from tssl_deploy.data.arrays import at_full_length, expecting
from tssl_deploy.data.catalog import OWN_DATA
from tssl_deploy.data.frames import Frames
from tssl_deploy.data.labels import listed, relabelled, used_classes, with_numbers_as_names
from tssl_deploy.data.loading import load
from tssl_deploy.data.normalization import normalized
from tssl_deploy.data.parts import NoValidationPartError
from tssl_deploy.data.split import Request
from tssl_deploy.data.targets import labelled
from tssl_deploy.designs import get_design
from tssl_deploy.model import Model

logger = logging.getLogger(__name__)

NAME = "The training data"
MAX_UNUSED_CLASSES = 50  # with more gaps between them, labels are names and not class numbers


@dataclass(frozen=True)
class TrainingData:
    """The samples, and the config with what it left for them to tell.

    Attributes:
        validation: The data's own validation part, if it has one and the config asks for no other.
    """

    config: Config
    training: Split
    validation: Split | None


def read_training_data(
    config: Config, data: Any, init: Model | None = None, *, unscaled: bool = False
) -> TrainingData:
    """``data`` is a path, samples in memory, or None for the config's own.

    Args:
        init: A model to start from, whose way of reading is kept.
        unscaled: Choose no scale and no length, and take no validation part.
    """
    if data is None or isinstance(data, str | Path):
        data = data_path(config, data)
    if init and not config.layers:  # it is fine-tuned as it is
        split = _require_labels(init.load_data("train", data), data)
        return TrainingData(with_task(config, split, init), split, None)
    is_own_data = data_source(config).name in OWN_DATA
    data_decides = is_own_data and not unscaled
    reads_like = init if init and data_decides and init.source.name in OWN_DATA else None
    request = _request(config, reads_like, leaves_steps_open=data_decides)
    split = _require_labels(load(data, request), data)
    config = with_task(config, split, init)
    split, intake = _with_steps(split, config, request, reads_like, unscaled)
    if split.kind == "raster" and split.samples.shape[1] != config.network.n_steps:
        config = with_settings(config, n_steps=split.samples.shape[1])
    split = _with_rules(split, config, request, intake, reads_like, unscaled)
    if split.task == "classification":
        split = _with_classes(split, config, init)
    assert split.expected is not None
    n_classes = count_outputs(split)
    if config.notation:
        config = with_settings(config, n_class=n_classes)
    if split.task == "classification":
        _warn_of_absent_classes(split, config.network.n_class or n_classes)
    validation = None
    if config.network.validation is None and not unscaled and not isinstance(data, Split):
        with suppress(NoValidationPartError):
            part = load(data, Request(split.source or request.source, "validation", split.expected))
            if part.labels is not None:
                validation = relabelled(part, split.classes, n_classes, "The validation data")
    return TrainingData(config, split, validation)


def settled_by_data(config: Config, path: Path) -> Config:
    """The config with all that training would take from the data, so that it can be placed."""
    has_design = get_design(target_arithmetic(config)) is not None
    found = read_training_data(config, path, unscaled=has_design)
    model = build_model(found.config, found.training)
    adopt_input(model, found.training)
    model.calibrate_on(found.training)
    # Only by its data set can a config say whether the chip gets spikes or graded input.
    dataset = "events" if model.takes_spikes else "npz"
    return with_settings(found.config, dataset=dataset, input_shape=model.interface.encoder.shape)


def count_outputs(split: Split) -> int:
    """How many outputs the labels need: one for each class, or for each real value."""
    assert split.all_labels is not None
    if split.task == "regression":
        return int(split.all_labels.shape[-1])
    return max(len(split.classes), int(split.all_labels.max()) + 1)


def adopt_input(model: Model, training: Split, init: Model | None = None) -> None:
    """Give a new model the rules, the task and the class names of its training data."""
    expected, interface = training.expected, model.interface
    assert expected is not None
    encoder = interface.encoder
    if encoder.kind != "rate":
        encoder = encoder.normalizing(expected.mean, expected.std)
    model.source = training.source or model.source
    model.interface = replace(
        interface,
        encoder=encoder,
        readout=readout_for(interface.readout, training, init),
        dt_seconds=model.source.bin_seconds or interface.dt_seconds,
        intake=expected.intake,
        classes=(training.classes or model.classes)[: model.n_classes],
    )


def _require_labels(split: Split, data: Any) -> Split:
    if split.expected is None and split.task == "regression":  # no reader has checked its labels
        split = labelled(split, split.all_labels, NAME)
    labels = split.labels
    if labels is None or (split.by_step and labels.size and np.all(labels == NO_CLASS)):
        name = data if isinstance(data, Path) else NAME
        raise TsslError(f"{name} has no labels, and training needs them. See docs/data.md.")
    return split


def _request(config: Config, init: Model | None, leaves_steps_open: bool) -> Request:
    settings, source = config.network, data_source(config)
    states_steps = "n_steps" in settings.model_fields_set or settings.target_train is not None
    if init is not None:
        expected = init.input.expected
        n_steps = settings.n_steps if states_steps else expected.n_steps
        is_open = expected.intake.own_lengths and not expected.intake.fixed_steps
        stays_open = is_open and n_steps == expected.n_steps
        intake = replace(expected.intake, fixed_steps=not stays_open)
        expected = replace(
            expected, n_steps=n_steps, intake=intake, task=settings.task, by_step=None
        )
        return Request(source.filled_from(init.source), "train", expected, settles_steps=True)
    intake = Intake(fixed_steps=states_steps or not leaves_steps_open)
    expected = Expected(None, known_input_shape(config), settings.n_steps, intake)
    expected = replace(expected, task=settings.task)
    return Request(source, "train", expected, settings.axes or (), settles_steps=True)


def _with_steps(
    split: Split, config: Config, request: Request, init: Model | None, unscaled: bool
) -> tuple[Split, Intake]:
    """Settle whether series are cut, and whether their padding counts.

    Spikes that were trained on series of one length are read at that length. The loss ``current``
    cannot leave steps out.
    """
    settings, lengths = config.network, split.all_lengths
    intake = _rules_of(split).intake
    cuts = request.expected.intake.fixed_steps and not split.by_step
    is_ragged = lengths is not None and lengths.min() < lengths.max()
    is_inherited = init is not None and init.interface.intake.own_lengths
    wants_own_lengths = split.by_step or settings.readout == "voltage" or is_ragged or is_inherited
    is_array = split.kind == "raster" and not isinstance(split.samples, Frames)
    allows_own_lengths = is_array and settings.loss != "current" and not unscaled
    own_lengths = bool(wants_own_lengths and allows_own_lengths)
    if own_lengths and cuts and lengths is not None:
        cuts = bool(lengths.max() > split.samples.shape[1])  # or else n_steps is just the longest
    intake = replace(intake, fixed_steps=cuts or not own_lengths, own_lengths=own_lengths)
    if split.by_step and lengths is not None and lengths.max() > split.samples.shape[1]:
        logger.warning(
            "%s has labels for up to %d steps, and all are used, though n_steps is %d. To train on "
            "shorter windows, write 'augment: {time_crop: %d}'.",
            NAME,
            lengths.max(),
            settings.n_steps,
            settings.n_steps,
        )
        split = at_full_length(split, NAME)
    if lengths is not None:
        warn_of_steps(lengths, split.samples.shape[1], intake, NAME)
    return split, intake


def _with_rules(
    split: Split,
    config: Config,
    request: Request,
    intake: Intake,
    init: Model | None,
    unscaled: bool,
) -> Split:
    """The split with the shape, steps, task and scale by which its model will read all input."""
    settings = config.network
    expected = replace(
        _rules_of(split),
        shape=request.expected.shape or split.sample_shape,
        n_steps=settings.n_steps,
        intake=intake,
        task=split.task,
        by_step=split.by_step,
    )
    assert expected.shape is not None
    stated = stated_moments(config, expected.shape[0])
    if unscaled:
        mean, std = stated if stated and split.kind == "image" else ((0.0,), (1.0,))
        return expecting(split, replace(expected, mean=mean, std=std), NAME)
    split = expecting(split, expected, NAME)
    if init is not None and (stated is None or _states_same_moments(config, init)):
        return split
    return normalized(split, stated, settings.standardize)


def _rules_of(split: Split) -> Expected:
    """Those by which it was read. A split that no reader made is in the encoder's form already."""
    if split.expected is not None:
        return split.expected
    is_pixels = split.kind == "image" and split.subset(slice(1)).read().dtype == np.uint8
    return Expected(split.kind, intake=Intake("pixels" if is_pixels else "numbers"))


def _states_same_moments(config: Config, init: Model) -> bool:
    """Whether the config gives the mean and std that ``init`` was trained under."""
    ours, theirs = config.to_dict()["network"], (init.config or {}).get("network", {})
    return all(ours[key] == theirs.get(key) for key in ("mean", "std"))


def _with_classes(split: Split, config: Config, init: Model | None) -> Split:
    """The split with its classes numbered as ``init`` or the named data set does, if they match."""
    known = init.classes if init and init.classes else describe(data_source(config).name).classes
    if known and (split.classes or init):
        with suppress(TsslError):  # other classes begin a new task
            return relabelled(split, known, len(known), NAME)
    assert split.all_labels is not None
    if split.classes:
        return split
    used, n_class = used_classes(split.all_labels), config.network.n_class
    exceed_outputs = len(used) == n_class and used[-1] >= len(used)  # as when they count from 1
    are_far_apart = config.notation and used[-1] - len(used) > MAX_UNUSED_CLASSES
    return with_numbers_as_names(split) if exceed_outputs or are_far_apart else split


def _warn_of_absent_classes(split: Split, n_classes: int) -> None:
    assert split.labels is not None
    absent = np.setdiff1d(np.arange(n_classes), split.labels)
    if len(absent):
        names = [split.classes[n] if n < len(split.classes) else str(n) for n in absent]
        logger.warning(
            "%s has no sample of the class(es) %s, which the model will not learn.",
            NAME,
            listed(names),
        )
