"""What verification found, as figures and in words.

The proof has three links, and no word about one may be mistaken for another::

    their framework --1--> our float network --2--> the chip's integers --3--> the engine
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from exporters.interface import Task
from hardware_models.display import html_table
from tssl_deploy.instructions import Instructions
from tssl_deploy.metrics import Change, Metrics
from tssl_deploy.overflow import Overflow
from tssl_deploy.provenance import Provenance

Verdict = Literal["agree", "differ", "overflow", "nothing_shown"]


@dataclass(frozen=True)
class Difference:
    """``neuron`` is an index into the layer's shape. All indices count from 0."""

    sample: int
    layer: str
    neuron: tuple[int, ...]
    step: int
    expected: float
    found: float

    def __str__(self) -> str:
        neuron = self.neuron[0] if len(self.neuron) == 1 else self.neuron
        return (
            f"sample {self.sample}, layer '{self.layer}', neuron {neuron}, step {self.step}: "
            f"PyTorch gives {self.expected}, the engine {self.found}"
        )


@dataclass(frozen=True)
class LayerAgreement:
    """One layer over all samples.

    Attributes:
        spikes: Those of the deployed network in PyTorch.
        mismatched_spikes: Places at which the engine differs. For a readout, voltages count.
        float_overlap: Intersection over union of the spikes before and after quantization.
            For a readout, 1 minus the voltages' summed error over their summed size. None where
            there is nothing to compare: no float network, or no activity on either side.
        silent: It never fired, or as a readout never left 0.
    """

    name: str
    spikes: int
    mismatched_spikes: int
    float_overlap: float | None
    spiking: bool
    silent: bool


class Link(NamedTuple):
    """``status`` is for programs, and ``finding`` for people."""

    key: str
    title: str
    status: str
    finding: str


