import nir
import numpy as np
import pytest
import torch

import tssl_deploy as td
from tests.support.helpers import refusal, same_weights, tssl, write_task
from tests.support.models import IMAGES, image_model, imported, saved
from tests.support.nir_nodes import chain, neuron


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("source", ["quantized.pt", "ours.nir"])
def test_samples_that_are_given_calibrate_a_quantized_model_again(source):
    image_model().quantize().save("quantized.pt")
    td.export(image_model(), "nir", "ours.nir")
    export, dim = ("export", source, "--target", "nir"), saved(IMAGES // 3 + 50, "dim.npy")
    assert "missing.npy" in refusal(*export, "-o", "a", "--input", "missing.npy")
    assert "missing.npz" in refusal(*export, "-o", "a", "--data", "missing.npz")
    tssl(*export, "-o", "a")
    tssl(*export, "-o", "b", "--input", dim)
    tssl(*export, "-o", "c", "--input", dim, "--weight-bits", 4)
    a, b, c = (td.open_bundle(name).model for name in "abc")
    assert a.interface.encoder.scale != b.interface.encoder.scale
    assert [layer.weight_bits for layer in c.quantization] == [4, 4]


@pytest.mark.parametrize("target", ["nir", "onnx", "lava"])
def test_a_raster_of_one_step_runs_for_one_step(target, folder):
    graph = chain((1,), nir.Linear(np.array([[1.0], [2.0]])), neuron("IF", 2))
    model = imported(graph, np.ones((2, 6, 1)), folder)
    one_step = np.ones((2, 1, 1), np.float32)
    assert model.spikes(one_step)["n1"][:, 0].tolist() == [[0, 1]]
    assert model.predict(one_step).tolist() == [1, 1]
    td.export(model, target, "bundle")
    words = ("bundle", "--input", saved(one_step, "one.npy"), "--json")
    assert tssl("verify", *words).json["spikes"] == 2
    assert tssl("estimate", *words).json["spikes"] == 1


@pytest.mark.parametrize("is_training", [False, True])
def test_inference_leaves_the_mode_as_it_was(is_training):
    model = image_model()
    model.network.train(is_training)
    for call in (model.predict, model.spikes, lambda _: model.quantize()):
        call(IMAGES)
        assert {module.training for module in model.network.modules()} == {is_training}


def test_training_starts_from_a_path(folder):
    config = write_task(folder, epochs=1)
    first = td.train(config, "first.pt")
    assert same_weights(td.train(config, init="first.pt"), td.train(config, init=first))
    with pytest.raises(td.TsslError, match=r"missing\.pt"):
        td.train(config, init="missing.pt")


def test_no_samples_are_a_clear_error():
    model = image_model()
    bundle = td.open_bundle(td.export(model, "nir", "bundle").path)
    empty = model.load_input(saved(IMAGES, "images.npy")).subset(slice(0))
    for call in (
        lambda: td.evaluate(model, empty),
        lambda: td.verify(bundle, empty),
        lambda: td.estimate(bundle, empty),
        lambda: bundle.run(empty),
        lambda: model.calibrate_on(empty),
        lambda: model.predict(IMAGES[:0]),
    ):
        with pytest.raises(td.TsslError, match="no samples"):
            call()


@pytest.mark.parametrize("bits", [0, 1, 9, 2.5])
def test_weight_bits_out_of_range_are_refused(bits):
    with pytest.raises(td.TsslError, match=f"2 to 8 bits, not {bits}"):
        image_model().quantize(bits)


def test_a_layer_that_a_sequential_holds_twice_runs_twice():
    torch.manual_seed(0)
    tied = td.SpikingLinear(8, 8, weight_scale=4)
    network = torch.nn.Sequential(tied, tied, td.SpikingLinear(8, 3, weight_scale=4))
    samples = (torch.rand(6, 10, 8) < 0.5).float()
    expected = network(samples.transpose(0, 1)).detach().numpy()
    assert expected.any()
    model = td.from_network(network, samples)
    model.quantize().save("tied.pt")
    for each in (model, td.load_model("tied.pt")):
        np.testing.assert_array_equal(each.spikes(samples)["2"], expected)


def test_a_forward_that_is_not_exported_is_warned_of(caplog):
    class Inverting(torch.nn.Sequential):
        def forward(self, spikes):
            return super().forward(1 - spikes)

    samples = (torch.rand(6, 10, 8) < 0.5).float()
    td.from_network(torch.nn.Sequential(td.SpikingLinear(8, 3)), samples)
    assert "forward()" not in caplog.text
    td.from_network(Inverting(td.SpikingLinear(8, 3)), samples)
    assert "Inverting has a forward() of its own" in caplog.text


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_a_hook_that_is_not_exported_is_warned_of(register, caplog):
    layer = td.SpikingLinear(8, 3)
    getattr(layer, register)(lambda *_: None)
    td.from_network(torch.nn.Sequential(layer), torch.ones(6, 10, 8))
    assert "SpikingLinear has a forward hook" in caplog.text


def test_a_scripted_layer_is_refused_like_any_foreign_one():
    network = torch.nn.Sequential(td.SpikingLinear(8, 3), torch.jit.script(torch.nn.ReLU()))
    with pytest.raises(td.TsslError):
        td.from_network(network, torch.ones(6, 10, 8))


def test_a_recurrent_last_layer_gives_no_mean_currents():
    network = td.SpikingNetwork({"loop": td.SpikingRecurrent(8, 3)}, (8,), 10)
    with pytest.raises(td.TsslError, match="'loop' is the last and is in a loop"):
        network(torch.ones(10, 2, 8), currents=True)
