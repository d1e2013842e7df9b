"""What training, saving and verification need from a PyTorch module."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from torch import Tensor, nn

from hardware_models.network import Network
from hardware_models.quantized import Quantized, Scheme
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.kernels.dynamics import Rule
from tssl_deploy.nn.neuron import held_steps
from tssl_deploy.nn.parameters import Parameters


class SpikingModule(nn.Module, ABC):
    """Maps input ``(steps, batch, ...)`` to the output ``(steps, batch, classes)``.

    ``forward`` also takes ``n_steps``. Without it, an input of one step is held for the module's.

    Attributes:
        kind: The name under which model files store this class.
        recorded: While this is a dictionary, ``forward`` puts each layer's output into it, by
            name and in order, still attached to the autograd graph.
    """

    kind: ClassVar[str]
    n_steps: int
    recorded: dict[str, Tensor] | None = None

    def record(
        self, inputs: Tensor, n_steps: int | None = None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The output, and each layer's spikes as ``(steps, batch, *shape)``."""
        self.recorded = {}
        try:
            return self(inputs, n_steps=n_steps), self.recorded
        finally:
            self.recorded = None

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """In evaluation mode inside the block, and each module as it was after it."""
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, was_training in modes.items():
                module.training = was_training

    @abstractmethod
    def outline(self) -> Network:
        """The shapes, the wiring and the neurons. Its weights and biases may be placeholders."""

    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """What :meth:`from_architecture` builds this module from, less its weights."""

    @classmethod
    @abstractmethod
    def from_architecture(cls, architecture: dict[str, Any]) -> SpikingModule:
        """A network with new weights, from what :meth:`architecture` gave."""

    def after_update(self) -> None:
        """Bring the weights back into range after an optimizer step."""


class GraphModule(SpikingModule):
    """Holds the tensors of a float :class:`Network`, and hands them to the executor.

    Attributes:
        scheme: While set, the module computes in that scheme's integers.
    """

    scheme: Scheme | None = None

    @abstractmethod
    def graph_parameters(self) -> Parameters:
        """The network's description, with the tensors that are learned."""

    def outline(self) -> Network:
        """The network's description, for its shapes and wiring."""
        return self.graph_parameters().network

    def rules(self, n_steps: int) -> set[Rule]:
        """The learning rules that its layers use in a run of ``n_steps``."""
        executor = Executor.in_floats(self.graph_parameters())
        return {dynamics.rule for dynamics in executor.dynamics_for(n_steps).values()}

    def describe(self) -> Network:
        """The float network, free of PyTorch."""
        return self.graph_parameters().describe()

    def forward(
        self, inputs: Tensor, currents: bool = False, *, n_steps: int | None = None
    ) -> Tensor:
        """The output, or with ``currents`` the last layer's :func:`mean_current`."""
        parameters = self.graph_parameters()
        n_steps = n_steps or held_steps(inputs, self.n_steps)
        if self.scheme is None:
            executor = Executor.in_floats(parameters)
        else:
            executor = Executor.in_integers(parameters, self.scheme)
        outputs = executor.run(
            inputs, n_steps, all_layers=self.recorded is not None, currents=currents
        )
        last = parameters.network.output
        if self.scheme and not last.neurons.spiking and not currents:  # back to float units
            outputs[last.name] = outputs[last.name] * executor.dynamics[last.name].unit
        if self.recorded is not None:
            self.recorded.update(outputs)
        return outputs[last.name].flatten(2)


class ChipModule(SpikingModule):
    """Exists in one chip's integers only, so there is no float network and nothing to round.

    Its ``kind`` is the name of that arithmetic.
    """

    @abstractmethod
    def quantized(self) -> Quantized: ...

    def outline(self) -> Network:
        return self.quantized().network
