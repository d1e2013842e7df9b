"""Our own graphs: what they hold, and that everything comes back."""

import copy
import json
from dataclasses import replace

import nir
import numpy as np
import pytest

from exporters.deployment import Deployment
from exporters.interface import Encoder, Interface, Readout
from exporters.nir.deployed import deployment_graph, graph_deployment, graph_differences
from exporters.nir.lowering import lower
from exporters.nir.metadata import graph_arithmetic, graph_interface
from exporters.nir.storage import read_graph, write_graph
from hardware_models.differences import network_differences
from hardware_models.errors import TsslError
from tests.exporters.nir.graphs import GRAPHS, run
from tests.support.helpers import FIXTURES
from tests.support.networks import chain_of, dense, deployment_of, neurons, simulate, with_neurons
from tests.support.nir_nodes import DT, interpret, random_spikes
from tests.support.random_graphs import random_case


def float_graph(network):
    interface = Interface(Encoder("raster", network.input_shape), Readout(), 20, DT)
    return deployment_graph(Deployment(network, interface))


def small_deployment(features=(), **changes):
    return deployment_of(with_neurons(random_case(0, features).network, **changes), 5)


def stored(graph, folder):
    write_graph(graph, folder / "ours.nir")
    return read_graph(folder / "ours.nir")


def assert_comes_back(deployment, folder):
    graph = stored(deployment_graph(deployment), folder)
    found = graph_deployment(graph)
    assert (found.scheme, found.interface) == (deployment.scheme, deployment.interface)
    assert network_differences(deployment.network, found.network) == []
    assert graph_differences(deployment, graph) == []


def with_scales(deployment, scales, input_scale=None):
    scheme = deployment.scheme
    if scheme.input_scale is None:
        input_scale = None
    scales = dict(zip(scheme.scales, map(float, scales), strict=False))
    encoder = replace(deployment.interface.encoder, scale=input_scale)
    interface = replace(deployment.interface, encoder=encoder)
    scheme = replace(scheme, scales=scales, input_scale=input_scale)
    return Deployment(deployment.network, interface, scheme)


@pytest.mark.parametrize("seed", range(25))
def test_the_integers_come_back_exactly(seed, tmp_path, caplog):
    """https://github.com/neuromorphs/NIRTorch/issues/16"""
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-3, 6, 20)
    deployment = with_scales(random_case(seed).deployment, scales, rng.uniform(0.1, 999))
    interface = replace(deployment.interface, dt_seconds=rng.uniform(1e-6, 1))
    assert_comes_back(replace(deployment, interface=interface), tmp_path)
    assert not caplog.text


@pytest.mark.parametrize("keeps", [(0, 1), (0, 4096), (1, 4095), (4095, 4096)])
@pytest.mark.parametrize("features", [[], ["bias"], ["current_bias"], ["bias", "current_bias"]])
def test_the_extreme_decays_come_back(keeps, features, tmp_path, caplog):
    changes = {"current_keep": keeps[0], "voltage_keep": keeps[1]}
    assert_comes_back(small_deployment(["conv", *features], **changes), tmp_path)
    assert not caplog.text


@pytest.mark.parametrize("exponent", range(8))
def test_the_largest_bias_of_each_exponent_comes_back(exponent, tmp_path):
    deployment = small_deployment(bias=4095 << exponent, current_bias=-4095 << exponent)
    assert_comes_back(with_scales(deployment, [0.7, 141.0]), tmp_path)


@pytest.mark.parametrize("case", sorted(GRAPHS))
def test_a_float_graph_passes_nirs_checks_and_computes_the_same(case, tmp_path):
    """https://github.com/neuromorphs/NIR/issues/176"""
    network = lower(GRAPHS[case], DT)
    nir.write(tmp_path / "ours.nir", float_graph(network))
    again = lower(nir.read(tmp_path / "ours.nir", type_check=True))
    inputs = random_spikes(network.input_shape)
    np.testing.assert_allclose(run(again, inputs), run(network, inputs), atol=1e-6)
    assert [x.shape for x in again.populations] == [x.shape for x in network.populations]


@pytest.mark.parametrize("case", ["skip", "branch", "delay", "loop", "taus by neuron", "reset"])
def test_what_nir_can_state_needs_none_of_our_metadata(case):
    network = lower(GRAPHS[case], DT)
    inputs = random_spikes(network.input_shape)
    np.testing.assert_array_equal(interpret(float_graph(network), inputs), run(network, inputs))


def test_a_rectangular_kernel_means_the_same_to_a_reader_that_knows_nothing_of_us():
    network = lower(GRAPHS["rectangular conv"], DT)
    graph = float_graph(network)
    inputs = random_spikes(network.input_shape)
    np.testing.assert_array_equal(interpret(graph, inputs), run(network, inputs))


@pytest.mark.parametrize(
    ("current_keep", "voltage_keep", "spiking", "kind"),
    [
        (2048, 3072, True, nir.CubaLIF),
        (0, 3072, True, nir.LIF),
        (0, 4096, True, nir.IF),
        (2048, 3072, False, nir.CubaLI),
        (0, 3072, False, nir.LI),
        (0, 4096, False, nir.I),
    ],
)
def test_each_layer_is_the_simplest_node(current_keep, voltage_keep, spiking, kind):
    changes = {"current_keep": current_keep, "voltage_keep": voltage_keep, "spiking": spiking}
    assert type(deployment_graph(small_deployment(**changes)).nodes["layer1"]) is kind


