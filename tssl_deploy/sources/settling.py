"""Settles what a NIR file cannot say, by trying each reading of it on a recording."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from exporters.nir.frameworks.choices import Choices
from exporters.nir.frameworks.dialect import Dialect
from exporters.nir.neurons import SPIKING_NODES
from hardware_models.differences import network_differences
from hardware_models.errors import TsslError
from tssl_deploy.model import Model
from tssl_deploy.sources.recording import Recording
from tssl_deploy.sources.reproduction import Reproduction, reproduce

SCREENED_SAMPLES = 32


class Trial(NamedTuple):
    dialect: Dialect
    result: Reproduction


def settle(
    starts: Sequence[Dialect], recording: Recording, build: Callable[[Dialect], Model]
) -> Trial:
    """The first reading that reproduces the recording, or else the closest.

    Those that treat all layers alike come first. Then the layers of the best of them vary one by
    one, since an output layer often has a reset of its own.
    """
    search = _Search(recording, build)
    for start in starts:
        start = _with_voltage_output(start, recording)
        if search.try_all([start, *start.variations(list(start.choices))]):
            return search.best
    if not search.trials:
        raise search.refusals[0]
    order = [each.name for each in build(search.best.dialect).network.outline().populations]
    for name in order:
        best = search.best.dialect
        if name in best.choices and search.try_all(best.variations([name])):
            break
    best = search.best.dialect
    return Trial(best, reproduce(build(best), recording))


def open_choices(
    dialect: Dialect, recording: Recording, build: Callable[[Dialect], Model]
) -> list[Choices]:
    """Single changes that make another network, and that the recording cannot rule out."""
    network, found = dialect.network(), []
    for other in dialect.variations(list(dialect.choices)):
        changes = dialect.changes_to(other)
        if len(changes) > 1:
            continue
        search = _Search(recording, build)
        is_exact = search.try_all([other]) and search.best.result.is_exact
        if is_exact and network_differences(network, other.network()):
            found.append(changes)
    return found


class _Search:
    def __init__(self, recording: Recording, build: Callable[[Dialect], Model]) -> None:
        self.recording, self.build = recording, build
        self.trials: list[Trial] = []
        self.refusals: list[TsslError] = []

    @property
    def best(self) -> Trial:
        """The closest trial. Of equals it is the earliest, which is the nearest to the defaults."""
        return max(self.trials, key=lambda trial: (trial.result.holds, trial.result.score))

    def try_all(self, dialects: Iterable[Dialect]) -> bool:
        """Try each dialect, and tell whether one reproduces the recording.

        A near match does not end the search, since a choice such as a floor may change only a few
        spikes.
        """
        for dialect in dialects:
            try:
                model = self.build(dialect)
            except TsslError as error:  # as for a time constant that is shorter than this step
                self.refusals.append(error)
                continue
            result = reproduce(model, self.recording, SCREENED_SAMPLES)
            if result.holds and len(self.recording) > SCREENED_SAMPLES:
                result = reproduce(model, self.recording)
            self.trials.append(Trial(dialect, result))
            if result.is_exact:
                break
        return bool(self.trials) and self.best.result.holds


def _with_voltage_output(dialect: Dialect, recording: Recording) -> Dialect:
    """Fractions are no spikes: the last neurons never reset, and their voltage was the output."""
    last = dialect.topology.output_neurons
    if last is None or np.array_equal(recording.output, np.rint(recording.output, dtype=float)):
        return dialect
    is_spiking = isinstance(last.content, SPIKING_NODES)
    return dialect.with_choices({"spiking": False}, [last.name]) if is_spiking else dialect
