"""From PyTorch through NIR to cores: the same spikes, and files that are really what runs."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import nir
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exporters.nir.deployed import deployment_graph, graph_deployment
from exporters.nir.storage import read_graph, write_graph
from exporters.ranc.files import CONFIG_FILE, CORES_FILE, LAYOUT_FILE, read_cores
from exporters.ranc.target import TARGET
from exporters.target import ExportOptions
from exporters.targets import get_target
from hardware_models.errors import TsslError
from hardware_models.synapses import Synapses
from hardware_models.truenorth.compiler import compile_program
from hardware_models.truenorth.profile import TRUENORTH, Profile
from hardware_models.truenorth.program import Program, integrate_and_fire
from tests.support.helpers import FIXTURES
from tests.support.networks import chain_of
from tests.support.truenorth_networks import SMALL, images, random_model
from tssl_deploy.config.schema import ConvSpec, LinearSpec

FROZEN = FIXTURES / "truenorth_v1"


def export(model, folder):
    write_graph(deployment_graph(model.deployment()), folder / "network.nir")
    TARGET.write(read_graph(folder / "network.nir"), folder, ExportOptions())
    return folder


def run(folder, model, samples):
    (trace,) = TARGET.engines["native"].run(folder, [samples], all_layers=True)
    return trace.layers


def assert_same_spikes(expected, found):
    assert list(found) == list(expected)
    for name, spikes in expected.items():
        assert 0 < spikes.mean() < 1, name
        np.testing.assert_array_equal(found[name], spikes, name)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    model = random_model("4C2S2-12", (1, 6, 8), SMALL)
    return model, export(model, tmp_path_factory.mktemp("cores"))


@pytest.fixture
def folder(exported, tmp_path):
    return Path(shutil.copytree(exported[1], tmp_path / "copy"))


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize(
    ("notation", "shape", "profile"),
    [
        ("200-70", (1, 15, 17), TRUENORTH),
        ("20-20-20-20-20", (40,), SMALL),
        ("6C3P1-P2-5C2S2P1-20", (2, 9, 11), SMALL),
        ("P2-4C4-P2", (2, 14, 17), SMALL),
        ("300", (600,), Profile(axons=1024, neurons=64, weight_bits=2, axon_types=2)),
    ],
)
def test_cores_fire_as_pytorch_does(notation, shape, profile, reset, tmp_path):
    """Non-square images into dense layers: https://github.com/lava-nc/lava-dl/issues/260."""
    model = random_model(notation, shape, profile, reset=reset)
    samples = images(shape, seed=1).read()
    assert_same_spikes(model.spikes(samples), run(export(model, tmp_path), model, samples))


def compile_layers(layers, n_steps, profile):
    groups = {name: 1 for name, _, _ in layers}
    return compile_program(Program(chain_of(*layers), groups, profile, n_steps))


def plain_spikes(layers, spikes):
    found = {}
    for name, synapses, neurons in layers:
        potential, steps = 0, []
        for step in spikes:
            potential = potential + step @ synapses.weight.T + neurons.bias
            steps.append(potential > neurons.threshold)
            potential -= steps[-1] * (potential if neurons.reset_by is None else neurons.threshold)
        found[name] = spikes = np.array(steps, int)
    return found


@given(st.integers(0, 2**32), st.integers(1, 9), st.sampled_from([1, 3, 255]))
def test_leak_gathered_before_the_first_input_does_no_harm(seed, steps, largest):
    rng, layers = np.random.default_rng(seed), []
    for depth in range(6):
        signs = rng.integers(-1, 2, (12, 12)) * (rng.random(12) < 0.8)  # some sources go unheard
        up, down = rng.integers(1, largest + 1, (2, 12, 1))
        leak, threshold = rng.integers(-largest, largest + 1, 12), rng.integers(0, largest + 1, 12)
        synapses = Synapses(signs * np.where(signs > 0, up, down), (12,))
        neurons = integrate_and_fire(threshold, leak, subtract=rng.random() < 0.5)
        layers.append((f"layer{depth}", synapses, neurons))
    inputs = rng.integers(0, 2, (steps, 20, 12))
    found = compile_layers(layers, steps, SMALL).run(inputs, steps, all_layers=True)
    assert_same_spikes(plain_spikes(layers, inputs), found)


def test_rectangular_kernels_survive_nir(tmp_path):
    conv = ConvSpec(out_channels=4, kernel_size=(2, 3), stride=(1, 2), padding=(1, 0))
    model = random_model({"a/b": conv, "output": LinearSpec(n_outputs=3)}, (2, 5, 7), SMALL)
    samples = images((2, 5, 7)).read()
    assert_same_spikes(model.spikes(samples), run(export(model, tmp_path), model, samples))


def test_order_and_batch_size_change_nothing(exported):
    model, folder = exported
    samples = images((1, 6, 8), 300).read()
    together = run(folder, model, samples)["output"]
    assert together.any()
    np.testing.assert_array_equal(
        run(folder, model, samples[:-6:-1])["output"], together[:, :-6:-1]
    )


def test_a_flipped_crossbar_bit_changes_the_spikes(exported, folder):
    def flip(content):
        content["cores"][-1]["connections"][0][0] ^= 1

    model, samples = exported[0], images((1, 6, 8), 64).read()
    edit(folder / CORES_FILE, flip)
    assert (run(folder, model, samples)["output"] != model.spikes(samples)["output"]).any()