def test_a_graph_states_its_step_and_is_in_float_units():
    """https://github.com/norse/norse/issues/411"""
    deployment = small_deployment(current_keep=2048, voltage_keep=3072)
    graph, layer = deployment_graph(deployment), deployment.network.projections[0]
    node = graph.nodes["layer0"]
    assert graph.metadata["dt"] == 1e-3
    assert graph_arithmetic(graph) == "loihi"
    parameters = [node.tau_syn, node.w_in, node.tau_mem, node.r, node.v_threshold, node.v_reset]
    assert [set(values) for values in parameters] == [{2e-3}, {2}, {4e-3}, {4}, {1}, {0}]
    weights = graph.nodes["layer0_weights"].weight
    np.testing.assert_allclose(
        weights, layer.synapses.weight / deployment.scheme.scales["layer0"], rtol=1e-6
    )


@pytest.mark.parametrize(
    "names",
    [("output", "input"), ("a/b", "a.b"), ("<script>", "é \n"), ("x_weights", "x"), ("", ".")],
)
def test_layers_may_have_any_name(names, tmp_path):
    network = chain_of(*((name, dense([[2]]), neurons()) for name in names))
    found = graph_deployment(stored(deployment_graph(deployment_of(network, 5)), tmp_path))
    assert tuple(layer.name for layer in found.network.populations) == names


def test_reset_by_subtraction_travels_in_the_nodes_metadata():
    """https://github.com/neuromorphs/NIR/issues/138"""
    network = with_neurons(lower(GRAPHS["LIF"], DT), reset_by=0.5)
    assert float_graph(network).nodes["n1"].metadata["reset"] == "subtract"
    assert lower(float_graph(network)).output.neurons.reset_by == 0.5


def test_edited_weights_run_with_a_warning_and_are_named(caplog):
    deployment = small_deployment()
    graph = deployment_graph(deployment)
    edited = copy.deepcopy(graph)
    assert graph_differences(deployment, edited) == []
    edited.nodes["layer1_weights"].weight[2, 1:3] = (1e9, 8.6 / deployment.scheme.scales["layer1"])
    weight = graph_deployment(edited).network.projections[1].synapses.weight
    assert weight[2, 1:3].tolist() == [254, 8]
    assert "changed after export" in caplog.text
    (difference,) = graph_differences(deployment, edited)
    assert "'layer1'" in difference and "[2, 1] is 1e+09, not " in difference
    assert difference.endswith("(2 values differ).")
    edited.nodes["layer1_weights"].weight[0, 0] = np.nan
    with pytest.raises(TsslError, match=r"'layer1_weights'.*NaN"):
        graph_deployment(edited)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (["delay"], "delay"),
        (["skip"], "projection"),
        (["subtract"], "reset_by"),
        (["floor"], "floor"),
    ],
)
def test_differences_in_structure_and_neurons_are_named(features, message):
    expected = small_deployment(features)
    chain = [replace(each, delay_steps=0) for each in expected.network.projections[:2]]
    network = replace(expected.network, projections=tuple(chain))
    edited = replace(expected, network=with_neurons(network, reset_by=None, floor=None))
    differences = graph_differences(expected, deployment_graph(edited))
    assert any(message in sentence for sentence in differences)


def test_a_changed_interface_is_named():
    deployment = small_deployment()
    edited = replace(deployment, interface=replace(deployment.interface, readout=Readout(tau_s=2)))
    differences = graph_differences(deployment, deployment_graph(edited))
    assert differences == ["The readout's tau_s is 2, not 1.0."]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "format version 3.*Upgrade"),
        ({"format_version": "one"}, "damaged"),
        ({"arithmetic": "abacus"}, "no arithmetic 'abacus'"),
        ({"scales": [1.0]}, "1 scales for 2 layers"),
        ({"scales": [1.0, 0.0]}, "damaged"),
        ({"weight_bits": [8, 99]}, "damaged"),
        ({"interface": {}}, "damaged"),
        ({"names": {"layer0": "a", "layer1": "a"}}, "two layers one name"),
    ],
)
def test_wrong_metadata_is_refused(changes, message):
    graph = deployment_graph(small_deployment())
    graph.metadata["tssl_deploy"] = json.dumps(json.loads(graph.metadata["tssl_deploy"]) | changes)
    with pytest.raises(TsslError, match=message):
        graph_deployment(graph)


def test_other_graphs_are_told_apart():
    theirs = copy.deepcopy(GRAPHS["IF"])
    assert (graph_arithmetic(theirs), graph_interface(theirs)) == ("float", None)


@pytest.mark.parametrize("version", [1, 2])
def test_every_released_format_still_runs(version):
    frozen = np.load(FIXTURES / f"graph_v{version}.npz")
    network = graph_deployment(read_graph(FIXTURES / f"graph_v{version}.nir")).network
    (output,) = simulate(network, frozen["inputs"], 7, all_layers=False).values()
    assert output.any()
    np.testing.assert_array_equal(output, frozen["output"])
