"""Says in words where two networks differ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hardware_models.network import Network, Population, Projection
from hardware_models.synapses import Synapses

FLOAT32_TOLERANCE = 1e-6  # relative: what a file's float32 does to a number on its way back


def network_differences(expected: Network, found: Network, tolerance: float = 0.0) -> list[str]:
    """One sentence for each parameter that differs by more than a relative tolerance."""
    ours = [(each.name, each.shape) for each in expected.populations]
    theirs = [(each.name, each.shape) for each in found.populations]
    if ours != theirs:
        return [f"The layers are {theirs}, not {ours}."]
    sentences = []
    for population in expected.populations:
        changes = _neuron_differences(population, found[population.name], tolerance)
        sentences += [f"Layer '{population.name}': {change}." for change in changes]
    return [*sentences, *_projection_differences(expected, found, tolerance)]


def array_difference(
    what: str, expected: ArrayLike, found: ArrayLike, tolerance: float = 0.0
) -> str | None:
    """The first value that differs, and how many do."""
    ours, theirs = np.asarray(expected), np.asarray(found)
    if ours.shape != theirs.shape:
        return f"{what} has shape {theirs.shape}, not {ours.shape}"
    if tolerance:
        differs = np.asarray(~np.isclose(theirs, ours, rtol=tolerance, atol=0))
    else:
        differs = np.asarray(theirs != ours)
    if not differs.any():
        return None
    index = np.unravel_index(differs.argmax(), differs.shape)
    place = str([int(position) for position in index]) if index else ""
    count = f" ({differs.sum():,} values differ)" if differs.sum() > 1 else ""
    return f"{what}{place} is {theirs[index]!s}, not {ours[index]!s}{count}"


def _neuron_differences(expected: Population, found: Population, tolerance: float) -> Iterator[str]:
    for name, ours in vars(expected.neurons).items():
        theirs = getattr(found.neurons, name)
        if ours is None or theirs is None or isinstance(ours, bool):
            if ours is not theirs:
                yield f"{name} is {_setting(theirs)}, not {_setting(ours)}"
            continue
        if np.ndim(ours) or np.ndim(theirs):
            ours, theirs = (np.broadcast_to(side, expected.shape) for side in (ours, theirs))
        if difference := array_difference(name, ours, theirs, tolerance):
            yield difference


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return str(value)
    return "absent" if value is None else "set"


def _projection_differences(expected: Network, found: Network, tolerance: float) -> Iterator[str]:
    unmatched: dict[str, list[Projection]] = defaultdict(list)
    for projection in found.projections:
        unmatched[_label(projection)].append(projection)
    for projection in expected.projections:
        label = _label(projection)
        if not unmatched[label]:
            yield f"{label} is missing."
            continue
        counterpart = unmatched[label].pop(0)
        if change := _synapse_difference(projection.synapses, counterpart.synapses, tolerance):
            yield f"{label}: {change}."
    for label, added in unmatched.items():
        if added:
            yield f"{label} was added."


def _label(projection: Projection) -> str:
    delay = f" with a delay of {projection.delay_steps}" if projection.delay_steps else ""
    return f"The projection {projection}{delay}"


def _synapse_difference(expected: Synapses, found: Synapses, tolerance: float) -> str | None:
    geometry = ("pool", "stride", "padding") if expected.is_conv else ("pool",)
    for name in geometry:
        if getattr(expected, name) != getattr(found, name):
            return f"{name} is {getattr(found, name)}, not {getattr(expected, name)}"
    return array_difference("weight", expected.weight, found.weight, tolerance)
