"""A PyTorch network with how it is fed and read: the part of a model that knows no chip."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch

from exporters.axes import Expected, Kind
from exporters.interface import Intake, Interface
from hardware_models.errors import TsslError
from tssl_deploy.data import DataSource, Split, describe
from tssl_deploy.data.model_input import ModelInput, model_intake
from tssl_deploy.data.split import Part, require_samples
from tssl_deploy.data.summary import summarize_input
from tssl_deploy.devices import to_device
from tssl_deploy.nn.base import GraphModule, SpikingModule
from tssl_deploy.nn.imported_network import ImportedNetwork
from tssl_deploy.quantization.calibration import Calibration

_BATCH_NEURON_STEPS = 2**22
_MAX_BATCH = 500
_MIN_CALIBRATION_SAMPLES, _MAX_CALIBRATION_SAMPLES = 16, 256
_CALIBRATION_VALUES = 2**23
_CALIBRATION_NEURON_STEPS = 2**27


@dataclass(eq=False, repr=False)
class TorchModel:
    """Takes a user's samples through the network to its answers.

    Attributes:
        interface: How samples enter the network and how answers leave it.
        source: Which data the model belongs to, and how its files are read.
        calibration: A few raw samples, on which quantization chooses its scales.
    """

    network: SpikingModule
    interface: Interface
    source: DataSource
    calibration: np.ndarray | None = None
    _recalibrated: bool = field(default=False, init=False, repr=False)

    def predict(self, samples: Any) -> np.ndarray:
        """The answers of the network in PyTorch.

        Returns:
            Classes ``(samples, [steps])``, whose names are in :attr:`classes`, or real values
            ``(samples, [steps,] outputs)`` in the units of the training targets. Past the end of a
            series that is shorter than the others, they are -1 or NaN.
        """
        return self.answers(self.input.samples(samples))

    def spikes(self, samples: Any) -> dict[str, np.ndarray]:
        """Each layer's output, ``(steps, batch, *shape)``, from the network in PyTorch."""
        return self.float_outputs(self.input.batch(samples))

    def answers(self, split: Split) -> np.ndarray:
        """:meth:`predict` for a split that is converted and checked already."""
        # Votes are already pooled in a network's output.
        readout = replace(self.interface.readout.in_floats(), votes=1)
        answers = []
        for piece in require_samples(split).pieces(self.batch_size):
            samples = piece.read()
            with self.network.evaluating(), torch.no_grad():
                output = self.network(
                    self.encode(samples), n_steps=self.interface.steps_of(samples)
                )
            answers.append(readout.predict(output.cpu().numpy(), piece.lengths))
        return np.concatenate(answers)

    def float_outputs(self, samples: np.ndarray) -> dict[str, np.ndarray]:
        """:meth:`spikes` for a batch of a split."""
        with self.network.evaluating(), torch.no_grad():
            _, layers = self.network.record(self.encode(samples), self.interface.steps_of(samples))
        return {name: output.cpu().numpy() for name, output in layers.items()}

    def calibrate_on(self, split: Any) -> None:
        """Replace the samples on which quantization chooses its scales.

        Up to 256 are kept, from all over the split, and fewer where they or the network are large.
        """
        # A split that no reader made is in the encoder's form, and so shows what that takes.
        is_encoders_form = isinstance(split, Split) and split.expected is None
        if not self.interface.intake.values and not is_encoders_form:
            self._settle_input(split)
        if self.interface.intake.values or not is_encoders_form:
            split = self.input.split_of(split, "train")
        count = min(
            _CALIBRATION_VALUES // math.prod(require_samples(split).samples.shape[1:]),
            _CALIBRATION_NEURON_STEPS // self._neuron_steps,
        )
        count = int(np.clip(count, _MIN_CALIBRATION_SAMPLES, _MAX_CALIBRATION_SAMPLES))
        chosen = np.random.default_rng(0).permutation(len(split))[:count]
        self.calibration = split.subset(np.sort(chosen)).read()
        self._recalibrated = True

    def calibration_input(self) -> Calibration:
        """The calibration samples, encoded and in batches."""
        if (samples := self.calibration) is None:
            raise TsslError(
                "Quantization chooses its scales on samples, and this model holds none. "
                "Give some with --data or --input."
            )
        batches = [self.encode(batch) for batch in self._batches(samples)]
        return Calibration(batches, self.interface.steps_of(samples), self.takes_spikes)

    def load_data(self, part: Part = "test", path: Any = None) -> Split:
        """A split of the model's data set, or of the user's own data at ``path`` or in memory.

        Args:
            part: ``train``, ``validation`` or ``test``.
        """
        return self.input.data(path, part)

    def load_input(self, path: Any) -> Split:
        """One sample or a batch of them, from a file or from memory."""
        return self.input.samples(path)

    def encode(self, samples: np.ndarray) -> torch.Tensor:
        """A batch of a split as the network takes it: normalized, time first, on its device."""
        inputs = self.interface.encoder.encode(require_samples(samples), self.interface.n_steps)
        return to_device(inputs, self.device)

    @property
    def input(self) -> ModelInput:
        """The reader that turns files and arrays into this model's samples."""
        expected = replace(Expected.by(self.interface), intake=self._intake)
        return ModelInput(expected, self.source, self.classes, self.n_classes)

    @property
    def input_summary(self) -> str:
        """How the model reads its input, in one line."""
        return summarize_input(replace(self.interface, intake=self._intake), self.source)

    @property
    def classes(self) -> tuple[str, ...]:
        """The name of each class, or nothing where classes go by number."""
        known = describe(self.source.name).classes
        return self.interface.classes or (known if len(known) == self.n_classes else ())

    @cached_property
    def n_classes(self) -> int:
        """The number of classes that the model tells apart."""
        return self.network.outline().output.size // self.interface.readout.votes

    @property
    def sample_kind(self) -> Kind:
        """``raster`` for samples that have steps of their own, and ``image`` for still ones."""
        return "raster" if self.takes_rasters else "image"

    @property
    def takes_rasters(self) -> bool:
        """Whether a sample is a sequence of steps, and not a still one that is held."""
        return self.interface.encoder.kind == "raster"

    @property
    def takes_spikes(self) -> bool:
        """Whether the input is binary, as far as the calibration samples show."""
        is_binary = self.calibration is None or np.isin(self.calibration, (0, 1)).all()
        is_unchanged = self.takes_rasters and not self.interface.encoder.normalizes
        return bool(is_unchanged and self.source.binary and is_binary)

    @property
    def device(self) -> torch.device:
        """The device that the network's weights are on."""
        return next(chain(self.network.parameters(), self.network.buffers())).device

    @property
    def batch_size(self) -> int:
        """Samples that inference takes at a time, so that memory depends on nothing else."""
        return int(np.clip(_BATCH_NEURON_STEPS // self._neuron_steps, 1, _MAX_BATCH))

    @property
    def _intake(self) -> Intake:
        # An imported graph was trained for no length that we know of, so arrays keep theirs.
        fixed_steps = not isinstance(self.network, ImportedNetwork)
        return model_intake(self.interface, self.source, self.calibration, fixed_steps)

    @cached_property
    def _neuron_steps(self) -> int:
        """The values that one sample takes up, over all layers and steps.

        The count of calibration samples follows from it, and a resumed run must have the same
        ones. So a change here keeps earlier runs from being resumed.
        """
        values = self.network.outline().size
        if isinstance(self.network, GraphModule):
            values += math.prod(self.interface.encoder.shape)
        return self.interface.n_steps * values

    def _settle_input(self, split: Any) -> None:
        """Store how the model reads: as it has so far, or as its first samples were read."""
        intake = self._intake
        if self.calibration is None:
            if not isinstance(split, Split) or split.expected is None:
                return
            intake = replace(split.expected.intake, fixed_steps=intake.fixed_steps)
            self.source = self.source.filled_from(split.source or self.source)
            if split.by_step or split.task == "regression":
                self._settle_task(split)
                intake = replace(intake, own_lengths=split.kind == "raster")
        self.interface = replace(self.interface, intake=replace(intake, low=None, high=None))

    def _settle_task(self, split: Split) -> None:
        """Take the task from the labels. An imported network's voltages need no rescaling."""
        if split.task == "regression" and self.network.outline().output.neurons.spiking:
            raise TsslError(
                "The data has real values as its labels, and the network's output spikes cannot "
                "give those. Give classes as the labels, or samples without any through --input."
            )
        readout = replace(self.interface.readout, task=split.task, by_step=split.by_step)
        self.interface = replace(self.interface, readout=readout)

    def _batches(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, len(samples), self.batch_size):
            yield samples[start : start + self.batch_size]
