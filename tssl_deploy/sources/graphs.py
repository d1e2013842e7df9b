"""A model from a NIR file, with what the user or a recording adds about neurons, time and data.

A *dialect* is one way to read the file: a framework's neurons, with a choice for each setting that
the file leaves open.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import nir
import numpy as np

from exporters.interface import Encoder, Interface, Readout
from exporters.nir.deployed import graph_deployment
from exporters.nir.frameworks import FRAMEWORKS, PLAIN, get_framework, likely_framework
from exporters.nir.frameworks.choices import choices_text
from exporters.nir.frameworks.dialect import Dialect, default_dialects
from exporters.nir.metadata import damaged_metadata, graph_interface, graph_record
from exporters.nir.storage import read_graph
from exporters.nir.topology import Topology, find_paths
from hardware_models.arithmetics import get_arithmetic
from hardware_models.errors import NotReproducedError, TsslError
from hardware_models.limits import MAX_STEPS, check_limit
from hardware_models.network import Network
from hardware_models.synapses import Shape
from tssl_deploy.data import DataSource, Split, load_split, read_input
from tssl_deploy.data.own_data import holds_events
from tssl_deploy.model import Model
from tssl_deploy.nn.imported_network import ImportedNetwork
from tssl_deploy.provenance import Provenance
from tssl_deploy.sources.recording import Recording
from tssl_deploy.sources.reproduction import Reproduction, reproduce
from tssl_deploy.sources.settling import open_choices, settle

logger = logging.getLogger(__name__)

_ASSUMED_STEPS = 100
_RANDOM_SAMPLES = 16


@dataclass(frozen=True)
class GraphOptions:
    """What the user says about another framework's file. :func:`load_model` describes each."""

    dt_seconds: float | None
    n_steps: int | None
    bin_seconds: float | None
    data: str | Path | None
    inputs: str | Path | None
    framework: str | None = None
    recording: Recording | None = None
    neuron: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = {"--dt": self.dt_seconds, "--steps": self.n_steps, "--bin-width": self.bin_seconds}
        for flag, value in given.items():
            if value is not None and not 0 < value < math.inf:
                raise TsslError(f"{flag} is {value}. It must be a number above 0.")
        check_limit("--steps", self.n_steps or 0, MAX_STEPS, "Use fewer.")

    def refuse_neurons_for(self, path: Path) -> None:
        """Refuse ``--from`` and ``--neuron`` for a file that says how its neurons are stepped."""
        if self.neuron or get_framework(self.framework or PLAIN.name) is not PLAIN:
            raise TsslError(
                f"{path} states its own neurons. --from and --neuron are for other frameworks' "
                "NIR files, so leave them out."
            )


def graph_model(path: Path, options: GraphOptions) -> Model:
    """The model in a NIR file, whether we wrote it or another framework did."""
    graph = read_graph(path)
    if graph_interface(graph) is not None:
        options.refuse_neurons_for(path)
        return _our_graph(graph, options)
    if options.recording:
        return _recorded_graph(path, find_paths(graph), options)
    return _unchecked_graph(path, find_paths(graph), options)


def _our_graph(graph: nir.NIRGraph, options: GraphOptions) -> Model:
    deployment = graph_deployment(graph)
    network, interface, integers = deployment.network, deployment.interface, None
    if deployment.scheme is not None:
        arithmetic, integers = get_arithmetic(deployment.arithmetic), deployment.quantized
        if arithmetic.fixed_point is None:
            raise TsslError(
                f"This graph describes {arithmetic.title} cores, which no other target runs. "
                "Use the bundle that it came in."
            )
        network = arithmetic.to_float(integers)
    module = ImportedNetwork(network, interface.n_steps)
    source = _stored_source(graph, options)
    return Model(module, interface, source, integers=integers, origin="imported")


