"""Tries ways of rounding a network, and keeps those that change its answers least."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from exporters.interface import Readout
from hardware_models.arithmetics import get_formats
from hardware_models.network import Network
from hardware_models.quantized import Quantized, Scheme
from tssl_deploy.nn.executor import Executor
from tssl_deploy.quantization.bias_correction import bias_corrections
from tssl_deploy.quantization.calibration import Calibration, Scaler
from tssl_deploy.quantization.compensation import Compensation
from tssl_deploy.quantization.integers import integers_of
from tssl_deploy.quantization.outliers import clipping_factors

# A candidate must win by this share, since the samples are few and the plainest way is the safest.
MARGIN = 0.05
INPUT_BOOSTS = (1, 1.5)  # weights that make up for each other can do with less of the range


class Distance(NamedTuple):
    """Between the answers of the float network and of its integers.

    Attributes:
        changed_share: Of the samples, or of their steps, those whose class changed.
        score_error: The summed change of the classes' scores, over their summed size. It moves
            before any class does.
    """

    changed_share: float
    score_error: float

    @property
    def total(self) -> float:
        return self.changed_share + self.score_error


@torch.no_grad()
def class_scores(
    network: Network | Quantized, calibration: Calibration, readout: Readout
) -> np.ndarray:
    """``(samples, [steps,] scores)``, in the float network's units."""
    executor = Executor.of(network, calibration.batches[0].device)
    last = executor.parameters.network.output
    unit = 1.0
    if isinstance(network, Quantized) and not last.neurons.spiking:
        scheme = network.scheme
        unit = 1 / (scheme.scales[last.name] * get_formats(scheme.arithmetic).drive_unit)
    outputs = (executor.run(x, calibration.n_steps, all_layers=False) for x in calibration.batches)
    return unit * np.concatenate([readout.scores(x[last.name].cpu().numpy()) for x in outputs])


def distance(exact: np.ndarray, rounded: np.ndarray, readout: Readout) -> Distance:
    changed = 0 if readout.is_regression else np.mean(exact.argmax(-1) != rounded.argmax(-1))
    score_error = np.abs(exact - rounded).sum() / (np.abs(exact).sum() or 1)
    return Distance(float(changed), float(score_error))


class Search:
    """Holds the best scheme so far."""

    def __init__(self, scaler: Scaler, readout: Readout) -> None:
        self.scaler, self.readout = scaler, readout
        self.exact = class_scores(scaler.original, scaler.calibration, readout)
        self.best = scaler.scheme()
        self.error = self._error(self.best)

    def run(self) -> Scheme:
        """Clip outlying weights, let weights make up for each other, and correct the biases."""
        scaler, network = self.scaler, self.scaler.network
        if not self.error:
            return self.best
        clipping: dict[str, float] = {}
        for population in network.populations:
            for factor in clipping_factors(network, population.name):
                tried = clipping | {population.name: factor}
                if self._offer(scaler.scheme(tried)):
                    clipping = tried
        compensation = Compensation(network, scaler.calibration)
        boosts = (1,) if scaler.calibration.is_binary else INPUT_BOOSTS
        for boost in boosts:
            scheme = scaler.scheme(clipping, boost)
            self._offer(replace(scheme, weight_offsets=compensation.weight_offsets(scheme)))
        uncorrected = self.best
        for corrections in bias_corrections(network, uncorrected, scaler.calibration):
            self._offer(replace(uncorrected, bias_corrections=corrections))
        return self.best

    def _offer(self, scheme: Scheme) -> bool:
        """Keep the scheme if it clearly beats the best so far, and say whether it did."""
        if not self.error or scheme == self.best:
            return False
        error = self._error(scheme)
        if error >= (1 - MARGIN) * self.error:
            return False
        self.best, self.error = scheme, error
        return True

    def _error(self, scheme: Scheme) -> float:
        integers = integers_of(self.scaler.original, scheme)
        rounded = class_scores(integers, self.scaler.calibration, self.readout)
        return distance(self.exact, rounded, self.readout).total
