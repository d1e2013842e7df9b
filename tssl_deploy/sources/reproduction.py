"""Holds our float network to a recording from its own framework: the first link of the proof."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from exporters.nir.delayed_bias import is_clock
from hardware_models.network import Network
from tssl_deploy.model import Model
from tssl_deploy.sources.recording import Recording

EXACT_OVERLAP = 0.999
# Another order of summing tips a voltage over its threshold now and then, and in a loop that
# sample's later spikes all move. So a little less passes if nearly all samples are the same.
ROUNDED_OVERLAP, ROUNDED_EQUAL_SHARE = 0.99, 0.9
VOLTAGE_TOLERANCE = 1e-4  # of the largest that was recorded


@dataclass
class Agreement:
    """One layer against its recording.

    Attributes:
        moved, union: The sums of the two sides' differences, and of the larger of the two.
        first: The step, sample and neuron of the earliest difference, and the two values there.
    """

    layer: str
    recorded: np.ndarray = field(repr=False)
    samples: int = 0
    equal_samples: int = 0
    moved: float = 0.0
    union: float = 0.0
    first: tuple[int, int, int, float, float] | None = None

    @property
    def overlap(self) -> float:
        """Intersection over union: 1 for equal outputs, and 0 for ones with nothing in common."""
        return max(1 - self.moved / self.union, 0.0) if self.union else 1.0

    @property
    def holds(self) -> bool:
        mostly_equal = self.equal_samples >= ROUNDED_EQUAL_SHARE * self.samples
        return self.overlap >= (ROUNDED_OVERLAP if mostly_equal else EXACT_OVERLAP)

    def add(self, output: np.ndarray) -> None:
        """Compare the next batch, as far as it was recorded."""
        theirs = self.recorded[:, self.samples : self.samples + output.shape[1]]
        count = theirs.shape[1]
        if count == 0:
            return
        theirs = theirs.reshape(len(theirs), count, -1).astype(np.float32)
        ours = output[:, :count].reshape(theirs.shape)
        error = np.abs(ours - theirs)
        differs = error > VOLTAGE_TOLERANCE * np.abs(theirs).max()
        if differs.any():
            step, sample, neuron = map(int, np.unravel_index(differs.argmax(), differs.shape))
            place = (step, sample, neuron)
            found = (step, self.samples + sample, neuron, float(theirs[place]), float(ours[place]))
            self.first = min(self.first or found, found)
        self.samples += count
        self.equal_samples += int(np.sum(~differs.any(axis=(0, 2))))
        self.moved += float(error.sum(dtype=np.float64))
        self.union += float(np.maximum(np.abs(ours), np.abs(theirs)).sum(dtype=np.float64))

    def difference(self) -> str:
        assert self.first is not None
        step, sample, neuron, theirs, ours = self.first
        return (
            f"Layer '{self.layer}' is the first to differ, at step {step} (sample {sample}, neuron "
            f"{neuron}): the recording has {theirs:g}, and we compute {ours:g}. Its overlap is "
            f"{self.overlap:.4f}."
        )


@dataclass(frozen=True)
class Reproduction:
    """How a model compares with a recording: in each recorded layer, and last in the output."""

    layers: tuple[Agreement, ...]

    @property
    def output(self) -> Agreement:
        return self.layers[-1]

    @property
    def holds(self) -> bool:
        return all(layer.holds for layer in self.layers)

    @property
    def is_exact(self) -> bool:
        return all(layer.first is None for layer in self.layers)

    @property
    def score(self) -> float:
        return sum(layer.overlap for layer in self.layers) / len(self.layers)

    def first_failure(self) -> Agreement:
        return next(layer for layer in self.layers if not layer.holds)


def reproduce(model: Model, recording: Recording, count: int | None = None) -> Reproduction:
    """Run the first ``count`` of the recording's inputs, and compare."""
    network, split = model.network.outline(), recording.split(model.interface.encoder.shape)
    if split.kind != model.sample_kind or (
        split.kind == "image" and recording.n_steps != model.interface.n_steps
    ):
        raise recording.refusal(
            f"it shows {split.kind}s for {recording.n_steps} steps, and the model takes "
            f"{model.sample_kind}s for {model.interface.n_steps}. Record this model's input."
        )
    if math.prod(recording.output.shape[2:]) != network.output.size:
        raise recording.refusal(
            f"'output' has shape {recording.output.shape}, and the network has "
            f"{network.output.size} outputs. Give it as (steps, samples, outputs)."
        )
    if not recording.output.any():
        raise recording.refusal("its output is silent, and so shows nothing. Record real samples.")
    choices = _candidates(network, recording)
    choices.append([Agreement(network.output.name, recording.output)])
    for batch in split.subset(slice(count)).batches(model.batch_size):
        outputs = model.float_outputs(batch)
        for candidates in choices:
            for agreement in candidates:
                agreement.add(outputs[agreement.layer])
    layers = []
    for candidates in choices:
        holding = [agreement for agreement in candidates if agreement.holds]
        layers.append(holding[0] if holding else candidates[0])
    return Reproduction(tuple(layers))


def _candidates(network: Network, recording: Recording) -> list[list[Agreement]]:
    """For each recorded layer the populations of its size, the one that is next in order first.

    A recording may skip layers, and may list branches in another order than we do.
    """
    populations = [each for each in network.populations if not is_clock(each)]
    choices, place = [], 0
    for index, layer in enumerate(recording.layers):
        onward = populations[place:] + populations[:place]
        fitting = [each for each in onward if each.size == math.prod(layer.shape[2:])]
        if not fitting:
            raise recording.refusal(
                f"'layer{index}' has shape {layer.shape}, and the layers of neurons have "
                f"{[each.shape for each in populations]}. Record their spikes, time first."
            )
        place = populations.index(fitting[0]) + 1
        choices.append([Agreement(each.name, layer) for each in fitting])
    return choices
