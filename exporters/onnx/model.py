"""From a NIR graph to an ONNX model that takes samples and gives scores."""

from __future__ import annotations

import json
import math
from pathlib import Path

import nir
import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper

from exporters.deployment import Deployment
from exporters.nir.deployed import graph_deployment
from exporters.onnx import interface as ends
from exporters.onnx.builder import Dimensions, Graph, Value
from exporters.onnx.layers import FloatOperators, IntegerOperators, Operators
from exporters.onnx.stepping import Stepper
from hardware_models.arithmetics import get_formats
from hardware_models.limits import check_limit
from hardware_models.network import INPUT, Group, Network, Projection, Source
from hardware_models.synapses import Shape

OPSET, IR_VERSION = 17, 8
FORMAT_VERSION = 1
METADATA_KEY = "tssl_deploy"
MAX_MODEL_BYTES = 2**31 - 2**24  # a protocol buffer holds 2 GiB
NEXT = "next_"


def layer_output_name(index: int) -> str:
    return f"layer{index}_output"


def is_our_model(path: Path) -> bool:
    try:
        model = onnx.load_model_from_string(path.read_bytes())
    except DecodeError:
        return False
    return any(entry.key == METADATA_KEY for entry in model.metadata_props)


def onnx_model(graph: nir.NIRGraph, *, single_step: bool = False) -> onnx.ModelProto:
    """A model in the graph's arithmetic, for a whole sample or for one step of it."""
    deployment = graph_deployment(graph)
    network, interface = deployment.network, deployment.interface
    operators: Operators = FloatOperators(network)
    if deployment.scheme is not None:
        operators = IntegerOperators(deployment.quantized, get_formats(deployment.arithmetic))
    built = Graph("network")
    if single_step:
        _one_step(built, deployment, operators)
    else:
        _all_steps(built, deployment, operators)
    size = sum(len(constant.raw_data) for constant in built.constants)
    check_limit("The ONNX file's size in bytes", size, MAX_MODEL_BYTES, "Use fewer weights.")
    model = helper.make_model(
        built.proto(),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="tssl-deploy",
    )
    record = {
        "format_version": FORMAT_VERSION,
        "arithmetic": deployment.arithmetic,
        "single_step": single_step,
        "interface": interface.to_dict(),
        "layers": [population.name for population in network.populations],
    }
    helper.set_model_props(model, {METADATA_KEY: json.dumps(record)})
    onnx.checker.check_model(model, full_check=True)
    return model


def _all_steps(graph: Graph, deployment: Deployment, operators: Operators) -> None:
    """Weights outside loops see all steps at once. A ``Scan`` then runs each group's neurons."""
    network, interface = deployment.network, deployment.interface
    encoder, n_steps = interface.encoder, interface.n_steps
    steps: int | str = "steps" if encoder.kind == "raster" else n_steps
    axes = ["batch", steps] if encoder.kind == "raster" else ["batch"]
    doc = ends.SAMPLE_DOCS[encoder.kind]
    samples = graph.input("samples", np.float32, [*axes, *encoder.shape], doc)
    if encoder.kind == "raster":
        signal = samples.apply("Transpose", perm=[1, 0, *range(2, 2 + len(encoder.shape))])
        if encoder.normalizes:
            signal = ends.normalized(encoder, signal)
    elif encoder.kind == "rate":
        step = np.arange(n_steps).reshape(-1, 1, *[1] * len(encoder.shape))
        signal = ends.rate_spikes(samples, graph.value(step, np.int64), n_steps)
    else:
        signal = ends.normalized(encoder, samples).apply("Unsqueeze", np.zeros(1, dtype=np.int64))
    if deployment.scheme is not None:
        signal = ends.chip_input(encoder, signal)
    outputs: dict[Source, Value] = {INPUT: signal}

    def drive_of(projection: Projection) -> Value:
        sent, shape = outputs[projection.source], projection.synapses.output_shape
        drive = operators.drive(projection, sent.apply("Flatten", axis=2))
        drive = drive.with_sizes("Reshape", sent.sizes(0, 2), shape)
        if projection.source is INPUT and encoder.kind == "image":
            drive = drive.with_sizes("Expand", [n_steps], [1] * (1 + len(shape)))
        return _delayed(drive, projection.delay_steps, len(shape))

    for group in network.schedule:
        drives: dict[str, Value] = {}
        for projection in network.projections:
            if projection.target in group.names and projection.source not in group.names:
                name, drive = projection.target, drive_of(projection)
                drives[name] = drives[name] + drive if name in drives else drive
        outputs.update(_scan(graph, network, group, operators, drives))
    _label_layers(graph, network, outputs)
    output, shape = outputs[network.output.name], network.output.shape
    readout, n_scores = interface.readout, math.prod(shape) // interface.readout.votes
    scores_axes: Dimensions = ["batch", steps, n_scores] if readout.by_step else ["batch", n_scores]
    ends.add_answers(readout, ends.scores(readout, output, n_scores), scores_axes)
    graph.output("output", output, [steps, "batch", *shape], "The last layer at each step.")


