"""Lowering other people's graphs."""

import io

import h5py
import nir
import numpy as np
import pytest
import torch

from exporters.nir.lowering import lower
from exporters.nir.storage import read_graph
from hardware_models.errors import TsslError
from tests.exporters.nir.graphs import GRAPHS, IMAGE, SHARED_KERNELS, SUM, run
from tests.support.helpers import tssl
from tests.support.nir_nodes import (
    DT,
    between,
    chain,
    conv,
    delay,
    flatten,
    interpret,
    lif,
    linear,
    neuron,
    pool,
    random_spikes,
    two_layers,
    weights,
    with_feedback,
    with_path,
    write_as_theirs,
)
from tssl_deploy.nn.executor import Executor
from tssl_deploy.nn.imported_network import ImportedNetwork


def through_a_file(graph, folder):
    write_as_theirs(graph, folder / "theirs.nir")
    return read_graph(folder / "theirs.nir")


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("case", GRAPHS)
def test_the_lowered_network_computes_what_the_graph_says(case):
    graph = GRAPHS[case]
    inputs = random_spikes(graph.nodes["input"].input_type["input"])
    expected, network = interpret(graph, inputs), lower(graph, DT)
    assert expected.std() > 0.1
    np.testing.assert_allclose(run(network, inputs), expected, atol=1e-5)
    assert network.projections[0].synapses.is_conv == (case in SHARED_KERNELS)


@pytest.mark.parametrize("case", ["conv1d", "groups", "same, even kernel", "nested twice"])
def test_files_that_fail_nirs_type_checks_are_read(case, tmp_path):
    graph = GRAPHS[case]
    inputs = random_spikes(graph.nodes["input"].input_type["input"])
    stored = lower(through_a_file(graph, tmp_path), DT)
    np.testing.assert_array_equal(run(stored, inputs), run(lower(graph, DT), inputs))


@pytest.mark.parametrize(
    ("graph", "shape"),
    [
        (chain((1, 8), nir.Linear(weights(6, 8)[None]), lif(1, 6)), (8,)),
        (chain((1, *IMAGE), conv(3, 2, 3, 3), lif(1, 3, 7, 9)), IMAGE),
        (chain((1, 1, 4, 4), flatten(start_dim=1), linear(6, 16), lif(6)), (1, 4, 4)),
        (chain((1, 2, 20), conv(4, 2, 3), lif(1, 4, 18)), (2, 1, 20)),
    ],
)
def test_a_batch_axis_of_one_is_dropped(graph, shape):
    assert lower(graph, DT).input_shape == shape


def test_one_value_stands_for_the_whole_layer(tmp_path):
    """https://github.com/jeshraghian/snntorch/issues/410"""
    one = np.float32(1)
    graph = chain((8,), linear(6, 8), nir.LIF(4 * DT * one, 3 * one, 0 * one, 0.93 * one))
    graph.nodes["n1"].v_reset = 0 * one
    inputs = random_spikes((8,))
    expected = interpret(chain((8,), linear(6, 8), lif(6)), inputs)
    np.testing.assert_array_equal(run(lower(through_a_file(graph, tmp_path), DT), inputs), expected)


def test_integrate_and_fire_has_no_leak_and_needs_no_dt():
    """https://github.com/jeshraghian/snntorch/pull/452"""
    network = lower(chain((1,), neuron("IF", 1, r=0.25, v_threshold=1.0)), None)
    inputs = np.zeros((500, 1, 1), dtype=np.float32)
    inputs[::50] = 1  # four pulses reach the threshold, and only the fifth passes it
    assert np.flatnonzero(run(network, inputs)).tolist() == [200, 450]


@pytest.mark.parametrize(
    ("r", "gain"), [(1000.0, 1), (np.float32(1) / np.float32(1e-3), 1), (999.0, 999), (100.0, 100)]
)
def test_an_r_of_1_over_dt_is_recognized_despite_rounding(r, gain, caplog):
    network = lower(chain((1,), neuron("IF", 1, r=r)), None)
    assert network.projections[0].synapses.weight.item() == gain
    assert ("taken for 1 / dt" in caplog.text) == (gain == 1)


