"""What each section of the report says and shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from exporters.targets import get_target
from hardware_models.costs.estimate import Estimate
from tssl_deploy.bundle import Bundle
from tssl_deploy.data import Split
from tssl_deploy.estimation import tables
from tssl_deploy.estimation.tables import Table, percent, plural
from tssl_deploy.evaluation import ACTIVITY_SAMPLES, Evaluation, evaluate
from tssl_deploy.metrics import ALL_STEPS_NOTE, Change
from tssl_deploy.model import Model
from tssl_deploy.nn.base import ChipModule
from tssl_deploy.quantization.summary import LayerSummary
from tssl_deploy.report import plots
from tssl_deploy.verification import Verification
from tssl_deploy.verification.result import agreement_table


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it.

    Attributes:
        figures: Each with its caption.
        details: Tables that stay folded until they are asked for.
    """

    title: str
    paragraphs: Sequence[str] = ()
    figures: Sequence[tuple[Figure, str]] = ()
    tables: Sequence[Table] = ()
    details: Sequence[Table] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Accuracies:
    """The model in PyTorch, and the deployed files in the native engine."""

    trained: Evaluation
    chip: Evaluation

    @classmethod
    def of(cls, bundle: Bundle, split: Split) -> Accuracies:
        return cls(evaluate(bundle.model, split), bundle.run(split, "native"))


def obstacles(bundle: Bundle) -> list[Section]:
    found = get_target(bundle.target).obstacles(bundle.model.deployment())
    return [Section(tables.OBSTACLES_TITLE, notes=list(found.values()))] if found else []


def agreement(bundle: Bundle, split: Split, result: Verification) -> Section:
    text = (
        "The bundle's model ran in PyTorch in the chip's arithmetic, and the deployed files ran in "
        f"the engine {result.engine}, a simulator. Both started from the raw samples."
    )
    if result.was_rounded:
        text += (
            " Overlap with float is a separate matter: intersection over union of the spikes "
            "before and after quantization."
        )
    figures = []
    first = result.first_difference
    if first and first.sample < len(split):
        one = split.subset(slice(first.sample, first.sample + 1))
        with closing(bundle.traces(one, result.engine, all_layers=True)) as traces:
            samples, trace = next(traces)
        runs = (bundle.model.chip_outputs(samples), trace.layers)
        caption = f"Sample {first.sample}, the first that differs."
        titles = ("PyTorch", result.engine)
        figures = _rasters(bundle.model, runs, titles, caption, differences_first=True)
    links = Table("", (), [[link.title, link.finding] for link in result.links])
    return Section("Agreement", [text], figures, [links, Table("", *agreement_table(result))])


def accuracy(bundle: Bundle, split: Split, scores: Accuracies, result: Verification) -> Section:
    model, before = bundle.model, result.before_export
    text = _metrics_text(scores, before)
    notes = [str(each) for each in scores.chip.overflows]
    answers = [] if model.interface.readout.gives_one_class else [Table("", *scores.chip.table())]
    if not result.was_rounded:
        return Section("Accuracy", [text], tables=answers, notes=notes)
    change = Change.between(scores.trained.predictions, scores.chip.predictions)
    text += f" The chip's arithmetic changes {change}."
    sample = split.subset(slice(1)).read()
    runs = (model.float_outputs(sample), model.chip_outputs(sample))
    caption = "The first sample. A wide layer shows an even choice of the neurons that fired."
    titles = (before.capitalize(), "In the chip's arithmetic")
    figures = _rasters(model, runs, titles, caption, differences_first=False)
    return Section("Accuracy", [text], figures, answers, notes=notes)


def _metrics_text(scores: Accuracies, before: str) -> str:
    trained, chip = scores.trained.metrics, scores.chip.metrics
    if not chip:
        return "The samples have no labels, so there is no accuracy."
    text = f"{trained.figures} {before} and {chip.figures} in the chip's arithmetic (native engine)"
    if chip.accuracy is None:
        return f"The error is {text}."
    if chip.all_steps_accuracy is not None:  # steps are not independent, so no error is given
        return f"Accuracy is {text}. {ALL_STEPS_NOTE}"
    error = math.sqrt(chip.accuracy * (1 - chip.accuracy) / len(scores.chip.predictions))
    return f"Accuracy is {text}, with a standard error of {100 * error:.1f} points."


