"""A first config for some data: a small network and a recipe that suit its kind and size."""

from __future__ import annotations

import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from exporters.axes import Expected
from exporters.interface import Intake, describe_task
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.config.building import data_source
from tssl_deploy.config.reader import load_config
from tssl_deploy.data import Split, frames
from tssl_deploy.data.arrays import Converted
from tssl_deploy.data.conventions import is_bytes
from tssl_deploy.data.labels import listed, used_classes
from tssl_deploy.data.loading import load
from tssl_deploy.data.normalization import extent_of
from tssl_deploy.data.split import Request

PROBE_SECONDS = 1e-5  # the bin in which recordings are timed
EVENT_STEPS = 50
FULL_RATE_LOGIT = 16  # of a class that fires at every step
MAX_FRAME_SIDE = 64
MAX_MAP_SIDE = 8  # convolutions halve a picture until it is no larger


class Line(NamedTuple):
    """One ``key: value  # comment`` of the config."""

    key: str
    value: Any
    comment: str = ""


@dataclass(frozen=True)
class Proposal:
    """A config to write. ``finding`` describes the data in words."""

    finding: str
    settings: list[Line]
    layers: Line

    def text(self) -> str:
        lines = [f"# For {' '.join(self.finding.split())}.", "Network:"]
        lines += [f"  {_text(line)}" for line in self.settings]
        return "\n".join([*lines, _text(self.layers), ""])


def propose(path: Path, data_path: str, stated: dict[str, Any]) -> Proposal:
    """``data_path`` is how the config names ``path``. ``stated`` holds keys that the user gives."""
    stated = {key: value for key, value in stated.items() if value is not None}
    config = load_config(stated | {"Layers": "1"})
    source = replace(data_source(config), bin_seconds=PROBE_SECONDS)
    axes = config.network.axes or ()
    expected = Expected(n_steps=1, intake=Intake(), task=config.network.task)
    request = Request(source, "train", expected, axes, may_guess=True)
    with _silenced(frames.logger):  # one short step leaves out nearly all events
        split = load(path, request)
    if split.labels is None:
        raise TsslError(
            f"{path} has no labels. Put its files into one folder for each class, add an array "
            "named y, or name a table's column with --label-column."
        )
    labels_text = _describe_labels(path, split)
    if isinstance(split.samples, frames.Frames):
        samples_text, shape, reading = _describe_events(split, split.samples)
    else:
        samples_text, shape, reading = _describe_arrays(split)
    n_steps = next(line.value for line in reading if line.key == "n_steps")
    is_still = split.kind == "image"
    is_regression, count = split.task == "regression", len(split)
    if is_still:
        recipe = _values_recipe(count) if is_regression else _still_recipe(count)
    elif _has_maps(shape) and not (is_regression or split.by_step):
        recipe = _frames_recipe(count, n_steps)
    else:
        recipe = _series_recipe(count, n_steps)
    if config.network.task:
        reading.append(Line("task", config.network.task))
    layers = Line("Layers", _layers(shape, is_still), "the output layer is added")
    settings = [Line("data_path", data_path), *reading, *recipe]
    return Proposal(f"{count:,} {samples_text} {labels_text}", settings, layers)


def _describe_labels(path: Path, split: Split) -> str:
    assert split.labels is not None
    if split.task == "regression":
        return f"with {describe_task(split.task, split.by_step)}"
    classes = split.classes or tuple(map(str, used_classes(split.labels)))
    if len(classes) < 2:
        raise TsslError(f"{path} has only the class {listed(classes)}. Give it at least two.")
    where = "with each step in one of" if split.by_step else "in"
    return f"{where} {len(classes)} classes: {listed(classes)}"


def _describe_arrays(split: Split) -> tuple[str, Shape, list[Line]]:
    """What the samples are, the shape of a step, and the keys that say how to read them."""
    samples, shape, lines = split.samples, split.sample_shape, []
    assert split.expected is not None
    is_pixels = split.expected.intake.values == "pixels"
    if not isinstance(samples, Converted):
        lines.append(Line("input_shape", shape, "every picture is scaled to this"))
    elif split.kind == "raster" or len(shape) > 1:
        lines.append(Line("axes", samples.axis_words, "of one sample, as it is stored"))
    if split.source and split.source.label_column:
        lines.append(Line("label_column", split.source.label_column))
    is_flat_picture = is_pixels and len(shape) == 1  # whose columns share the scale of a pixel
    if not is_flat_picture and (split.kind == "image" or not _holds_events(split)):
        lines.append(Line("standardize", True, "by each channel's mean and std"))
    if split.kind == "raster":
        lines.append(Line("n_steps", samples.shape[1], "the longest series"))
        return f"series of up to {samples.shape[1]} steps of {_sizes(shape)}", shape, lines
    lines.append(Line("n_steps", 5, "for which each sample is shown"))
    return f"{'pictures' if len(shape) == 3 else 'samples'} of {_sizes(shape)}", shape, lines


