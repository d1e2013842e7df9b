"""A trained network with all that is needed to feed it, read it and export it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from exporters.deployment import Deployment
from hardware_models.arithmetics import DEFAULT_ARITHMETIC, FLOAT, get_arithmetic, get_formats
from hardware_models.display import html_table
from hardware_models.errors import TsslError
from hardware_models.network import Network
from hardware_models.quantized import Quantized, Scheme
from tssl_deploy.formats.model_file import write_model
from tssl_deploy.metrics import Metrics
from tssl_deploy.nn.base import ChipModule, GraphModule
from tssl_deploy.nn.executor import Executor
from tssl_deploy.provenance import Provenance
from tssl_deploy.quantization.calibration import Scaler
from tssl_deploy.quantization.integers import has_fine_bias, integers_of, rounds_to
from tssl_deploy.quantization.search import Search
from tssl_deploy.quantization.summary import LayerSummary, summarize, warn_of_drift
from tssl_deploy.torch_model import TorchModel

logger = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class Model(TorchModel):
    """A network with its way of reading samples and giving answers: all that a ``model.pt`` holds.

    Attributes:
        network: The PyTorch module.
        config: The config that trained it, as plain data.
        training: The epoch that was kept and how it did on validation data.
        integers, quantization: What the last quantization gave, and its summary. Read
            :attr:`quantized`, which holds the integers to the present weights.
        origin: ``imported`` if another program trained it, so that we may compute it otherwise.
        provenance: For such a network: how it was read, and what a recording showed.
        path: The file that it was loaded from, which no command may replace. It is not saved.
    """

    config: dict[str, Any] | None = None
    training: dict[str, Any] = field(default_factory=dict)
    integers: Quantized | None = None
    quantization: tuple[LayerSummary, ...] = ()
    origin: Literal["trained", "imported"] = "trained"
    path: Path | None = None
    provenance: Provenance | None = None

    def __repr__(self) -> str:
        layers = len(self.network.outline().populations)
        return f"<Model of {layers} layers in {self.arithmetic}, for {self.input_summary}>"

    def _repr_html_(self) -> str:
        rows = [(x.name, " x ".join(map(str, x.shape))) for x in self.network.outline().populations]
        notes = [f"Input: {self.input_summary}."]
        if metrics := Metrics.from_columns(self.training, "validation"):
            notes.append(f"On validation data: {metrics.figures}.")
        caption = f"A spiking network in {self.arithmetic} arithmetic"
        return html_table(caption, ("Layer", "Neurons"), rows, notes)

    def save(self, path: str | Path) -> None:
        """Write a self-contained ``model.pt``, atomically."""
        self._follow_changes()
        write_model(vars(self), Path(path).expanduser())

    def chip_spikes(self, samples: Any) -> dict[str, np.ndarray]:
        """Each layer's output from PyTorch in the chip's arithmetic, for a quantized model."""
        return self.chip_outputs(self.input.batch(samples))

    def chip_outputs(self, samples: np.ndarray) -> dict[str, np.ndarray]:
        """:meth:`chip_spikes` for a batch of a split."""
        if isinstance(self.network, ChipModule):
            self.interface.encoder.check_binary(samples)
            return self.float_outputs(samples)
        if (quantized := self.quantized) is None:
            raise TsslError("The model is not quantized. Use model.quantize().")
        self.interface.encoder.check_binary(samples)
        inputs, n_steps = self.encode(samples), self.interface.steps_of(samples)
        layers = Executor.of(quantized, self.device).run(inputs, n_steps, stepwise=True)
        outputs = {}
        for population in quantized.network.populations:
            dtype = np.uint8 if population.neurons.spiking else np.int32
            outputs[population.name] = layers[population.name].cpu().numpy().astype(dtype)
        return outputs

    def quantize(self, weight_bits: int | None = None) -> Model:
        """This model with a chip's integers added. One trained for the chip keeps its scales.

        Args:
            weight_bits: From 2 to 8. By default 8, or what the model was trained for.
        """
        return self.quantize_for(self.preferred_arithmetic, weight_bits)

    def quantize_for(
        self,
        arithmetic: str,
        weight_bits: int | None = None,
        *,
        steady_state_bias: bool = False,
        coarse_bias: bool = False,
    ) -> Model:
        """:meth:`quantize` in any fixed-point arithmetic. Integers that serve are kept."""
        network, formats = self.float_network(), get_formats(arithmetic)
        if weight_bits is not None:
            formats.check_weight_bits(weight_bits)
        if not any(np.any(each.neurons.current_bias) for each in network.populations):
            steady_state_bias = False
        held = _scheme_if_in(arithmetic, self._held_scheme)
        trained = _scheme_if_in(arithmetic, self._trained_scheme)
        if trained and weight_bits not in (None, trained.weight_bits):
            raise TsslError(
                f"The model was trained at {trained.weight_bits} weight bits, not at "
                f"{weight_bits}. Fine-tune it: tssl train --init MODEL --target lava "
                f"--weight-bits {weight_bits} -o NEW.pt"
            )
        bits = weight_bits or (held or formats).weight_bits
        if held and held.weight_bits == bits:
            lacks_steady_state = steady_state_bias and not held.steady_state_bias
            is_too_fine = coarse_bias and self.integers and has_fine_bias(self.integers)
            if not lacks_steady_state and not is_too_fine and self._is_current(network):
                return self
        if trained:
            fine_bias = trained.fine_bias and not coarse_bias
            scheme = replace(trained, steady_state_bias=steady_state_bias, fine_bias=fine_bias)
            return self._with_scheme(network, scheme)
        scaler = Scaler(
            network,
            self.calibration_input(),
            arithmetic,
            bits,
            steady_state_bias=steady_state_bias,
            fine_bias=not coarse_bias,
            scale_channels=True,
        )
        return self._with_scheme(network, Search(scaler, self.interface.readout).run())

    def without_integers(self) -> Model:
        """This model in floats, as it was before quantization."""
        encoder = replace(self.interface.encoder, scale=None)
        interface = replace(
            self.interface, encoder=encoder, readout=self.interface.readout.in_floats()
        )
        return replace(self, interface=interface, integers=None, quantization=())

    def float_network(self) -> Network:
        """The description of the network before quantization, with its present weights."""
        if not isinstance(self.network, GraphModule):
            raise TsslError(
                f"This model was trained in {get_arithmetic(self.arithmetic).title}'s arithmetic, "
                f"which no other chip computes. Export it with --target {self.arithmetic}."
            )
        return self.network.describe()

    def deployment(self) -> Deployment:
        """What an export of the model, as it is now, must compute."""
        if (quantized := self.quantized) is None:
            return Deployment(self.float_network(), self.interface)
        return Deployment(quantized.network, self.interface, quantized.scheme)

    @property
    def quantized(self) -> Quantized | None:
        """The integers of the present weights, or None for a model in floats."""
        if isinstance(self.network, ChipModule):
            return self.network.quantized()
        self._follow_changes()
        return self.integers

    @property
    def arithmetic(self) -> str:
        """The name of the chip's arithmetic once quantized, or ``float``."""
        if isinstance(self.network, ChipModule):
            return self.network.kind
        return FLOAT if self.integers is None else self.integers.scheme.arithmetic

    @property
    def preferred_arithmetic(self) -> str:
        """The one that the model is in or was trained for, or else the default."""
        if self.arithmetic != FLOAT:
            return self.arithmetic
        return self._trained_scheme.arithmetic if self._trained_scheme else DEFAULT_ARITHMETIC

    @property
    def source_overlap(self) -> float | None:
        """How well an imported network reproduced its framework's output: 0 to 1, or None."""
        return self.provenance.overlap_of(self.network) if self.provenance else None

    @property
    def _held_scheme(self) -> Scheme | None:
        return None if self.integers is None else self.integers.scheme

    @property
    def _trained_scheme(self) -> Scheme | None:
        return self.network.scheme if isinstance(self.network, GraphModule) else None

    def _is_current(self, network: Network) -> bool:
        """Whether the integers come from the present weights and calibration samples."""
        return (
            not self._recalibrated
            and self.integers is not None
            and rounds_to(network, self.integers)
        )

    def _follow_changes(self) -> None:
        """Quantize again, in place, so that integers never outlive their weights."""
        if self.integers is None:
            return
        scheme = self.integers.scheme
        fresh = self.quantize_for(scheme.arithmetic, steady_state_bias=scheme.steady_state_bias)
        if fresh is not self:
            vars(self).update(vars(fresh), _recalibrated=False)

    def _with_scheme(self, network: Network, scheme: Scheme) -> Model:
        if self.integers and not rounds_to(network, self.integers):
            logger.warning("The weights have changed since they were quantized. Quantizing again.")
        quantized, formats = integers_of(network, scheme), get_formats(scheme.arithmetic)
        encoder = replace(
            self.interface.encoder, scale=scheme.input_scale, bits=formats.graded_bits
        )
        readout = self.interface.readout
        if readout.is_regression:
            scale = scheme.scales[network.output.name] * formats.drive_unit
            readout = replace(readout, unit=1 / scale)
        summary = summarize(network, quantized, self.calibration_input())
        interface = replace(self.interface, encoder=encoder, readout=readout, intake=self._intake)
        model = replace(self, interface=interface, integers=quantized, quantization=summary)
        if self._trained_scheme is None and self.calibration is not None:
            some = next(self._batches(self.calibration))
            warn_of_drift(network, self.float_outputs(some), model.chip_outputs(some))
        return model


def _scheme_if_in(arithmetic: str, scheme: Scheme | None) -> Scheme | None:
    return scheme if scheme is not None and scheme.arithmetic == arithmetic else None
