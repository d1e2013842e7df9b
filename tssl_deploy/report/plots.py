"""The report's plots. Each returns a Matplotlib figure, and none touches pyplot's global state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hardware_models.costs.estimate import Estimate
from hardware_models.costs.ledger import ENERGY_PARTS
from hardware_models.costs.placement import Placement
from tssl_deploy.estimation.tables import si_scale
from tssl_deploy.quantization.summary import LayerSummary

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#b4bcc6"
PAPER, INK = "#f1f3f6", "#3b4654"
WIDTH_INCHES = 10
RASTER_NEURONS = 96
LABEL_CHARACTERS = 24


def plot_rasters(
    first: Mapping[str, np.ndarray],
    second: Mapping[str, np.ndarray],
    titles: tuple[str, str] = ("Float", "Chip"),
    *,
    differences_first: bool = False,
) -> Figure:
    """Two runs of one sample side by side, with each spike that the other run lacks marked.

    Args:
        first, second: By layer name, spikes as ``(steps, ...)``.
        differences_first: A wide layer is thinned to an even choice of the neurons that fired.
            This keeps the neurons that differ instead.
    """
    figure = _figure(0.8 + 0.95 * len(first))
    grid = figure.subplots(len(first), 2, sharey=True, squeeze=False)
    for (name, spikes), pair in zip(first.items(), grid, strict=True):
        runs = [each.reshape(len(each), -1) != 0 for each in (spikes, second[name])]
        shown = _chosen_neurons(runs[0], runs[1], differences_first)
        for axes, own, other in zip(pair, runs, reversed(runs), strict=True):
            colours = ListedColormap([PAPER, INK, RED])
            cells = np.select([own & other, own], [1, 2], default=0)[:, shown]  # index into colours
            axes.imshow(cells, colours, vmin=0, vmax=2, aspect="auto", interpolation="nearest")
            places = np.unique(np.linspace(0, len(shown) - 1, 6).astype(int))
            axes.set_xticks(places, shown[places])
            axes.yaxis.set_major_locator(MaxNLocator(3, integer=True, min_n_ticks=1))
            axes.spines[:].set_visible(False)
            axes.tick_params(length=0, labelsize=8)
        pair[0].set_ylabel(f"{_label(name)}\nstep", fontsize=9)
    for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
        top.set_title(_label(title), loc="left", fontsize=10)
        bottom.set_xlabel("neuron", fontsize=9)
    _legend(figure, [("spike in both", INK), ("spike in this run only", RED)])
    return figure


def _chosen_neurons(first: np.ndarray, second: np.ndarray, differences_first: bool) -> np.ndarray:
    if first.shape[1] <= RASTER_NEURONS:
        return np.arange(first.shape[1])
    most_kept = RASTER_NEURONS if differences_first else 0
    kept = np.flatnonzero((first != second).any(axis=0))[:most_kept]
    fired = np.flatnonzero((first | second).any(axis=0))
    pool = fired if len(fired) else np.arange(first.shape[1])
    spread = np.linspace(0, len(pool) - 1, RASTER_NEURONS - len(kept)).astype(int)
    return np.union1d(kept, pool[spread])


def plot_quantization(accounts: Sequence[LayerSummary]) -> Figure:
    """Each layer's rounding error, and how often its peak could double before it overflows."""
    figure = _figure(0.8 + 0.28 * len(accounts))
    rounding, headroom = figure.subplots(1, 2, sharey=True)
    places = range(len(accounts))
    bits = [summary.headroom_bits for summary in accounts]
    rounding.barh(places, [summary.rounding_error for summary in accounts], 0.6, color=BLUE)
    headroom.barh(places, bits, 0.6, color=[RED if spare < 0 else GREEN for spare in bits])
    _style(rounding, "Rounding error of the weights", "")
    _style(headroom, "Headroom (bits)", "")
    rounding.xaxis.set_major_locator(MaxNLocator(5))
    rounding.xaxis.set_major_formatter(PercentFormatter(1))
    rounding.set_yticks(places, [_label(summary.name) for summary in accounts])
    rounding.set_ylim(len(accounts) - 0.5, -0.5)
    return figure


def plot_firing(rates: Mapping[str, np.ndarray]) -> Figure:
    """How sparse each layer is, over time and over its neurons.

    Args:
        rates: By layer name, the share of samples that fire, as ``(steps, ...)``.
    """
    figure = _figure(3)
    over_time, over_neurons = figure.subplots(1, 2)
    for index, layer in enumerate(rates.values()):
        flat = layer.reshape(len(layer), -1)
        marker = "." if len(flat) <= 30 else ""
        over_time.plot(flat.mean(axis=1), color=_colour(index), marker=marker)
        ranks = np.linspace(0, 1, 201)
        over_neurons.plot(ranks, np.quantile(flat.mean(axis=0), 1 - ranks), color=_colour(index))
    _style(over_time, "Neurons that fire at each step", "step")
    _style(over_neurons, "Steps at which a neuron fires", "neurons, busiest first")
    over_neurons.xaxis.set_major_locator(MaxNLocator(5))
    for axis in (over_time.yaxis, over_neurons.yaxis, over_neurons.xaxis):
        axis.set_major_formatter(PercentFormatter(1))
    _legend(figure, [(name, _colour(index)) for index, name in enumerate(rates)])
    return figure


