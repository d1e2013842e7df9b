"""PyTorch against an engine, from raw samples through every layer to the answer."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from exporters.deployment import Deployment
from exporters.target import Trace
from hardware_models.arithmetics import get_formats
from hardware_models.errors import TsslError, check_type
from tssl_deploy.bundle import Bundle, programmable_layers
from tssl_deploy.instructions import Instructions
from tssl_deploy.metrics import Change, Metrics
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.overflow import OverflowWatch
from tssl_deploy.verification.files import check_files
from tssl_deploy.verification.reference import Layers, Reference
from tssl_deploy.verification.result import Difference, LayerAgreement, Verification

_SCORE_TOLERANCE = 2**-23  # a readout that filters step by step lacks our rounding to 2**-24
_VALUE_TOLERANCE = 2**-21  # of the terms of a value, which C computes in single precision


def verify(bundle: Bundle, split: Any, engine: str | None = None) -> Verification:
    """Check that a bundle's engine gives PyTorch's spikes in every layer, and its answers.

    Both sides get the raw samples, and neither is derived from the other.

    Args:
        split: The samples to compare on. They need no labels.
        engine: One of the target's engines. By default, the first.
    """
    check_type(bundle, Bundle, "open_bundle(folder)")
    model = bundle.model
    engine = bundle.engine_name(engine)
    deployment = model.deployment()
    split = model.input.split_of(split)
    changes, unchecked = check_files(bundle, deployment)
    comparison = _Comparison(model, deployment)
    try:
        with closing(bundle.traces(split, engine, all_layers=True)) as traces:
            for samples, trace in traces:
                rows = slice(comparison.samples, comparison.samples + len(samples))
                comparison.add(samples, trace, split.subset(rows).lengths)
    except TsslError as error:
        if not changes:
            raise
        changes.append(f"The changed files could not be compared: {error}")
    comparison.reference.warn_of_wide_drives()
    done = split.subset(slice(comparison.samples))
    trained, deployed, change = Metrics(), Metrics(), Change()
    if comparison.answers:
        before, after, found = np.concatenate(comparison.answers, axis=1)
        trained, deployed = Metrics.of(before, done.labels), Metrics.of(found, done.labels)
        if comparison.was_rounded:
            change = Change.between(before, after)
    return Verification(
        engine=engine,
        samples=len(done),
        layers=tuple(tally.agreement(layer) for layer, tally in comparison.tallies.items()),
        first_difference=comparison.first_difference,
        changed_parameters=tuple(changes),
        accuracy=deployed.accuracy,
        float_accuracy=trained.accuracy,
        changed_predictions=change.count,
        mismatched_answers=comparison.mismatched_answers,
        overflows=comparison.watch.overflows,
        unchecked_files=tuple(unchecked),
        borderline_samples=comparison.reference.borderline_samples,
        programmable_layers=programmable_layers(model),
        arithmetic=deployment.arithmetic,
        origin=model.origin,
        source_overlap=model.source_overlap,
        provenance=model.provenance,
        instructions=Instructions.of(comparison.instructions),
        task=model.interface.readout.task,
        by_step=model.interface.readout.by_step,
        compared_predictions=change.total,
        quantization_rmse=change.rmse,
        all_steps_accuracy=deployed.all_steps_accuracy,
        float_all_steps_accuracy=trained.all_steps_accuracy,
        rmse=deployed.rmse,
        float_rmse=trained.rmse,
        r2=deployed.r2,
        float_r2=trained.r2,
    )


@dataclass
class _Tally:
    """The running sums of one layer.

    Attributes:
        unit: The float value of one of its outputs.
        activity: The summed size of the reference's outputs, which for spikes is their count.
        moved, union: Of the outputs before and after quantization, the summed difference, and the
            sum of whichever is larger.
    """

    spiking: bool
    unit: float
    activity: float = 0.0
    mismatched: int = 0
    moved: float = 0.0
    union: float = 0.0

    def add_overlap(self, trained: np.ndarray, deployed: np.ndarray) -> None:
        deployed = deployed * self.unit
        self.moved += float(np.abs(trained - deployed).sum(dtype=np.float64))
        self.union += float(np.maximum(np.abs(trained), np.abs(deployed)).sum(dtype=np.float64))

    def agreement(self, name: str) -> LayerAgreement:
        overlap = max(1 - self.moved / self.union, 0.0) if self.union else None
        spikes = int(self.activity) if self.spiking else 0
        return LayerAgreement(
            name, spikes, self.mismatched, overlap, self.spiking, silent=not self.activity
        )


class _Comparison:
    """Adds up batches.

    Attributes:
        was_rounded: Whether the model and the deployed network are two things to compare.
        answers: For each batch, those by the model, by the reference and by the engine.
    """

    def __init__(self, model: Model, deployment: Deployment) -> None:
        self.model, self.network = model, deployment.network
        self.reference = Reference(model, deployment)
        self.watch = OverflowWatch(deployment)
        self.was_rounded = False
        if isinstance(model.network, GraphModule):
            self.was_rounded = deployment.scheme is not None or model.network.scheme is not None
        self.tallies = {}
        for population in self.network.populations:
            unit = 1.0
            if deployment.scheme and not population.neurons.spiking:
                drive_unit = get_formats(deployment.arithmetic).drive_unit
                unit = 1 / (deployment.scheme.scales[population.name] * drive_unit)
            self.tallies[population.name] = _Tally(population.neurons.spiking, unit)
        self.answers: list[np.ndarray] = []
        self.instructions: list[np.ndarray | None] = []
        self.first_difference: Difference | None = None
        self.mismatched_answers = self.samples = 0

    def add(self, samples: np.ndarray, trace: Trace, lengths: np.ndarray | None) -> None:
        found = self._aligned(trace.layers, samples)
        expected = self.reference.expected(samples, found)
        trained = self.model.float_outputs(samples) if self.was_rounded else expected
        for name, tally in self.tallies.items():
            tally.activity += float(np.abs(expected[name]).sum(dtype=np.float64))
            tally.mismatched += int(np.count_nonzero(found[name] != expected[name]))
            if self.was_rounded:
                tally.add_overlap(trained[name], expected[name])
        if self.first_difference is None:
            self.first_difference = self._first_difference(expected, found)
        self.watch.add(samples, expected, lengths)
        readout, last = self.model.interface.readout, self.network.output.name
        self.mismatched_answers += self._count_wrong_answers(expected[last], trace)
        answers = (
            readout.in_floats().predict(trained[last], lengths),
            readout.predict(expected[last], lengths),
            trace.answers(readout, lengths),
        )
        self.answers.append(np.stack(answers))
        self.instructions.append(trace.instructions)
        self.samples += len(samples)

    def _aligned(self, found: Layers, samples: np.ndarray) -> Layers:
        """The engine's outputs in the shapes of the model's layers."""
        steps, batch = self.model.interface.steps_of(samples), len(samples)
        ours = {each.name: steps * batch * each.size for each in self.network.populations}
        theirs = {name: output.size for name, output in found.items()}
        if theirs != ours:
            raise TsslError(
                f"The engine gave outputs of the sizes {theirs}, and the bundle's model has "
                f"{ours}. They are different networks. Export the model again."
            )
        return {name: found[name].reshape(steps, batch, *self.network[name].shape) for name in ours}

    def _count_wrong_answers(self, output: np.ndarray, trace: Trace) -> int:
        readout = self.model.interface.readout
        scores = readout.scores(output)
        if trace.scores.shape != scores.shape:
            return len(scores)
        slack = _SCORE_TOLERANCE * readout.votes * float(np.abs(output).max(initial=1))
        if readout.gives_one_class:
            slack *= len(output)
        else:  # values and answers by step must be all but exact
            slack *= _SCORE_TOLERANCE
        has_scores = np.isclose(trace.scores, scores, rtol=0, atol=slack)
        answers = readout.answers(trace.scores)
        if readout.is_regression:
            terms = np.abs(answers - readout.mean) + np.abs(readout.mean)
            has_answers = np.abs(trace.predictions - answers) <= _VALUE_TOLERANCE * terms
        else:
            has_answers = trace.predictions == answers
        scores_right = has_scores.reshape(len(scores), -1).all(axis=1)
        answers_right = has_answers.reshape(len(scores), -1).all(axis=1)
        return int(np.sum(~(scores_right & answers_right)))

    def _first_difference(self, expected: Layers, found: Layers) -> Difference | None:
        """The earliest by sample, then by group, then by step: later ones may follow from it."""
        candidates = []
        for rank, group in enumerate(self.network.schedule):
            for layer in group.names:
                differs = (found[layer] != expected[layer]).swapaxes(0, 1)
                if not differs.any():
                    continue
                place = np.unravel_index(differs.argmax(), differs.shape)
                sample, step, *neuron = map(int, place)
                index = (step, sample, *neuron)
                ours, theirs = _plain(expected[layer][index]), _plain(found[layer][index])
                difference = Difference(
                    self.samples + sample, layer, tuple(neuron), step, ours, theirs
                )
                candidates.append(((sample, rank, step), difference))
        return min(candidates, key=lambda pair: pair[0])[1] if candidates else None


def _plain(value: np.generic) -> float:
    number = float(value.item())
    return int(number) if number.is_integer() else number
