"""PyTorch's side of the comparison: the deployed network, from the bundle's model alone."""

from __future__ import annotations

import logging

import numpy as np
import torch
from torch import Tensor

from exporters.deployment import Deployment
from hardware_models.network import Population
from tssl_deploy.model import Model
from tssl_deploy.nn.base import ChipModule
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels.step import Step, count_spikes

logger = logging.getLogger(__name__)

Layers = dict[str, np.ndarray]
FLOAT_TOLERANCE = 2e-5  # of a layer's highest voltage: what another order of summing can change


class Reference:
    """Runs the network step by step, by the definition of its arithmetic.

    Attributes:
        peak_drives: For each layer, the highest so far.
        borderline_samples: See :class:`Verification`.
    """

    def __init__(self, model: Model, deployment: Deployment) -> None:
        self.model, self.network = model, deployment.network
        self.peak_drives: dict[str, float] = {}
        self.borderline_samples = 0
        self._executor = None
        if not isinstance(model.network, ChipModule):
            source = deployment.network if deployment.scheme is None else deployment.quantized
            self._executor = Executor.of(source, model.device)

    def expected(self, samples: np.ndarray, found: Layers) -> Layers:
        """Each layer's output. In floats, ``found`` stands where rounding could explain it."""
        executor, model = self._executor, self.model
        if executor is None:
            return model.float_outputs(samples)
        # For each step, the neurons whose spikes a voltage within the tolerance would change.
        near: dict[str, list[Tensor]] = {each.name: [] for each in self.network.populations}

        def observe(population: Population, drive: Tensor, step: Step) -> None:
            name = population.name
            self.peak_drives[name] = max(self.peak_drives.get(name, 0), float(drive.abs().max()))
            if executor.formats is None:
                slack = FLOAT_TOLERANCE * step.potential.abs().max()
                above = count_spikes(executor.dynamics[name], step.potential + slack)
                below = count_spikes(executor.dynamics[name], step.potential - slack)
                near[name].append(above != below)

        outputs = executor.run(
            model.encode(samples), model.interface.steps_of(samples), observer=observe
        )
        expected = {name: output.cpu().numpy() for name, output in outputs.items()}
        if executor.formats is None and all(found[x].shape == expected[x].shape for x in expected):
            borderline = {name: torch.stack(steps).cpu().numpy() for name, steps in near.items()}
            self._forgive_rounding(expected, found, borderline)
        return expected

    def warn_of_wide_drives(self) -> None:
        """Warn of a drive beyond the chip's bits. No simulator enforces that limit."""
        if self._executor is None or self._executor.formats is None:
            return
        formats = self._executor.formats
        for name, peak in self.peak_drives.items():
            if peak > formats.drive_limit:
                logger.warning(
                    "Layer '%s': its drive reaches %d on these samples, and %s declares %d. The "
                    "simulators compute it all the same; a chip may overflow.",
                    name,
                    peak,
                    formats.title,
                    formats.drive_limit,
                )

    def _forgive_rounding(self, expected: Layers, found: Layers, borderline: Layers) -> None:
        """Copy into ``expected`` what the engine found, wherever float rounding explains it.

        That is a readout's voltage within the tolerance, and the whole rest of a sample whose first
        difference lies at borderline neurons only, since all later ones may follow from it.
        """
        order = [population.name for population in self.network.step_order]
        for name in order:
            if not self.network[name].neurons.spiking:
                slack = FLOAT_TOLERANCE * np.abs(expected[name]).max()
                is_close = abs(found[name] - expected[name]) <= slack
                np.copyto(expected[name], found[name], where=is_close)
        steps, batch = expected[order[0]].shape[:2]
        for sample in range(batch):
            differs = {name: found[name][:, sample] != expected[name][:, sample] for name in order}
            by_layer = [differs[name].reshape(steps, -1).any(axis=1) for name in order]
            places = np.argwhere(np.stack(by_layer, axis=1))
            if not len(places):
                continue
            step, layer = places[0]
            first = order[layer]
            if borderline[first][step, sample][differs[first][step]].all():
                self.borderline_samples += 1
                for name in order:
                    expected[name][step:, sample] = found[name][step:, sample]