def _stored_source(graph: nir.NIRGraph, options: GraphOptions) -> DataSource:
    record = graph_record(graph)
    if "source" not in record:
        return _source(options)
    with damaged_metadata():
        source = DataSource(**record["source"])
    return replace(source, bin_seconds=options.bin_seconds or source.bin_seconds)


def recorded_model(
    network: Network, recording: Recording, producer: str, dt_seconds: float | None
) -> Model:
    """A model of ``network``, calibrated on the recording, if it computes what that shows."""
    model = _model_for_recording(recording, network, DataSource("npz", stabilize=False), dt_seconds)
    model.provenance = Provenance(producer)
    hold_to_recording(model, recording)
    model.calibrate_on(recording.split(network.input_shape))
    return model


def hold_to_recording(model: Model, recording: Recording) -> None:
    """Compare the model with the recording. Store the overlap in it, or refuse if it is low."""
    _keep_outcome(model, recording, reproduce(model, recording), "")


def _keep_outcome(model: Model, recording: Recording, result: Reproduction, advice: str) -> None:
    provenance = model.provenance or Provenance("its own file")
    if not result.holds:
        raise NotReproducedError(
            f"{recording.name} cannot be reproduced. The closest reading is by "
            f"{provenance.reading()}, whose output overlaps by {result.output.overlap:.4f}. "
            f"{result.first_failure().difference()} {advice}".strip()
        )
    model.provenance = provenance.checked(model.network, result.output.overlap, len(recording))


def _recorded_graph(path: Path, topology: Topology, options: GraphOptions) -> Model:
    recording, source = options.recording, _source(options)
    assert recording is not None

    def build(dialect: Dialect) -> Model:
        dt_seconds = options.dt_seconds or dialect.dt_seconds
        model = _model_for_recording(recording, dialect.network(), source, dt_seconds)
        model.provenance = _provenance(dialect)
        return model

    if options.framework:
        frameworks = [get_framework(options.framework)]
    else:
        likely = likely_framework(topology.neurons) or PLAIN
        others = (x for x in FRAMEWORKS.values() if x is not likely and x.knows(options.neuron))
        frameworks = [likely, *others]
    starts = [
        dialect
        for framework in frameworks
        for dialect in default_dialects(topology, framework, options.dt_seconds, options.neuron)
    ]
    dialect, result = settle(starts, recording, build)
    model, lacks = build(dialect), dialect.framework.lacks
    advice = "Check that it was made by this network, from a state of rest and in evaluation mode."
    if lacks:
        advice = f"{dialect.framework.title}'s files lack {lacks}."
    _keep_outcome(model, recording, result, advice)
    logger.info(
        "%s reproduces the recording when read by %s, with steps of %g s.",
        path,
        _provenance(dialect).reading(),
        model.interface.dt_seconds,
    )
    if unsettled := open_choices(dialect, recording, build):
        logger.warning(
            "The recording would be the same with %s, though other input may not be. If the "
            "network has that, pass it with --neuron.",
            " or ".join(map(choices_text, unsettled)),
        )
    model.calibrate_on(recording.split(model.interface.encoder.shape))  # which settles the scale
    if options.inputs is not None:
        model.calibrate_on(model.load_input(options.inputs))
    elif options.data is not None:
        model.calibrate_on(model.load_data("train", options.data))
    return model


def _unchecked_graph(path: Path, topology: Topology, options: GraphOptions) -> Model:
    framework = get_framework(options.framework or PLAIN.name)
    likely = likely_framework(topology.neurons)
    dialect = default_dialects(topology, framework, options.dt_seconds, options.neuron)[0]
    provenance = _provenance(dialect)
    if likely and likely is not framework:
        provenance = replace(provenance, looks_like=likely.title)
        logger.warning(
            "%s looks like a file of %s, which steps its neurons otherwise than %s. "
            "If it is one, pass --from %s.",
            path,
            likely.title,
            framework.title,
            likely.name,
        )
    model = foreign_model(dialect.network(), options, options.dt_seconds or dialect.dt_seconds)
    caveat = f" Such files lack {framework.lacks}." if framework.lacks else ""
    logger.warning(
        "%s is read by %s. The import is unchecked: --recording would prove it.%s",
        path,
        provenance.reading(),
        caveat,
    )
    model.provenance = provenance
    return model