def plot_core_map(placement: Placement) -> Figure:
    """The mesh, with each core coloured by layer and filled as far as its fullest resource."""
    chip, tiles = placement.chip, placement.tiles
    side = math.ceil(math.sqrt(chip.cores_per_tile))
    columns, rows = _visible_mesh(placement)
    figure = _figure(min(1 + 8 * rows / columns, 4.2))
    axes = figure.subplots()

    def core(tile: Any, slot: int, fill: float = 1) -> Rectangle:
        corner = np.add(tile, 0.05 + 0.9 * np.array(divmod(slot, side)) / side)
        return Rectangle((corner[0], corner[1]), 0.84 / side, 0.84 / side * fill)

    every = [core((x, y), slot) for x, y, slot in np.ndindex(columns, rows, chip.cores_per_tile)]
    axes.add_collection(PatchCollection(every, facecolor=PAPER))
    slots = np.arange(len(tiles)) % chip.cores_per_tile
    for index, (layer, span) in enumerate(zip(placement.layers, placement.spans, strict=True)):
        fullest = np.max(list(layer.fill(chip).values()), axis=0)
        for fills, alpha in ((np.ones(len(layer)), 0.3), (fullest, 1)):
            cores = list(map(core, layer.tiles, slots[span], fills))
            axes.add_collection(PatchCollection(cores, facecolor=_colour(index), alpha=alpha))
    for edge in range(chip.mesh_columns, columns, chip.mesh_columns):
        axes.axvline(edge, color=INK, linewidth=0.8)
    axes.set(xlim=(0, columns), ylim=(0, rows), aspect="equal")
    axes.set_axis_off()
    _legend(figure, [(layer.name, _colour(index)) for index, layer in enumerate(placement.layers)])
    return figure


def _visible_mesh(placement: Placement) -> tuple[int, int]:
    """Whole chips, unless their tiles are so many that the used ones would be specks."""
    mesh = np.array([placement.chip.mesh_columns, placement.chip.mesh_rows])
    used = placement.tiles.max(axis=0) + 1
    visible = np.ceil(used / mesh) * mesh
    if mesh.prod() > 256:
        visible = np.maximum(used, (16, 8)).clip(max=visible)
    columns, rows = visible
    return int(columns), int(rows)


def plot_steps(estimate: Estimate) -> Figure:
    """Estimated energy and latency of each step of the chip, with one standard deviation."""
    steps = estimate.steps

    def series(key: str) -> np.ndarray:
        return np.array([step[key] for step in steps])

    figure = _figure(3.2)
    energy, latency = figure.subplots(1, 2)
    parts = list(zip(("static", *ENERGY_PARTS), (GREY, BLUE, GREEN, ORANGE), strict=True))
    for axes, quantity, unit, symbol, stack in (
        (energy, "energy", "joules", "J", parts),
        (latency, "latency", "seconds", "s", [("latency", INK)]),
    ):
        scale, prefix = si_scale(series(f"{quantity}_{unit}").max())
        top = np.zeros(len(steps))
        for part, colour in stack:
            height = series(f"{part}_{unit}") / scale
            axes.bar(series("step"), height, bottom=top, color=colour)
            top = top + height
        spread = series(f"{quantity}_std_{unit}") / scale
        if spread.any():
            axes.errorbar(series("step"), top, spread, fmt="none", ecolor="black", linewidth=0.8)
        _style(axes, f"Estimated {quantity} ({prefix}{symbol})", "step of the chip")
        axes.set_ylim(top=1.05 * (top + spread).max() or 1)
    _legend(figure, parts)
    return figure


def _figure(height_inches: float) -> Figure:
    return Figure((WIDTH_INCHES, height_inches), layout="constrained")


def _colour(index: int) -> Any:
    return colormaps["tab10"](index % 10)


def _label(text: str) -> str:
    """A user's text, short enough to fit, and never read as mathematics."""
    short = text if len(text) <= LABEL_CHARACTERS else text[: LABEL_CHARACTERS - 1] + "…"
    return short.replace("$", r"\$")


def _style(axes: Axes, title: str, x_label: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_xlabel(x_label, fontsize=9)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def _legend(figure: Figure, entries: list[tuple[str, Any]]) -> None:
    figure.legend(
        [Patch(facecolor=colour) for _, colour in entries],
        [_label(name) for name, _ in entries],
        loc="outside lower center",
        ncols=min(len(entries), 6),
        frameon=False,
        fontsize=9,
    )
