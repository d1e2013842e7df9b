"""Answers, metrics and firing statistics of a model in PyTorch."""

from __future__ import annotations

import logging
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from exporters.answers import answer_text, as_lists
from exporters.interface import NO_CLASS, Task
from exporters.nir.delayed_bias import is_clock
from hardware_models.display import html_table
from hardware_models.errors import check_type
from tssl_deploy.data import Split
from tssl_deploy.data.labels import listed, used_classes
from tssl_deploy.instructions import Instructions
from tssl_deploy.metrics import Metrics
from tssl_deploy.model import Model
from tssl_deploy.nn.function import psc
from tssl_deploy.nn.neuron import Neuron
from tssl_deploy.nn.spiking_network import SpikingNetwork
from tssl_deploy.overflow import Overflow

logger = logging.getLogger(__name__)

ACTIVITY_SAMPLES = 100  # as in the paper's experiment on firing sparsity
SATURATED_RATE = 0.9


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The answers for a split.

    Attributes:
        predictions: As :meth:`Model.predict` gives them.
        accuracy: From 0 to 1, over the samples or over the steps that have a label. None for data
            without labels, and in a regression.
        overflows: For a run in a chip's arithmetic, where its range changed the output.
        instructions: For a run on an emulated processor.
        classes: The name of each class, or nothing where classes go by number.
        all_steps_accuracy: For classes by step: over all steps but padding, where one without a
            label counts as class 0.
        rmse, r2: For a regression: the root of the mean squared error in the targets' units, and
            the share of their variance that is explained, as a mean over the outputs.
    """

    predictions: np.ndarray
    accuracy: float | None
    seconds: float
    overflows: tuple[Overflow, ...] = ()
    instructions: Instructions | None = None
    classes: tuple[str, ...] = ()
    labels: np.ndarray | None = None
    all_steps_accuracy: float | None = None
    rmse: float | None = None
    r2: float | None = None

    @classmethod
    def of(cls, predictions: np.ndarray, split: Split, seconds: float) -> Evaluation:
        """Score these predictions against the split's labels, if it has any."""
        labels = split.labels
        metrics = asdict(Metrics.of(predictions, labels))
        return cls(predictions, seconds=seconds, classes=split.classes, labels=labels, **metrics)

    @property
    def metrics(self) -> Metrics:
        """The four figures together. They are false without labels, and print as one line."""
        return Metrics(self.accuracy, self.all_steps_accuracy, self.rmse, self.r2)

    @property
    def task(self) -> Task:
        """``classification`` or ``regression``."""
        return "regression" if self.predictions.dtype.kind == "f" else "classification"

    @property
    def by_step(self) -> bool:
        """Whether there is an answer at each step."""
        return self.predictions.ndim == (3 if self.task == "regression" else 2)

    @property
    def names(self) -> list[str]:
        """Each sample's answer as text, with the classes' names."""
        return [answer_text(answer, self.classes) for answer in self.to_list()]

    def to_list(self) -> list[Any]:
        """The predictions as plain lists, each as long as its own series."""
        return as_lists(self.predictions)

    def table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """Headings and rows: how each class or output fares, or without labels what is answered."""
        return self._output_table() if self.task == "regression" else self.class_table()

    def class_table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """:meth:`table` for classes."""
        if self.labels is None:
            answered = self.predictions[self.predictions != NO_CLASS]
            counts = zip(*np.unique(answered, return_counts=True), strict=True)
            return ("Class", "Predicted"), [(self._name(x), f"{count:,}") for x, count in counts]
        rows: list[tuple[str, ...]] = []
        for label in used_classes(self.labels):
            answers = self.predictions[self.labels == label]
            wrong = answers[answers != label]
            mistake = self._name(int(np.bincount(wrong).argmax())) if len(wrong) else "-"
            right = f"{100 * np.mean(answers == label):.2f} %"
            rows.append((self._name(label), f"{len(answers):,}", right, mistake))
        counted = "Steps" if self.by_step else "Samples"
        return ("Class", counted, "Right", "Most mistaken for"), rows

    def __repr__(self) -> str:
        if self.by_step:
            return f"<{self._headline()}>"
        return f"<{self._headline()}: {listed(self.names)}>"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), *self.table(), map(str, self.overflows))

    def _output_table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        rows: list[tuple[str, ...]] = []
        for output in range(self.predictions.shape[-1]):
            answers = self.predictions[..., [output]]
            targets = None if self.labels is None else self.labels[..., [output]]
            metrics = Metrics.of(answers, targets)
            figures = (np.nanmin(answers), np.nanmax(answers), metrics.rmse, metrics.r2)
            cells = ["-" if figure is None else f"{figure:.4g}" for figure in figures]
            rows.append((str(output), *cells))
        return ("Output", "Lowest answer", "Highest answer", "RMSE", "R^2"), rows

    def _headline(self) -> str:
        return f"{self.metrics or 'Predictions'} on {len(self.predictions):,} samples"

    def _name(self, number: int) -> str:
        return answer_text(int(number), self.classes)


