"""From a model to a bundle, or to a target's one file."""

from __future__ import annotations

import copy
import logging
import shutil
import tempfile
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from exporters.files import atomic_file, atomic_folder
from exporters.nir.consumers import get_consumer
from exporters.nir.deployed import deployment_graph
from exporters.nir.metadata import add_source
from exporters.nir.storage import write_graph
from exporters.target import GRAPH_FILE, ExportOptions, Target
from exporters.targets import get_target
from hardware_models.arithmetics import get_arithmetic
from hardware_models.errors import TsslError
from hardware_models.quantized import POWER_OF_TWO_RESET
from tssl_deploy import replacing
from tssl_deploy.designs import get_design
from tssl_deploy.formats.manifest import MODEL_FILE, write_manifest
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.quantization.search import class_scores

logger = logging.getLogger(__name__)

_FLAGS = {
    "float_arithmetic": "--float",
    "single_step": "--single-step",
    "power_of_two_reset": "--power-of-two-reset",
    "consumer": "--for",
    "prefix": "--prefix",
}


class NeedsRefitError(TsslError):
    """An ordinary model was sent to a chip that needs a network trained for it."""


@dataclass(frozen=True)
class Export:
    """Where the export went, and the model as it was deployed."""

    path: Path
    model: Model

    @cached_property
    def changed_predictions(self) -> int | None:
        """How many of the model's calibration samples quantization moved to another class.

        None where there is no single class for a sample: `verify` measures those.
        """
        model = self.model
        is_measurable = model.interface.readout.gives_one_class and model.calibration is not None
        if model.integers is None or not is_measurable:
            return None
        scores = class_scores(model.integers, model.calibration_input(), model.interface.readout)
        return int((scores.argmax(axis=1) != model.predict(model.calibration)).sum())


def export(
    model: Model,
    target: str,
    output: str | Path,
    *,
    weight_bits: int | None = None,
    float_arithmetic: bool = False,
    single_step: bool = False,
    power_of_two_reset: bool = False,
    consumer: str | None = None,
    prefix: str | None = None,
    force: bool = False,
) -> Export:
    """Quantize a model, and write a bundle for a target.

    Args:
        target: ``lava``, ``netx``, ``c``, ``onnx``, ``nir`` or ``truenorth``.
        output: A folder. Or, for the target's one file alone, a .nir, .onnx or .net path.
        weight_bits: From 2 to 8. By default 8, or what the model was trained for.
        float_arithmetic: For ``nir`` and ``onnx``: leave the network unquantized.
        single_step: For ``onnx``: one step at a time, with explicit state.
        power_of_two_reset: For ``lava`` and ``netx``: pad each sample with silence, so that the
            reset interval is one that Loihi 2 takes.
        consumer: For ``nir``: the framework whose importer is to compute the same spikes.
        prefix: For ``c``: what its files and names start with, in place of ``snn``.
        force: Replace an earlier export. Files that were added to a bundle are kept.
    """
    chosen, path = get_target(target), Path(output).expanduser()
    options = ExportOptions(
        float_arithmetic, single_step, power_of_two_reset, consumer=consumer, prefix=prefix
    )
    for option, is_set in asdict(options).items():
        if is_set and option not in chosen.options:
            raise TsslError(f"The target '{target}' has no {_FLAGS[option]}. Leave it out.")
    if consumer:  # an importer takes time constants in steps of its own length
        dt_seconds = get_consumer(consumer).dt_seconds
        model = copy.copy(model)
        model.interface = replace(model.interface, dt_seconds=dt_seconds)
    main = chosen.main_file
    if main and path.suffix.lower() == Path(main.name).suffix:
        replacing.check_file(path, main, model.path, force)
        model = _with_reset(_deployable(model, chosen, weight_bits, float_arithmetic), options)
        with atomic_file(path) as scratch, tempfile.TemporaryDirectory() as folder:
            _write_target(model, chosen, options, Path(folder))
            shutil.copyfile(Path(folder, main.name), scratch)
        return Export(path, model)
    replacing.check_folder(path, model.path, force)
    model = _with_reset(_deployable(model, chosen, weight_bits, float_arithmetic), options)
    with atomic_folder(path.resolve() if path.is_symlink() else path) as scratch:
        _write_target(model, chosen, options, scratch)
        model.save(scratch / MODEL_FILE)
        write_manifest(target, scratch)
        replacing.carry_over(path, scratch)
    return Export(path, model)


def _deployable(model: Model, target: Target, weight_bits: int | None, in_float: bool) -> Model:
    """The model in the arithmetic that the export is to have."""
    if get_arithmetic(target.arithmetic).fixed_point and not in_float:
        arithmetic = model.preferred_arithmetic if target.any_fixed_point else target.arithmetic
        return model.quantize_for(
            arithmetic,
            weight_bits,
            steady_state_bias=target.steady_state_bias,
            coarse_bias=target.coarse_bias,
        )
    if weight_bits is not None:
        raise TsslError("--weight-bits is for an export that quantizes. Leave it out.")
    if in_float:
        model.float_network()  # refuses a model that has none
        if isinstance(model.network, GraphModule) and model.network.scheme:
            logger.warning(
                "The model was trained in a chip's integers. In floats it computes other spikes."
            )
        return model.without_integers()
    design = get_design(target.arithmetic)
    if design and model.arithmetic != target.arithmetic:
        raise NeedsRefitError(design.refusal(model.float_network()))
    return model


def _with_reset(model: Model, options: ExportOptions) -> Model:
    """Set or clear ``power_of_two_reset`` in the scheme, which carries it into the graph."""
    if (integers := model.integers) is None:
        return model
    layout = {key: x for key, x in integers.scheme.layout.items() if key != POWER_OF_TWO_RESET}
    if options.power_of_two_reset:
        layout[POWER_OF_TWO_RESET] = True
    if layout == integers.scheme.layout:
        return model
    scheme = replace(integers.scheme, layout=layout)
    return replace(model, integers=replace(integers, scheme=scheme))


def _write_target(model: Model, target: Target, options: ExportOptions, folder: Path) -> None:
    graph = deployment_graph(model.deployment())
    add_source(graph, asdict(model.source))
    write_graph(graph, folder / GRAPH_FILE)
    target.write(graph, folder, options)
