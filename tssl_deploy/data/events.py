"""A recording's events, from fields under any of their usual names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data.split import TimeUnit

MICROSECONDS: dict[TimeUnit, float] = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}

_TIME = re.compile(r"(?:timestamps?|times?|ts|t)(s|sec|secs|seconds|ms|us|usec|ns)?")
_UNITS = {"sec": "s", "secs": "s", "seconds": "s", "usec": "us"}
_FIELDS = {
    **dict.fromkeys(("x", "xs", "col", "column", "channel", "channels", "unit", "units"), "x"),
    **dict.fromkeys(("address", "addresses", "addr", "neuron", "neurons"), "x"),
    **dict.fromkeys(("y", "ys", "row"), "y"),
    **dict.fromkeys(("p", "ps", "pol", "polarity", "polarities", "on", "sign"), "p"),
}


@dataclass(frozen=True, eq=False)
class Events:
    """One value for each event in each array. Sound has neither rows nor polarities.

    Attributes:
        on: The polarity: whether the light grew.
        unit: That of ``t``, if the file states it.
        sensor: (polarities, rows, columns) or (channels,), if the file states it.
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray | None = None
    on: np.ndarray | None = None
    unit: TimeUnit | None = None
    sensor: Shape | None = None

    def __len__(self) -> int:
        return len(self.t)

    def microseconds(self, default_unit: TimeUnit) -> np.ndarray:
        """float64. Other units are rounded, so that an event on a bin's edge does not slip."""
        unit = self.unit or default_unit
        if unit == "ns" and self.t.dtype.kind in "iu":
            return (self.t // 1000).astype(np.float64)
        times = self.t.astype(np.float64)
        return times if unit == "us" else np.rint(times * MICROSECONDS[unit])


def names_events(names: Iterable[str]) -> bool:
    """Whether the names include a time and an x. Unknown ones may stand only beside a polarity."""
    roles = [_role(name)[0] for name in names]
    return {"t", "x"} <= set(roles) and ("p" in roles or None not in roles)


def names_a_place(name: str) -> bool:
    return _role(name)[0] in ("x", "y")


def from_fields(fields: Mapping[str, np.ndarray], name: str) -> Events:
    found: dict[str | None, str] = {}
    for key in fields:
        found.setdefault(_role(key)[0], key)
    arrays = {role: np.asarray(fields[key]) for role, key in found.items() if role}
    are_events = {"t", "x"} <= set(arrays) and all(
        array.ndim == 1 and array.dtype.kind in "buif" and array.shape == arrays["t"].shape
        for array in arrays.values()
    )
    if not are_events:
        raise TsslError(
            f"{name} holds {list(fields)[:8]}, not events. Give the fields t and x, and for a "
            "camera y and p, each with one number for each event."
        )
    if None in found and "y" in found and "p" not in found:
        raise TsslError(
            f"{name} has the field '{found[None]}' and no polarity. If that is the polarity, "
            "name it p. Otherwise leave it out."
        )
    on = _is_on(arrays["p"], name) if "p" in arrays else None
    return Events(arrays["t"], arrays["x"], arrays.get("y"), on, _role(found["t"])[1])


def from_array(array: np.ndarray, name: str) -> Events:
    """From a structured array, or from plain rows whose values show which column is which."""
    if array.dtype.names:
        return from_fields({field: array[field] for field in array.dtype.names}, name)
    if (order := column_order(array)) is None:
        raise TsslError(
            f"{name} holds {array.dtype} of shape {array.shape}, not events, or not in a clear "
            "order. Name the fields or columns t, x, y and p."
        )
    return from_fields(dict(zip(order, array.T, strict=True)), name)


def column_order(rows: np.ndarray) -> str | None:
    """The one usual order in which time never falls, places are whole, and polarity is a sign."""
    if rows.ndim != 2 or rows.shape[1] != 4 or rows.dtype.kind not in "uif" or len(rows) < 2:
        return None

    def fits(role: str, column: np.ndarray) -> bool:
        if role == "t":
            return bool((column[1:] >= column[:-1]).all() and column[-1] > column[0])
        if role == "p":
            return bool(np.isin(column, (-1, 0, 1)).all())
        return bool(((column >= 0) & (column < 2**16) & (column == np.rint(column))).all())

    orders = [order for order in ("txyp", "xytp", "xypt") if all(map(fits, order, rows.T))]
    return orders[0] if len(orders) == 1 else None


def _role(field: str) -> tuple[str | None, TimeUnit | None]:
    """``time [ms]`` gives ("t", "ms")."""
    key = re.sub(r"[\W_]", "", field.casefold().replace("\u03bc", "u"))
    if field.casefold() in ("ts", "times", "timestamps"):  # plurals, with no unit
        return "t", None
    if re.fullmatch("(t|time|timestamp)s", key):
        return "t", "s"
    if time := _TIME.fullmatch(key):
        return "t", cast("TimeUnit | None", _UNITS.get(time[1], time[1]))
    return _FIELDS.get(key), None


def _is_on(polarity: np.ndarray, name: str) -> np.ndarray:
    if len(polarity) and 0 < polarity.min() < polarity.max():
        raise TsslError(
            f"{name} has polarities from {polarity.min()} to {polarity.max()}. "
            "Write 1 for on, and 0 or -1 for off."
        )
    return polarity > 0
