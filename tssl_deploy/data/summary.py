"""How a model reads its input, in one line."""

from __future__ import annotations

from exporters.interface import Interface, describe_task
from tssl_deploy.data.labels import listed
from tssl_deploy.data.split import DataSource

_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def summarize_input(interface: Interface, source: DataSource) -> str:
    encoder, intake = interface.encoder, interface.intake
    sizes = " x ".join(map(str, encoder.shape))
    if encoder.kind != "raster":
        facts = [f"still {'pictures' if intake.values == 'pixels' else 'samples'} of {sizes}"]
    elif source.time_unit:
        facts = [f"events in {interface.n_steps} steps of {sizes}", *_binning(source)]
    else:
        facts = [f"series of {interface.n_steps} steps of {sizes}"]
    if intake.channels_last or intake.steps_last:
        facts.append(f"stored with the {'steps' if intake.steps_last else 'channels'} last")
    if intake.values == "pixels":
        facts.append("0 to 255 scaled to 0 to 1")
    if encoder.normalizes and (any(encoder.mean) or set(encoder.std) != {1}):
        facts.append(f"mean {_numbers(encoder.mean)} and std {_numbers(encoder.std)}")
    elif intake.values != "pixels" and not source.time_unit:
        facts.append("values as they are")
    if source.label_column:
        facts.append(f"labels from the column '{source.label_column}'")
    if intake.own_lengths:
        facts.append("each read over its own length")
    return "; ".join([", ".join(facts), *_answers(interface)])


def _answers(interface: Interface) -> list[str]:
    readout, facts = interface.readout, []
    if not readout.gives_one_class:
        facts.append(f"answers with {describe_task(readout.task, readout.by_step)}")
    if readout.is_regression:
        facts.append(f"targets of mean {_numbers(readout.mean)} and std {_numbers(readout.std)}")
    if interface.classes:
        facts.append(f"{len(interface.classes)} classes: {listed(interface.classes)}")
    return facts


def _binning(source: DataSource) -> list[str]:
    start = "the first event" if source.time_origin == "first_event" else "0"
    bin_seconds = source.bin_seconds or Interface.dt_seconds
    facts = [
        f"{'spikes' if source.binary else 'counts'} in bins of {bin_seconds:g} s",
        f"time in {_UNITS[source.time_unit or 'us']} from {start}",
    ]
    if source.crop:
        left, top, width, height = source.crop
        facts.append(f"cropped to {width} x {height} at ({left}, {top})")
    if source.downsample > 1:
        facts.append(f"downsampled by {source.downsample}")
    return facts


def _numbers(values: tuple[float, ...]) -> str:
    if len(values) > 4:
        return f"{min(values):.4g} to {max(values):.4g} by channel"
    return " / ".join(f"{value:.4g}" for value in values)
