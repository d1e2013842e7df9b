"""Estimates and placements as tables of text, for the terminal, the report and CSV."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hardware_models.costs.estimate import Estimate
from hardware_models.costs.placement import Placement

PREFIXES = {-5: "f", -4: "p", -3: "n", -2: "u", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
OBSTACLES_TITLE = "Before it runs on a real chip"
RESOURCES = {
    "neurons": "neurons",
    "synapse_bytes": "memory",
    "input_axons": "axons in",
    "output_axons": "axons out",
}


@dataclass(frozen=True)
class Table:
    """A table of text, whose first column names the row. Without headers it lists facts."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


def si_scale(value: float) -> tuple[float, str]:
    """The power of 1,000 in which to give a value, and its prefix."""
    power = math.floor(math.log10(abs(value)) / 3) if value else 0
    power = min(max(power, min(PREFIXES)), max(PREFIXES))
    return 1000.0**power, PREFIXES[power]


def si(value: float, unit: str) -> str:
    """Three digits and a prefix, such as ``35.5 pJ``."""
    scale, prefix = si_scale(float(f"{value:.3g}"))
    return f"{value / scale:.3g} {prefix}{unit}".rstrip()


def percent(share: float, digits: int = 1) -> str:
    return f"{100 * share:.{digits}f} %"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def extent(placement: Placement) -> str:
    """How many cores and chips a placement takes, in words."""
    chip = placement.chip
    chips = plural(placement.chips, f"{chip.name} chip")
    text = f"{placement.cores:,} of {placement.chips * chip.cores:,} cores on {chips}"
    if chip.place_for == "latency":
        return f"{text}, placed for latency"
    if ends := placement.expected_cores:
        return f"{text} (expect {ends[0]:,} to {ends[1]:,} from its compiler)"
    return text


def expectation(ends: tuple[float, float] | None, unit: str) -> str:
    """What to expect of a measurement, to stand beside an estimate."""
    if ends is None:
        return "error unknown"
    low, high = (si(float(f"{end:.2g}"), unit) for end in ends)
    return "fixed" if ends[0] == ends[1] else f"expect {low} to {high}"


def placement_table(placement: Placement) -> Table:
    layers = placement.to_dict()["layers"]
    resources = list(layers[0]["fill"])
    return Table(
        "The fullest core of each layer",
        ["Layer", "Cores", *(RESOURCES[name].capitalize() for name in resources), "Binds"],
        [
            [
                layer["name"],
                f"{layer['cores']:,}",
                *(percent(layer["fill"][name], 0) for name in resources),
                RESOURCES[layer["binding_limit"]],
            ]
            for layer in layers
        ],
    )


def summary_table(estimate: Estimate) -> Table:
    totals = estimate.to_dict()

    def with_error(key: str, unit: str = "J") -> str:
        return f"{si(totals[key], unit)} ({expectation(totals['expected'][key], unit)})"

    def spread(key: str, unit: str) -> str:
        low, high = (si(totals["spread"][key][point], unit) for point in ("p5", "p95"))
        return low if low == high else f"{low} to {high}"

    def joules(part: str) -> str:
        return si(totals[f"{part}_joules"], "J")

    parts = ", ".join(f"{part} {joules(part)}" for part in ("synapses", "neurons", "network"))
    fill = plural(totals["pipeline_fill_steps"], "step")
    rows = {
        "Chip": extent(estimate.placement),
        "Energy, whole chip": f"{with_error('whole_chip_energy_joules')}, as a meter would show",
        "Energy, cores in use": with_error("energy_joules"),
        "Dynamic": with_error("dynamic_joules"),
        "Its parts": parts,
        "Static": f"{with_error('whole_chip_static_joules')}, {joules('static')} on cores in use",
        "Latency": with_error("latency_seconds", "s"),
        "90 % of samples": f"{spread('latency_seconds', 's')}, and "
        f"{spread('energy_joules', 'J')} on cores in use",
        "Pipeline fill": f"{si(totals['pipeline_fill_seconds'], 's')} in {fill}",
        "Energy x delay": si(totals["energy_delay_joule_seconds"], "J s"),
        "Rate, streamed": with_error("throughput_per_second", "Hz"),
        "Energy, streamed": f"{joules('streamed_whole_chip_energy')} on the whole chip, "
        f"{joules('streamed_energy')} on cores in use",
    }
    title = f"One inference, estimated from {plural(totals['samples'], 'sample')}"
    return Table(title, (), list(rows.items()))


def _layer_rows(estimate: Estimate) -> list[dict[str, Any]]:
    port = estimate.input_port | {"name": "(input)"}
    return [port, *estimate.layers] if port["messages"] else estimate.layers


def layer_table(estimate: Estimate) -> Table:
    rows = _layer_rows(estimate)
    return _cost_table("By layer", "Layer", "name", "Busy", "busy_seconds", rows)


def step_table(estimate: Estimate) -> Table:
    title = "By step of the chip"
    return _cost_table(title, "Step", "step", "Latency", "latency_seconds", estimate.steps)


def _cost_table(
    title: str, heading: str, key: str, time_heading: str, time_key: str, rows: list[dict[str, Any]]
) -> Table:
    counts = ("synaptic_events", "spikes", "messages", "hops")
    return Table(
        title,
        [heading, "Events", "Spikes", "Messages", "Hops", "Dynamic", "Static", time_heading],
        [
            [
                str(row[key]),
                *(_count(row[name]) for name in counts),
                si(row["dynamic_joules"], "J"),
                si(row["static_joules"], "J"),
                si(row[time_key], "s"),
            ]
            for row in rows
        ],
    )


def _count(value: float) -> str:
    return si(value, "") if value >= 1e6 else f"{value:,.0f}"


def neurobench_table(estimate: Estimate) -> Table:
    metrics = estimate.neurobench
    rows = {
        "Activation sparsity": percent(metrics["activation_sparsity"]),
        "Connection sparsity": percent(metrics["connection_sparsity"]),
        "Effective ACs": f"{metrics['effective_acs']:,.0f}",
        "Effective MACs": f"{metrics['effective_macs']:,.0f}",
        "Dense operations": f"{metrics['dense_operations']:,.0f}",
        "Footprint": si(metrics["footprint_bytes"], "B"),
    }
    return Table("NeuroBench", (), list(rows.items()))


def shortened(table: Table, limit: int) -> Table:
    """The table with its middle left out, if it has more than ``limit`` rows."""
    if len(table.rows) <= limit:
        return table
    rows = [*table.rows[: limit // 2], ["..."] * len(table.headers), *table.rows[-limit // 2 :]]
    return Table(f"{table.title} (tssl estimate --csv gives every row)", table.headers, rows)


def as_csv(estimate: Estimate, by: str) -> str:
    """A row for each ``step``, for each ``layer``, or for each ``core`` at each step.

    Text that a spreadsheet would run as a formula gets a leading quote.
    """
    if by == "core":
        rows = estimate.core_steps()
    elif by == "step":
        rows = estimate.steps
    else:
        rows = _layer_rows(estimate)

    def cell(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    columns = [key for key, value in rows[-1].items() if not isinstance(value, dict)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([cell(row.get(key, "")) for key in columns] for row in rows)
    return text.getvalue()