def test_a_wrong_route_changes_the_output(exported, folder):
    def misroute(content):
        for neuron in content["cores"][-1]["neurons"]:
            neuron["destination_axon"] = 0

    model, samples = exported[0], images((1, 6, 8)).read()
    edit(folder / CORES_FILE, misroute)
    assert (run(folder, model, samples)["output"] != model.spikes(samples)["output"]).any()


def test_ranc_packets_are_the_first_training_sample(exported):
    model, folder = exported
    cores, content = read_cores(folder).cores, json.loads((folder / CORES_FILE).read_text())
    line_at = {(*cores.positions[core].tolist(), axon): line for line, core, axon in cores.inputs}
    sample = model.encode(model.calibration[:1]).flatten(1).numpy()
    for packets, step in zip(content["packets"], sample, strict=True):
        sent = {(*packet["destination_core"], packet["destination_axon"]) for packet in packets}
        assert sent
        assert sent == {axon for axon, line in line_at.items() if step[line]}


def test_the_graph_names_its_reset_and_no_other_target_takes_it(exported):
    """https://github.com/neuromorphs/NIR/issues/138"""
    graph = nir.read(exported[1] / "network.nir")
    resets = {node.metadata["reset"] for node in graph.nodes.values() if isinstance(node, nir.IF)}
    assert resets == {"subtract"}
    with pytest.raises(TsslError, match="not in Loihi"):
        get_target("lava").write(graph, exported[1], ExportOptions())


def test_version_1_files_still_run_and_compile(tmp_path):
    TARGET.write(read_graph(FROZEN / "network.nir"), tmp_path, ExportOptions())
    with np.load(FROZEN / "spikes.npz") as frozen:
        for folder in (FROZEN, tmp_path):
            found = read_cores(folder).run(
                frozen["inputs"], len(frozen["output"]), all_layers=False
            )
            assert_same_spikes({"output": frozen["output"]}, found)


def first_neuron(**fields):
    return lambda content: content["cores"][0]["neurons"][0].update(fields)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (LAYOUT_FILE, lambda c: c.update(format_version=2), "version 2.*Upgrade"),
        (LAYOUT_FILE, lambda c: c.pop("layers"), "layout.json is cut short or damaged"),
        (LAYOUT_FILE, lambda c: c["layers"][0]["neurons"].pop(), "Layer 'conv_1' names neurons"),
        (LAYOUT_FILE, lambda c: c["inputs"].append([0, 999, 0]), "core of input"),
        (LAYOUT_FILE, lambda c: c["profile"].update(axons=10**9), "axons is 1000000000"),
        (CORES_FILE, first_neuron(leak=300), "ranc_input.json: The leak of neuron 0 is 300"),
        (CORES_FILE, first_neuron(leak=0.5), "not an integer"),
        (CORES_FILE, first_neuron(weights=[2**32]), "A weight of neuron 0"),
        (CORES_FILE, first_neuron(reset_mode=2), "reset_mode"),
        (CORES_FILE, first_neuron(destination_core_offset=[-1, 0]), "no core"),
        (CORES_FILE, lambda c: c["cores"][0]["connections"].pop(), "crossbar"),
        (CONFIG_FILE, lambda c: c.update(neuron_reset_type=1), "neuron_reset_type is 1"),
    ],
)
def test_damaged_files_are_refused(folder, name, change, message):
    edit(folder / name, change)
    with pytest.raises(TsslError, match=message):
        read_cores(folder)


@pytest.mark.parametrize("name", [LAYOUT_FILE, CORES_FILE, CONFIG_FILE])
def test_truncated_and_missing_files_are_refused(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:50])
    with pytest.raises(TsslError, match=f"{name} is cut short"):
        read_cores(folder)
    (folder / name).unlink()
    with pytest.raises(TsslError, match=f"Cannot read .*{name}"):
        read_cores(folder)


def test_a_graph_with_fractional_weights_is_refused(exported):
    graph = read_graph(exported[1] / "network.nir")
    graph.nodes["conv_1_weights"].weight *= 0.3
    with pytest.raises(TsslError, match=r"conv_1.*not the chip's integers"):
        graph_deployment(graph)


@pytest.mark.parametrize(
    ("weight", "steps", "profile", "message"),
    [
        ([[1, 2]], 1, SMALL, "Layer 'x': neuron 0 has several weights of one sign"),
        (np.ones((1, 33)), 1, SMALL, "Layer 'x'.* needs 33 axons, and a core has 32"),
        ([[-255]], 2000, SMALL, "Layer 'x': in 2,000 steps .* 262,143"),
        (np.ones((65, 1)), 1, replace(SMALL, mesh_width=1, mesh_height=2), "Layer 'x'.* 2 cores"),
    ],
)
def test_layers_that_do_not_fit_are_refused(weight, steps, profile, message):
    weight = np.array(weight, np.int32)
    layer = ("x", Synapses(weight, weight.shape[1:]), integrate_and_fire(0, 0, subtract=False))
    with pytest.raises(TsslError, match=message):
        compile_layers([layer], steps, profile)
