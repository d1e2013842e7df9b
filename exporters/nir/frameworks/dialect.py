"""One way to read a stranger's graph: a framework, a step, and each neuron node's choices."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from exporters.nir.frameworks.choices import Choices, Value, parse_choice
from exporters.nir.frameworks.framework import Framework
from exporters.nir.lowering import lower_paths
from exporters.nir.neurons import SteppedNeurons
from exporters.nir.nodes import Node
from exporters.nir.topology import Topology
from hardware_models.errors import TsslError
from hardware_models.network import Network
from hardware_models.synapses import Shape


@dataclass(frozen=True)
class Dialect:
    """Both mappings are by node.

    Attributes:
        given: The user's choices, which no variation changes.
        choices: All that apply.
    """

    topology: Topology
    framework: Framework
    dt_seconds: float | None
    given: Mapping[str, Choices]
    choices: Mapping[str, Choices]

    def network(self) -> Network:
        def stepped(node: Node, shape: Shape, dt: float | None) -> SteppedNeurons:
            return self.framework.stepped(node, shape, dt, self.choices[node.name])

        return lower_paths(self.topology, self.dt_seconds, stepped)

    def with_choices(self, changes: Choices, nodes: Sequence[str]) -> Dialect:
        changed = {name: {**self.choices[name], **changes, **self.given[name]} for name in nodes}
        return replace(self, choices={**self.choices, **changed})

    def variations(self, nodes: Sequence[str]) -> Iterator[Dialect]:
        """Others that differ alike in all these nodes, those with the fewest changes first."""
        open_keys = {name: self.choices[name].keys() - self.given[name].keys() for name in nodes}
        options = {
            key: values
            for key, values in self.framework.alternatives.items()
            if any(key in keys for keys in open_keys.values())
        }
        varied = []
        for values in itertools.product(*options.values()):
            picked = dict(zip(options, values, strict=True))
            dialect = self
            for name, keys in open_keys.items():
                changes = {key: value for key, value in picked.items() if key in keys}
                dialect = dialect.with_choices(changes, [name])
            if self._distance(dialect) > 0:
                varied.append(dialect)
        yield from sorted(varied, key=self._distance)

    def changes_to(self, other: Dialect) -> Choices:
        return {
            key: value
            for name, choices in other.choices.items()
            for key, value in choices.items()
            if self.choices[name][key] != value
        }

    def _distance(self, other: Dialect) -> int:
        """How many choices differ, over all nodes."""
        return sum(
            other.choices[name][key] != value
            for name, choices in self.choices.items()
            for key, value in choices.items()
        )


def default_dialects(
    topology: Topology,
    framework: Framework,
    dt_seconds: float | None,
    settings: Mapping[str, object],
) -> list[Dialect]:
    """The framework's defaults under the user's ``settings``, for each step that may be meant.

    A step that the file gives away wins over the user's, which then only names its length.
    """
    nodes = topology.neurons
    stated = next(filter(None, map(framework.stated_dt, nodes)), None)
    known = stated or dt_seconds
    steps = framework.usual_dts if known is None else (known,)
    given = _by_node(settings, framework, [node.name for node in nodes])
    dialects = []
    for dt in steps:
        choices = {
            node.name: {**framework.defaults(node, dt), **given[node.name]} for node in nodes
        }
        dialects.append(Dialect(topology, framework, dt, given, choices))
    return dialects


def _by_node(
    settings: Mapping[str, object], framework: Framework, names: list[str]
) -> dict[str, dict[str, Value]]:
    """A setting for one layer wins over one for all."""
    given: dict[str, dict[str, Value]] = {name: {} for name in names}
    for setting in sorted(settings, key=lambda setting: "." in setting):
        layer, _, key = setting.rpartition(".")
        value = parse_choice(key, settings[setting])
        if not framework.knows([key]):
            raise TsslError(
                f"--neuron {key} means nothing in {framework.title}. Leave it out, or name the "
                "framework with --from."
            )
        if layer and layer not in given:
            raise TsslError(f"--neuron names the layer '{layer}', and the layers are {names}.")
        for name in [layer] if layer else names:
            given[name][key] = value
    return given
