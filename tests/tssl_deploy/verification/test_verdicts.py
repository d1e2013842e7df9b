"""AGREE is said only of a result that is right, and that shows something."""

import shutil

import nir
import numpy as np
import pytest
import torch

import tssl_deploy as td
from tests.support.helpers import ROOT, tssl
from tests.support.models import IMAGES, image_model, imported, saved
from tests.support.nir_nodes import chain, lif, linear, neuron
from tssl_deploy.verification.reference import Reference


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(IMAGES, "images.npy")
    return tmp_path


def verify(*words, expect):
    return tssl("verify", "bundle", "--input", "images.npy", *words, expect=expect)


def test_a_file_with_the_same_weights_and_another_normalization_computes_other_spikes():
    td.export(image_model(), "onnx", "bundle")
    halved = IMAGES / np.float32(255) / 2  # the same once normalized, and so the same integers
    other = td.from_network(image_model().network, halved, mean=0.15, std=0.15)
    td.export(other, "onnx", "other.onnx")
    assert verify("--json", expect=0).json["spikes"] > 0
    shutil.copyfile("other.onnx", "bundle/network.onnx")
    assert verify("--json", expect=1).json["mismatched_spikes"] > 0


def test_a_file_that_scores_the_right_spikes_wrongly_differs():
    onnx = pytest.importorskip("onnx")
    td.export(image_model(), "onnx", "bundle")
    model = onnx.load("bundle/network.onnx")
    next(node for node in model.graph.node if node.op_type == "ArgMax").op_type = "ArgMin"
    onnx.save(model, "bundle/network.onnx")
    result = verify("--json", expect=1).json
    assert result["mismatched_spikes"] == 0 < result["mismatched_answers"]
    assert result["links"]["engine"] == "differ"


@pytest.mark.parametrize("change", ["weights", "in place", "saved"])
def test_integers_never_outlive_their_weights(change):
    model, other = image_model().quantize(), image_model(seed=1)
    if change == "in place":
        for ours, theirs in zip(
            model.network.parameters(), other.network.parameters(), strict=True
        ):
            ours.data.copy_(theirs)
    else:
        model.network.load_state_dict(other.network.state_dict())
    if change == "saved":
        model.save("changed.pt")
        model = td.load_model("changed.pt")
    bundle = td.open_bundle(td.export(model, "nir", "bundle").path)
    expected = other.quantize().chip_spikes(IMAGES)["output"]
    assert expected.any()
    np.testing.assert_array_equal(bundle.model.chip_spikes(IMAGES)["output"], expected)


@pytest.mark.parametrize(
    "layers",
    [
        [nir.Linear(np.array([[1.0] * 8, [0.4] * 8])), neuron("I", 2)],
        # A voltage that sinks to the bottom of its range comes back too early.
        [nir.Linear(-np.ones((1, 8))), neuron("IF", 1), neuron("IF", 1)],
    ],
    ids=["readout", "hidden"],
)
def test_overflow_on_the_samples_at_hand_is_reported(layers, folder):
    is_readout, short = len(layers) == 2, np.ones((2, 100, 8))
    if not is_readout:
        short[1] = -1
    td.export(imported(chain((8,), *layers), short, folder), "nir", "bundle")
    tssl("verify", "bundle", "--input", "input.npy")
    long = np.ones(200) if is_readout else np.repeat([1, -1], 900)
    saved(np.tile(long[:, None], (1, 1, 8)).astype(np.float32), "long.npy")
    outcome = tssl("verify", "bundle", "--input", "long.npy", expect=1)
    assert "OVERFLOW" in outcome.stdout and "AGREE" not in outcome.stdout
    ran = tssl("run", "bundle", "--input", "long.npy", "--json")
    assert ran.json["overflows"][0]["layer"] == "n1"
    assert "Layer 'n1'" in ran.stderr


def test_a_network_that_never_fires_shows_nothing():
    td.export(image_model(gain=1e-4), "nir", "bundle")
    outcome = verify(expect=1)
    assert "NOTHING SHOWN" in outcome.stdout and "AGREE" not in outcome.stdout
    assert verify("--json", expect=1).json["links"]["engine"] == "nothing_shown"


def test_a_silent_layer_among_lively_ones_is_named():
    model = image_model()
    model.network.layers[1].weight.data.abs_().neg_()
    td.export(model, "nir", "bundle")
    assert "Nothing was shown for 'output'" in " ".join(verify(expect=0).stdout.split())


def test_truenorth_has_no_quantization_to_measure():
    td.export(td.load_model(ROOT / "examples/models/fashion_truenorth.pt"), "truenorth", "bundle")
    result = tssl("verify", "bundle", "--samples", 3, "--json").json
    assert result["changed_predictions"] is None
    assert {layer["float_overlap"] for layer in result["layers"]} == {None}
    assert "verlap" not in tssl("verify", "bundle", "--samples", 3).stdout


def test_the_links_are_told_apart(folder):
    td.export(image_model(), "nir", "bundle")
    links = verify("--json", expect=0).json["links"]
    assert links == {"import": "not_needed", "quantization": "measured", "engine": "agree"}
    model = imported(chain((6,), linear(6, 6), lif(6)), np.ones((2, 9, 6)), folder)
    td.export(model, "nir", "theirs")
    said = " ".join(tssl("verify", "theirs", "--input", "input.npy").stdout.split())
    assert "The import is unchecked" in said and "as trained" not in said


@pytest.mark.parametrize("target", ["nir", "onnx"])
def test_a_bundle_in_floats_verifies_and_runs(target):
    model = image_model()
    td.export(model.quantize(), target, "bundle", float_arithmetic=True)
    result = verify("--json", expect=0).json
    assert result["spikes"] == sum(x.sum() for x in model.spikes(IMAGES).values()) > 0
    ran = tssl("run", "bundle", "--input", "images.npy", "--json").json
    assert ran["predictions"] == model.predict(IMAGES).tolist()


def test_in_floats_only_a_difference_at_the_threshold_is_forgiven():
    layer = td.SpikingLinear(1, 2, neuron=td.Neuron(tau_s=1, threshold=1))
    layer.weight.data = torch.tensor([[1.0], [0.1]])  # the first lands on the threshold
    rasters = np.ones((2, 3, 1), np.float32)
    model = td.from_network(td.SpikingNetwork({"only": layer}, (1,), 3), rasters)
    ours = model.spikes(rasters)["only"]
    found = ours.copy()
    found[0, 0, 0] = found[0, 1, 1] = 1
    assert not ours[0].any() and ours.any()

    bundle = td.open_bundle(td.export(model, "nir", "bundle", float_arithmetic=True).path)
    reference = Reference(bundle.model, bundle.model.deployment())
    expected = reference.expected(rasters, {"only": found})["only"]
    assert reference.borderline_samples == 1
    assert np.argwhere(expected != found).tolist() == [[0, 1, 1]]


def test_layers_that_need_the_programmable_neuron_are_named(folder):
    graph = chain((6,), linear(6, 6), lif(6, v_reset=0.2), linear(6, 6), lif(6, r=6.0))
    imported(graph, np.ones((2, 9, 6)), folder).save("model.pt")
    exported = tssl("export", "model.pt", "--target", "lava", "-o", "bundle", "--json").json
    words = ("bundle", "--input", "input.npy", "--engine", "native", "--json")
    for result in (exported, tssl("verify", *words).json, tssl("run", *words).json):
        assert result["programmable_layers"] == {"n1": ["a reset other than 0"]}