@dataclass(frozen=True)
class Verification:
    """The outcome of :func:`verify`.

    Attributes:
        changed_parameters: How the deployed files differ from the bundle's model, if they do.
        accuracy, float_accuracy: Of the engine's answers, and of the model before quantization.
            So are ``all_steps_accuracy``, ``rmse`` and ``r2``; see :class:`Evaluation`.
        changed_predictions, compared_predictions: Samples, or steps where each has an answer,
            that quantization moved to another class, and all of them. None in a regression, and
            where the network was never anything but the chip's integers.
        quantization_rmse: In a regression: between the values before and after quantization.
        mismatched_answers: Samples for which the engine's scores or answers are not PyTorch's.
        unchecked_files: Deployed files that could be neither read back nor held to a checksum.
        borderline_samples: In floats: samples that were compared only up to a voltage so near its
            threshold that the order of summing decides.
        programmable_layers: Those that the chip's stock neuron cannot run, and why.
        source_overlap: Of the float network's output with a recording from its own framework.
        instructions: From an engine that emulates a processor.
    """

    engine: str
    samples: int
    layers: tuple[LayerAgreement, ...]
    first_difference: Difference | None
    changed_parameters: tuple[str, ...]
    accuracy: float | None
    float_accuracy: float | None
    changed_predictions: int | None
    mismatched_answers: int
    overflows: tuple[Overflow, ...]
    unchecked_files: tuple[str, ...]
    borderline_samples: int
    programmable_layers: dict[str, list[str]]
    arithmetic: str
    origin: str
    source_overlap: float | None
    provenance: Provenance | None
    instructions: Instructions | None = None
    task: Task = "classification"
    by_step: bool = False
    compared_predictions: int | None = None
    quantization_rmse: float | None = None
    all_steps_accuracy: float | None = None
    float_all_steps_accuracy: float | None = None
    rmse: float | None = None
    float_rmse: float | None = None
    r2: float | None = None
    float_r2: float | None = None

    @property
    def metrics(self) -> Metrics:
        """Of the engine's answers."""
        return Metrics(self.accuracy, self.all_steps_accuracy, self.rmse, self.r2)

    @property
    def float_metrics(self) -> Metrics:
        """Of the model before quantization."""
        return Metrics(
            self.float_accuracy, self.float_all_steps_accuracy, self.float_rmse, self.float_r2
        )

    @property
    def was_rounded(self) -> bool:
        """Whether there was a float network to hold the chip's integers to."""
        return self.changed_predictions is not None or self.quantization_rmse is not None

    @property
    def spikes(self) -> int:
        """The number of spikes that were compared, over all layers and samples."""
        return sum(layer.spikes for layer in self.layers)

    @property
    def mismatched_spikes(self) -> int:
        """The number of places at which the engine differs from PyTorch."""
        return sum(layer.mismatched_spikes for layer in self.layers)

    @property
    def verdict(self) -> Verdict:
        """``agree``, ``differ``, ``overflow`` or ``nothing_shown``."""
        if self.mismatched_spikes or self.mismatched_answers or self.changed_parameters:
            return "differ"
        if self.overflows:
            return "overflow"
        telling = [layer for layer in self.layers if layer.spiking] or self.layers
        return "nothing_shown" if all(layer.silent for layer in telling) else "agree"

    @property
    def agrees(self) -> bool:
        """Whether the engine was exact, nothing overflowed, and the network fired."""
        return self.verdict == "agree"

    @property
    def before_export(self) -> str:
        """What the model is called. Only a network that was trained here is "as trained"."""
        return "as trained" if self.origin == "trained" else "as imported"

    @property
    def links(self) -> tuple[Link, Link, Link]:
        """What was found about the import, the quantization and the engine."""
        return self._import_link(), self._quantization_link(), self._engine_link()

    def conclusion(self) -> str:
        """One line that starts with the verdict."""
        counts = (
            f"{self.mismatched_spikes:,} mismatched of {self.spikes:,} spikes, PyTorch against "
            f"{self.engine}, on {self.samples:,} samples."
        )
        if self.verdict == "nothing_shown":
            return f"NOTHING SHOWN: the network never fired on these {self.samples:,} samples."
        if self.verdict == "overflow":
            return f"OVERFLOW: the chip's range changes the result, in PyTorch too. {counts}"
        if self.verdict == "differ":
            if self.changed_parameters:
                return f"DIFFER: {counts} The deployed files are not the bundle's model."
            return f"DIFFER: {counts} {self.mismatched_answers:,} answers differ."
        caveats = ["The import is unchecked."] if self._import_link().status == "unchecked" else []
        if silent := [f"'{layer.name}'" for layer in self.layers if layer.silent]:
            caveats.append(f"Nothing was shown for {', '.join(silent)}, which never fired.")
        return " ".join([f"AGREE: {counts}", *caveats])

    def _repr_html_(self) -> str:
        links = [f"{link.title}: {link.finding}" for link in self.links]
        return html_table(self.conclusion(), *agreement_table(self), [*links, *self.remarks()])

    def remarks(self) -> list[str]:
        """All that was found wrong or left open, a sentence each."""
        remarks = [*self.changed_parameters, *map(str, self.overflows)]
        if self.first_difference:
            remarks.append(f"First difference: {self.first_difference}.")
        if self.unchecked_files:
            remarks.append(
                f"This bundle has no checksums, so {', '.join(self.unchecked_files)} could have "
                "been changed unseen. Export it again to have them."
            )
        if self.borderline_samples:
            remarks.append(
                f"In {self.borderline_samples:,} samples a voltage came within float32's rounding "
                "of its threshold. They were compared only up to that step."
            )
        if self.programmable_layers:
            remarks.append(programmable_note(self.programmable_layers))
        return remarks

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, with the keys of ``tssl verify --json``."""
        return {
            "agrees": self.agrees,
            "verdict": self.verdict,
            "links": {link.key: link.status for link in self.links},
            "spikes": self.spikes,
            "mismatched_spikes": self.mismatched_spikes,
            **asdict(self),
        }

    def _import_link(self) -> Link:
        title = "1. Import"
        if self.origin == "trained":
            return Link("import", title, "not_needed", "Not needed: the network was trained here.")
        read = self.provenance
        if read and self.source_overlap is not None:
            finding = (
                f"Reproduced: the float network's output overlaps a recording of {read.samples:,} "
                f"samples by {self.source_overlap:.4f}, read by {read.reading()}."
            )
            return Link("import", title, "reproduced", finding)
        finding = "Unchecked: nothing shows that the network computes here what it did in training."
        if read and read.overlap is not None:
            finding += " Its weights have changed since they were held to a recording."
        elif read:
            finding += f" It was read by {read.reading()}"
            finding += f", and its file looks like {read.looks_like}'s." if read.looks_like else "."
        return Link("import", title, "unchecked", finding)

    def _quantization_link(self) -> Link:
        title = "2. Quantization"
        if not self.samples:
            return Link("quantization", title, "unchecked", "Unchecked: no sample ran.")
        if not self.was_rounded:
            finding = "Not needed: nothing was rounded on the way to these files."
            return Link("quantization", title, "not_needed", finding)
        if all(layer.float_overlap is None for layer in self.layers):
            finding = "Shows nothing: the network is silent before and after."
            return Link("quantization", title, "nothing_shown", finding)
        change = Change(self.changed_predictions, self.compared_predictions, self.quantization_rmse)
        finding = f"Measured: it changed {change}."
        return Link("quantization", title, "measured", finding)

    def _engine_link(self) -> Link:
        way = f"from raw input to answer, in {self.engine}"
        status = "agree"  # also after an overflow, which PyTorch has too
        if self.verdict == "differ":
            status = "differ"
            finding = f"Broken: the deployed files do not compute the model's result, {way}."
        elif self.verdict == "nothing_shown":
            status = "nothing_shown"
            finding = f"Shows nothing: there was no spike to compare, {way}."
        elif self.arithmetic == "float":
            finding = f"The same up to float32's rounding, in every layer and answer, {way}."
        else:
            finding = f"Exact: every layer's output and every answer is PyTorch's, {way}."
        return Link("engine", "3. Engine", status, finding)


def programmable_note(layers: dict[str, list[str]]) -> str:
    named = "; ".join(f"'{name}' ({', '.join(features)})" for name, features in layers.items())
    return f"On a neuromorphic chip, its stock neuron could not run these layers: {named}."


def agreement_table(result: Verification) -> tuple[list[str], list[list[str]]]:
    """Headers and rows. The overlap has a column only where it was measured."""
    headers = ["Layer", "Spikes", "Mismatched"]
    rows = [[x.name, f"{x.spikes:,}", f"{x.mismatched_spikes:,}"] for x in result.layers]
    if result.was_rounded:
        headers.append("Overlap with float")
        for row, layer in zip(rows, result.layers, strict=True):
            row.append("-" if layer.float_overlap is None else f"{layer.float_overlap:.3f}")
    return headers, rows