def _delayed(drive: Value, delay_steps: int, rank: int) -> Value:
    """``(steps, batch, ...)`` moved later, with zeros before it."""
    if not delay_steps:
        return drive
    graph, steps = drive.graph, drive.sizes(0, 1).apply("Squeeze")
    sent_at = graph.value(0, np.int64).apply("Range", steps, np.array(1, np.int64)) - delay_steps
    has_arrived = (sent_at >= 0).cast(drive.dtype).reshape(-1, *[1] * (1 + rank))
    return drive.apply("Gather", sent_at.at_least(0)) * has_arrived


def _scan(
    graph: Graph, network: Network, group: Group, operators: Operators, drives: dict[str, Value]
) -> list[tuple[str, Value]]:
    """Each population's output at all steps, given what reaches it from outside the group."""
    stepper = Stepper(network, group.populations, operators, from_input=False)
    body = graph.body(stepper.stem(group.names[0]))
    ports = stepper.state_ports()
    state = {
        name: body.input(name, dtype, ["batch", *shape]) for name, (dtype, shape) in ports.items()
    }
    arriving = {}
    for name, drive in drives.items():
        port = f"{stepper.stem(name)}_drive"
        arriving[name] = body.input(port, drive.dtype, ["batch", *network[name].shape])
    outputs, state = stepper.step(state, arriving, {})
    for name, (_, shape) in ports.items():
        body.output(NEXT + name, state[name], ["batch", *shape])
    for each in group.populations:
        dimensions: Dimensions = ["batch", *each.shape]
        body.output(f"{stepper.stem(each.name)}_step_output", outputs[each.name], dimensions)
    batch = next(iter(drives.values())).sizes(1, 2)
    zeros = [
        graph.value(0, dtype).with_sizes("Expand", batch, shape) for dtype, shape in ports.values()
    ]
    dtypes = [*(zero.dtype for zero in zeros), *(outputs[name].dtype for name in group.names)]
    results = graph.node(
        "Scan", [*zeros, *drives.values()], dtypes, body=body.proto(), num_scan_inputs=len(drives)
    )
    return list(zip(group.names, results[len(zeros) :], strict=True))


def _one_step(graph: Graph, deployment: Deployment, operators: Operators) -> None:
    """Every input but ``samples`` is state: zero at first, then the output ``next_<name>``."""
    network, interface = deployment.network, deployment.interface
    encoder, readout = interface.encoder, interface.readout
    doc = ends.SAMPLE_DOCS[encoder.kind]
    signal = graph.input("samples", np.float32, ["batch", *encoder.shape], doc)
    following: list[tuple[str, Value, Shape]] = []
    if encoder.kind == "rate":
        step = graph.input("step", np.int64, ["batch"])
        following.append(("step", step + 1, ()))
        step = step.reshape(0, *[1] * len(encoder.shape))
        signal = ends.rate_spikes(signal, step, interface.n_steps)
    elif encoder.normalizes:
        signal = ends.normalized(encoder, signal)
    if deployment.scheme is not None:
        signal = ends.chip_input(encoder, signal)
    order = network.step_order
    stepper = Stepper(network, order, operators, from_input=True)
    ports = stepper.state_ports()
    state = {
        name: graph.input(name, dtype, ["batch", *shape]) for name, (dtype, shape) in ports.items()
    }
    outputs, state = stepper.step(state, {}, {INPUT: signal})
    following += [(name, state[name], shape) for name, (_, shape) in ports.items()]
    _label_layers(graph, network, outputs)
    signal, shape = outputs[network.output.name], network.output.shape
    n_scores = math.prod(shape) // readout.votes
    scores, readout_state = ends.scores_so_far(readout, signal, n_scores)
    following += readout_state
    ends.add_answers(readout, scores, ["batch", n_scores])
    graph.output("output", signal, ["batch", *shape], "The last layer at this step.")
    for name, value, sizes in following:
        graph.output(NEXT + name, value, ["batch", *sizes])


def _label_layers(graph: Graph, network: Network, outputs: dict[Source, Value]) -> None:
    for index, population in enumerate(network.populations):
        graph.label(layer_output_name(index), outputs[population.name])