def _rasters(
    model: Model,
    runs: Sequence[dict[str, np.ndarray]],
    titles: tuple[str, str],
    caption: str,
    *,
    differences_first: bool,
) -> list[tuple[Figure, str]]:
    """The figure of two runs' first sample with its caption, or none if no layer spikes."""
    first, second = ({name: x[:, 0] for name, x in _spiking(model, run).items()} for run in runs)
    if not first:
        return []
    figure = plots.plot_rasters(first, second, titles, differences_first=differences_first)
    return [(figure, caption)]


def _spiking(model: Model, layers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    network = model.network.outline()
    return {name: output for name, output in layers.items() if network[name].neurons.spiking}


def quantization(model: Model) -> Section:
    if isinstance(model.network, ChipModule):
        text = "The network was trained in the chip's integers, so nothing was rounded afterwards."
        return Section("Quantization", [text])
    if not model.quantization:
        return Section("Quantization", ["The network was already in the chip's integers."])
    rows = [_quantization_cells(summary) for summary in model.quantization]
    table = Table("", list(rows[0]), [list(row.values()) for row in rows])
    caption = (
        "Headroom is how often the peak drive or current, on the calibration samples, could "
        "double before it overflows."
    )
    figure = plots.plot_quantization(model.quantization)
    return Section("Quantization", [], [(figure, caption)], [table])


def _quantization_cells(summary: LayerSummary) -> dict[str, str]:
    """One layer's row, by the heading of each column."""
    return {
        "Layer": summary.name,
        "Bits": str(summary.weight_bits),
        "Threshold": f"{summary.threshold:,}",
        "Clipped": percent(summary.clipped_share, 2),
        "Zeroed": percent(summary.zeroed_share, 2),
        "Rounding error": percent(summary.rounding_error, 2),
        "Peak drive": f"{summary.peak_drive:,}",
        "Headroom": f"{summary.headroom_bits:.1f} bits",
        "Saturated": percent(summary.saturated_share, 2),
    }


def sparsity(model: Model, split: Split) -> Section:
    some = split.subset(slice(ACTIVITY_SAMPLES))
    rates: dict[str, np.ndarray] = {}
    for samples in some.batches(model.batch_size):
        for name, spikes in _spiking(model, model.chip_outputs(samples)).items():
            rates[name] = rates.get(name, 0) + spikes.sum(axis=1) / len(some)
    if not rates:
        return Section("Firing sparsity", ["No layer of this network fires."])
    rows = []
    for name, rate in rates.items():
        counts = [f"{rate[0].size:,}", f"{rate.sum():,.0f}"]
        silent_share = 1 - rate.any(axis=0).mean()
        rows.append([name, *counts, percent(rate.mean()), percent(silent_share)])
    table = Table("", ["Layer", "Neurons", "Spikes a sample", "Firing rate", "Never fire"], rows)
    caption = f"In the chip's arithmetic, over {plural(len(some), 'sample')}."
    return Section("Firing sparsity", [], [(plots.plot_firing(rates), caption)], [table])


def costs(estimate: Estimate) -> list[Section]:
    placement, chip = estimate.placement, estimate.placement.chip
    map_caption = "Each square is a core, filled as far as its fullest resource."
    step_caption = "Means over the samples, with one standard deviation."
    constants = [
        [name, _constant_text(name, getattr(chip, name)), source]
        for name, source in chip.sources.items()
    ]
    return [
        Section(
            "Cores",
            [f"The network takes {tables.extent(placement)}."],
            [(plots.plot_core_map(placement), map_caption)],
            [tables.placement_table(placement)],
        ),
        Section(
            "Estimated energy and latency",
            ["Events were counted in a bit-exact run and priced. Nothing was measured on a chip."],
            [(plots.plot_steps(estimate), step_caption)],
            [tables.summary_table(estimate), tables.layer_table(estimate)],
            [
                tables.step_table(estimate),
                tables.neurobench_table(estimate),
                Table(f"Figures for {chip.name}, with their sources", (), constants),
            ],
            estimate.notes,
        ),
    ]


def _constant_text(name: str, value: object) -> str:
    if value is None:
        return "unknown" if name.endswith("_range") else "no limit"
    return str(value)