def test_snntorchs_way_of_writing_no_leak():
    network = lower(chain((3,), lif(3, tau=np.inf, r=np.inf)), 1e-4)
    assert network.output.neurons.voltage_keep == 1
    np.testing.assert_array_equal(network.projections[0].synapses.weight, np.eye(3))


@pytest.mark.parametrize("dt", [None, 0.0, -1.0, np.nan, 1.0])
def test_time_constants_need_a_fitting_dt(dt):
    """https://github.com/norse/norse/issues/411"""
    with pytest.raises(TsslError, match="--dt"):
        lower(GRAPHS["LIF"], dt)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (chain((6,), delay(-1, 6), lif(6)), r"'n0' \(Delay\)"),
        (with_path("n2", "n2"), r"'(n2|extra)'.*loop"),
        (two_layers(more_nodes={"island": lif(6)}), "'island'.*not on the way"),
        (two_layers(more_nodes={"second": nir.Input(np.array([6]))}), "2 Input nodes.*second"),
        (two_layers(more_edges=[("n1", "ghost")]), "'ghost', which does not exist"),
        (chain((6,), nir.Linear(np.full((6, 6), np.nan)), lif(6)), "'n0'.*NaN"),
        (chain((6,), nir.Linear(np.full((6, 6), 1e300)), lif(6)), "'n1'.*overflow"),
        (chain((6,), linear(6, 7), lif(6)), r"'n0'.*\(6, 7\) do not fit"),
        (chain((6,), linear(5, 6), lif(6)), r"'n1'.*has shape \(6,\)"),
        (chain((3, 4, 4), pool(SUM, 1), lif(3)), r"'n1'.*has shape \(3,\)"),
        (chain((6,), linear(6, 4), lif(4)), "'n0'.*look transposed"),
        (chain((100, 6), linear(4, 6), lif(4)), "'n0'.*look like time or a batch"),
        (chain((6,), lif(6, tau=-DT)), "'n0'.*tau is -0.001, and a time constant must be above 0"),
        (with_feedback((6,), linear(6, 6), lif(6), linear(5, 6)), "'n1'"),
        (chain((6,), conv(3, 2, 3, 3), lif(6)), "'n0'.*needs channels"),
        (chain((2, 2, 2), conv(3, 2, 3, 3), lif(1)), "'n0'.*do not fit"),
        (chain(IMAGE, conv(3, 2, 3, 3, stride=0), lif(1)), "'n0'.*stride"),
        (chain(IMAGE, conv(3, 2, 3, 3, stride=2, padding="same"), lif(1)), "'n0'.*'same'"),
        (chain(IMAGE, conv(3, 2, 3, 3, padding=10**6), lif(1)), "'n0'.*above the limit"),
        (chain(IMAGE, conv(3, 2, 3, 3, dilation=10**6), lif(1)), "'n0'.*above the limit"),
        (chain((10**6, 10**6), lif(1)), "'input'.*above the limit"),
        (chain((10**5,), lif(1)), "'n0'.*above the limit"),
        (chain((6,)), "'input'.*no neurons"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(graph, message):
    with pytest.raises(TsslError, match=message):
        lower(graph, DT)


def test_an_edge_listed_twice_counts_once(caplog):
    network = lower(two_layers(more_edges=[("n0", "n1")]), DT)
    np.testing.assert_allclose(
        network.projections[0].synapses.weight, 0.75 * weights(6, 6), rtol=1e-6
    )
    assert "listed twice" in caplog.text


def test_norses_neuron_follows_norses_own_trace(test_data):
    """A file of NIR 0.1.1, without v_reset. https://github.com/neuromorphs/NIR/issues/142"""
    pulses, voltage, spikes = np.loadtxt(test_data / "reference/nir/lif_norse.csv", delimiter=",").T
    network = lower(read_graph(test_data / "reference/nir/lif_norse.nir"), 1e-4)
    steps = []
    inputs = torch.tensor(pulses).float().view(-1, 1, 1)
    Executor.of(network).run(inputs, 1000, observer=lambda _, drive, step: steps.append(step))
    np.testing.assert_array_equal([step.spikes.item() for step in steps], spikes)
    np.testing.assert_allclose([step.state.voltage.item() for step in steps], voltage, atol=1e-6)


def test_the_nested_braille_graph_is_repaired_and_equals_the_flat_one(test_data, caplog):
    """https://github.com/jeshraghian/snntorch/pull/435"""
    flat, nested = (
        lower(read_graph(test_data / f"reference/nir/braille_noDelay_bias_zero{form}.nir"), 1e-4)
        for form in ("", "_subgraph")
    )
    assert "Using 'lif1.lif1'" in caplog.text
    keeps = [(x.neurons.current_keep, x.neurons.voltage_keep) for x in flat.populations]
    np.testing.assert_allclose(keeps, [(0.55, 0.9), (0.5, 0.55)], rtol=1e-6)
    inputs = random_spikes((12,), n_steps=50)
    assert run(flat, inputs).any()
    np.testing.assert_array_equal(run(nested, inputs), run(flat, inputs))


@pytest.mark.parametrize(
    "case", ["nested twice", "gains by channel", "CubaLI", "loop", "taus by neuron"]
)
def test_an_imported_network_is_rebuilt_from_plain_data(case):
    original = ImportedNetwork(lower(GRAPHS[case], DT), 9)
    file = io.BytesIO()
    torch.save((original.architecture(), original.state_dict()), file)
    architecture, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    rebuilt = ImportedNetwork.from_architecture(architecture)
    rebuilt.load_state_dict(state)
    still = torch.tensor(random_spikes(original.describe().input_shape, n_steps=1))
    assert rebuilt(still).any()
    assert torch.equal(rebuilt(still), original(still.expand(9, *still.shape[1:])))


@pytest.mark.parametrize(
    ("graph", "warning"),
    [
        (with_path("n3", "n1"), "no Delay"),
        (chain((6,), delay(1.4, 6), lif(6)), "round"),
    ],
)
def test_a_guess_about_time_is_said(graph, warning, caplog):
    assert max(each.delay_steps for each in lower(graph, DT).projections) == 1
    assert warning in caplog.text


def test_an_input_whose_first_axis_may_be_time_is_said(caplog):
    assert lower(chain((100, 1), lif(1)), DT).output.size == 100
    assert "taken for 100 values at each step" in caplog.text


def test_parameters_broadcast_from_the_last_axis():
    thresholds, inputs = between(0.5, 1.5, (7, 9)), random_spikes(IMAGE)
    by_pixel, in_full = (
        chain(IMAGE, conv(3, 2, 3, 3), lif(*shape, v_threshold=thresholds))
        for shape in ((7, 9), (3, 7, 9))
    )
    expected = interpret(in_full, inputs)
    assert expected.any()
    np.testing.assert_array_equal(run(lower(by_pixel, DT), inputs), expected)


@pytest.mark.parametrize("lost", ["node/type", "node/edges", "node/nodes/n0/type"])
def test_a_half_written_file_is_called_that(lost, tmp_path):
    write_as_theirs(two_layers(), tmp_path / "theirs.nir")
    with h5py.File(tmp_path / "theirs.nir", "r+") as file:
        del file[lost]
    with pytest.raises(TsslError, match="the export stopped half way"):
        read_graph(tmp_path / "theirs.nir")


def test_a_silent_import_is_not_told_to_change_a_config(tmp_path):
    write_as_theirs(chain((6,), lif(6, v_threshold=99.0)), tmp_path / "theirs.nir")
    np.save(tmp_path / "x.npy", np.ones((2, 5, 6), np.uint8))
    said = tssl("eval", tmp_path / "theirs.nir", "--dt", DT, "--input", tmp_path / "x.npy").stderr
    assert "is silent" in said and "weight_scale" not in said