@dataclass(frozen=True)
class LayerActivity:
    """How much one layer fires.

    Attributes:
        firing_rate: Spikes for each neuron and step.
        silent_share: Of the neurons, those that do not fire at all during a sample.
        surrogate_share: Of neurons and steps, those that would learn through the surrogate.
    """

    name: str
    firing_rate: float
    silent_share: float
    surrogate_share: float | None


def evaluate(model: Model, split: Any) -> Evaluation:
    """Answer samples with the model's network in PyTorch, before any quantization.

    Args:
        split: A split, a path, arrays or tensors, a pair (samples, labels), a Dataset or a
            DataLoader.
    """
    check_type(model, Model, "load_model(path) or train(config)")
    split = model.input.split_of(split)
    model.answers(split.subset(slice(1)))  # load the kernels before the clock starts
    start = time.perf_counter()
    predictions = model.answers(split)
    return Evaluation.of(predictions, split, time.perf_counter() - start)


def firing_activity(model: Model, split: Split) -> list[LayerActivity]:
    """Firing sparsity of each spiking layer, on the first 100 samples without their padding."""
    some, network = split.subset(slice(ACTIVITY_SAMPLES)), model.network
    layers = dict(network.spiking_layers()) if isinstance(network, SpikingNetwork) else {}
    outline = network.outline()
    means: dict[str, np.ndarray] = {}
    for piece in some.pieces(model.batch_size):
        for name, spikes in model.float_outputs(piece.read()).items():
            neuron = layers[name].neuron if name in layers else None
            by_sample = _activity_by_sample(spikes, piece.lengths, neuron)
            means[name] = means.get(name, 0) + by_sample.sum(axis=1) / len(some)
    activity = []
    for name, (rate, silent, quiet) in means.items():
        if outline[name].neurons.spiking and not is_clock(outline[name]):
            surrogate_share = float(quiet) if name in layers else None
            activity.append(LayerActivity(name, float(rate), float(silent), surrogate_share))
    return activity


def _activity_by_sample(
    spikes: np.ndarray, lengths: np.ndarray | None, neuron: Neuron | None
) -> np.ndarray:
    """``(3, batch)``: the figures of :class:`LayerActivity`. The last is 0 without a ``neuron``."""
    n_steps, batch = spikes.shape[:2]
    spikes = spikes.reshape(n_steps, batch, -1)
    if lengths is None:
        lengths = np.full(batch, n_steps)
    is_own = np.arange(n_steps)[:, None] < lengths
    rate = (spikes.mean(axis=2) * is_own).sum(axis=0) / lengths
    silent = 1 - spikes.any(axis=0, where=is_own[..., None]).mean(axis=1)
    quiet = np.zeros(batch)
    if neuron is not None:
        own_psc = psc(torch.from_numpy(spikes), neuron.tau_s).numpy()
        is_quiet = own_psc < neuron.dynamics().scalars.warm_up_below
        quiet = (is_quiet.mean(axis=2) * is_own).sum(axis=0) / lengths
    return np.array([rate, silent, quiet])


def warn_about(activity: list[LayerActivity], *, is_imported: bool = False) -> None:
    """Warn of layers that are silent or saturated.

    Another framework's network has no config to change, and may fire several times a step.
    """
    for layer in activity:
        if layer.firing_rate == 0:
            remedy = "Raise its weight_scale or lower its threshold."
            if is_imported:
                remedy = "If it fired in its framework, check --from, --dt and the input's scale."
            logger.warning("Layer '%s' is silent. %s", layer.name, remedy)
        elif layer.firing_rate > SATURATED_RATE and not is_imported:
            logger.warning(
                "Layer '%s' is saturated: it fires at %.0f %% of all steps. "
                "Lower its weight_scale or raise its threshold.",
                layer.name,
                100 * layer.firing_rate,
            )