def _holds_events(split: Split) -> bool:
    """Counts, or events with a sign. Standardizing them would make every step's input dense."""
    extent = extent_of(split)
    return is_bytes(extent) or (extent.whole and extent.within(-1, 1))


def _describe_events(split: Split, probed: frames.Frames) -> tuple[str, Shape, list[Line]]:
    """As :func:`_describe_arrays`, for recordings that were binned at ``PROBE_SECONDS``."""
    source, sensor = split.source, split.sample_shape
    assert source is not None
    # A few recordings that run on must not make every step coarse.
    seconds = PROBE_SECONDS * min(probed.steps_needed.max(), 2 * np.median(probed.steps_needed))
    bin_seconds = _rounded_up(seconds / EVENT_STEPS)
    lines = [
        Line("time_unit", source.time_unit, "where a file states none"),
        Line("time_origin", source.time_origin, "zero or first_event"),
        Line("bin_seconds", bin_seconds, "the width of a step"),
        Line("n_steps", EVENT_STEPS, f"which cover {EVENT_STEPS * bin_seconds:.3g} s"),
    ]
    if len(sensor) == 3 and max(sensor[1:]) > MAX_FRAME_SIDE:
        source = replace(source, downsample=math.ceil(max(sensor[1:]) / MAX_FRAME_SIDE))
        frame = _sizes(source.reduced(sensor))
        lines.append(Line("downsample", source.downsample, f"to frames of {frame}"))
    return f"recordings of events from a sensor of {_sizes(sensor)}", source.reduced(sensor), lines


def _has_maps(shape: Shape) -> bool:
    """Whether a step is large enough for convolutions."""
    return len(shape) == 3 and min(shape[1:]) > MAX_MAP_SIDE


def _layers(shape: Shape, is_still: bool) -> str:
    if not _has_maps(shape):
        return "128-128" if is_still else "128R"
    words: list[str] = []
    side, channels = min(shape[1:]), 16
    while side > MAX_MAP_SIDE:
        words.append(f"{channels}C3S2P1" if words else f"{channels}C5S2P2")
        side, channels = math.ceil(side / 2), 2 * channels
    return "-".join([*words, "256" if is_still else "128R"])


def _still_recipe(count: int) -> list[Line]:
    return [
        Line("tau_s", 1.5),
        Line("threshold", 0.5),
        Line("weight_scale", 0.5),
        Line("fold_batch_norm", True),
        Line("loss", "current"),
        Line("label_smoothing", 0.05),
        *_schedule(count, 100, n_updates=3000, lr=0.003),
    ]


def _frames_recipe(count: int, n_steps: int) -> list[Line]:
    """For a camera's convolutions, which answer with spikes."""
    tau_s = int(np.clip(n_steps // 10, 2, 5))
    return [
        Line("tau_m", 2 * tau_s, "in steps, as is tau_s"),
        Line("tau_s", tau_s),
        Line("threshold", 0.5),
        Line("weight_scale", 0.5),
        Line("bias", True),
        Line("rule", "surrogate", "learns long series faster than tsslbp"),
        Line("logit_scale", _rounded_up(min(FULL_RATE_LOGIT / n_steps, 1))),
        Line("loss", "softmax"),
        *_schedule(count, 32, n_updates=1500, lr=0.003),
    ]


def _series_recipe(count: int, n_steps: int) -> list[Line]:
    tau = int(np.clip(n_steps // 10, 2, 5))
    return [
        Line("tau_m", tau, "in steps, as is tau_s"),
        Line("tau_s", tau),
        Line("learn_tau", True, "each neuron finds its own, starting from those"),
        Line("threshold", 0.5),
        Line("weight_scale", 0.5),
        Line("bias", True),
        Line("readout", "voltage", "the output layer integrates, and does not fire"),
        *_schedule(count, 16, n_updates=2000, lr=0.005),
    ]


def _values_recipe(count: int) -> list[Line]:
    """For real values from still samples."""
    return [
        Line("tau_s", 1.5),
        Line("threshold", 0.5),
        Line("weight_scale", 0.5),
        Line("bias", True),
        *_schedule(count, 32, n_updates=3000, lr=0.003),
    ]


def _schedule(count: int, max_batch: int, n_updates: int, lr: float) -> list[Line]:
    batch_size = int(np.clip(count // 10, 4, max_batch))
    epochs = int(np.clip(round(n_updates * batch_size / count), 5, 60))
    return [
        Line("epochs", epochs, "more usually gain a little"),
        Line("batch_size", batch_size),
        Line("lr", lr),
        Line("schedule", "cosine"),
    ]


def _rounded_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _sizes(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def _text(line: Line) -> str:
    value = line.value
    if isinstance(value, tuple):
        value = f"[{', '.join(map(str, value))}]"
    elif not (isinstance(value, str) and _needs_no_quotes(value)):
        value = json.dumps(value, ensure_ascii=False)  # which YAML reads, whatever it holds
    return f"{line.key}: {value}" + (f"  # {line.comment}" if line.comment else "")


def _needs_no_quotes(text: str) -> bool:
    return text.lower() != "null" and bool(re.fullmatch(r"[\w/][\w./-]*", text))


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