def _provenance(dialect: Dialect) -> Provenance:
    choices = {name: dict(chosen) for name, chosen in dialect.choices.items()}
    return Provenance(dialect.framework.title, choices)


def _model_for_recording(
    recording: Recording, network: Network, source: DataSource, dt_seconds: float | None
) -> Model:
    samples = recording.split(network.input_shape)
    return _model(network, samples, recording.n_steps, source, dt_seconds)


def _model(
    network: Network, samples: Split, n_steps: int, source: DataSource, dt_seconds: float | None
) -> Model:
    dt_seconds = dt_seconds or source.bin_seconds or Interface.dt_seconds
    interface = Interface(
        Encoder(samples.kind, network.input_shape), Readout(), n_steps, dt_seconds
    )
    return Model(ImportedNetwork(network, n_steps), interface, source, origin="imported")


def foreign_model(network: Network, options: GraphOptions, dt_seconds: float | None) -> Model:
    """A model of a network whose file says nothing of time or data."""
    source, shape = _source(options), network.input_shape
    if options.inputs is not None:
        samples = _read_inputs(Path(options.inputs), shape, options.n_steps, source)
    elif options.data is not None:
        samples = load_split(source, "train", options.data, options.n_steps, sample_shape=shape)
    else:
        samples = _random_spikes(shape, options.n_steps or _ASSUMED_STEPS)
    n_steps = samples.samples.shape[1] if samples.kind == "raster" else options.n_steps
    if n_steps is None:
        raise TsslError(
            f"{options.inputs or options.data} holds still samples, and a NIR graph does not say "
            "how long to show each. Add --steps."
        )
    model = _model(network, samples, n_steps, source, dt_seconds)
    model.calibrate_on(samples)
    return model


def _read_inputs(path: Path, shape: Shape, n_steps: int | None, source: DataSource) -> Split:
    """Without ``--steps``, rows of 0 and 1 are read as rasters and not as still samples."""
    if n_steps is None:
        with suppress(TsslError):
            rasters = read_input(path, "raster", shape, None, pixels=False, source=source)
            if np.isin(rasters.subset(slice(1)).read(), (0, 1)).all():
                return rasters
    return read_input(path, None, shape, n_steps, pixels=False, source=source)


def _source(options: GraphOptions) -> DataSource:
    """Recordings become counts of events in each bin, as the frameworks' own loaders make them."""
    bin_seconds = options.bin_seconds or options.dt_seconds
    given = options.inputs or options.data
    if not (isinstance(given, str | Path) and holds_events(Path(given).expanduser())):
        return DataSource("npz", bin_seconds, stabilize=False)
    if bin_seconds is None:
        raise TsslError(
            f"{given} holds event recordings, and a NIR graph does not say how they were binned. "
            "Add --bin-width in seconds."
        )
    return DataSource("events", bin_seconds, binary=False, stabilize=False)


def _random_spikes(shape: Shape, n_steps: int) -> Split:
    logger.warning(
        "Without --data or --input, the graph is taken to receive binary spikes, and scales are "
        "chosen on %d steps of random ones.",
        n_steps,
    )
    return Split.of("raster", random_rasters(shape, n_steps, _RANDOM_SAMPLES), None)


def random_rasters(shape: Shape, n_steps: int, count: int) -> np.ndarray:
    """Stand-ins for samples: seeded binary spikes, at rates from 1 % to 50 %."""
    rng = np.random.default_rng(0)
    rates = np.geomspace(0.01, 0.5, count)
    return np.array([rng.random((n_steps, *shape), np.float32) < rate for rate in rates], np.uint8)
