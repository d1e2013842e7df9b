import numpy as np
import pytest
import torch

import tssl_deploy as td
from exporters.interface import Readout
from hardware_models.fixed_point.preparation import prepare
from hardware_models.fixed_point.rounding import round_weights
from hardware_models.loihi.formats import LOIHI
from tests.support.helpers import FIXTURES, ROOT, stripes, tssl
from tests.support.models import saved
from tests.support.networks import with_neurons
from tssl_deploy.nn.executor import Executor
from tssl_deploy.quantization.calibration import Calibration, Scaler, choose_scheme
from tssl_deploy.quantization.integers import integers_of
from tssl_deploy.quantization.search import class_scores, distance
from tssl_deploy.quantization.summary import warn_of_drift

SUBTRACTING = td.Neuron(reset="subtract")


def dense_model(weight, images, **options):
    layer = td.SpikingLinear(*weight.shape[::-1], **options)
    layer.weight.data.copy_(weight)
    network = td.SpikingNetwork({"only": layer}, images.shape[1:], 5)
    return td.from_network(network, images, mean=0.3, std=0.3)


def random_model(size=1.0, **options):
    weight = torch.randn(40, 72, generator=torch.Generator().manual_seed(0)) * size
    return dense_model(weight, stripes(64, 0)[0], **options)


def test_weights_are_even_and_within_their_bits():
    weights = np.array([-300.0, -3.1, 0.9, 1.1, 300.0])
    assert round_weights(weights, 1, 8, LOIHI).tolist() == [-256, -4, 0, 2, 254]
    assert round_weights(weights, 1, 2, LOIHI).tolist() == [-4, -4, 0, 2, 2]


@pytest.mark.parametrize("size", [0.05, 1, 4])
def test_scales_leave_headroom_and_keep_the_spikes(size):
    """https://github.com/lava-nc/lava/issues/398"""
    model = random_model(size).quantize()
    (summary,), (layer,) = model.quantization, model.quantized.network.projections
    drive = (
        model.deployment().encode(model.calibration)[0].reshape(64, -1) @ layer.synapses.weight.T
    )
    unseen = stripes(64, 1)[0]
    before, after = model.spikes(unseen)["only"] > 0, model.chip_spikes(unseen)["only"] > 0

    assert summary.peak_drive == np.abs(drive).max() < LOIHI.drive_limit
    assert 0 < summary.headroom_bits < 1
    assert summary.clipped_share == 0
    assert (before & after).sum() / (before | after).sum() > 0.85


def test_fewer_bits_clip_and_round_more():
    summaries = [random_model().quantize(bits).quantization[0] for bits in (6, 4, 2)]
    assert (
        summaries[0].rounding_error
        < summaries[1].rounding_error
        < summaries[2].rounding_error
        < 0.5
    )
    assert summaries[2].clipped_share > 0.01
    assert summaries[2].zeroed_share > 0.2


def test_a_layer_whose_spikes_have_moved_is_named(tmp_path):
    model = random_model(0.3)
    model.save(tmp_path / "sound.pt")
    model.network.layers[0].weight.data[0, 0] = 200  # rounds most others to 0
    model.save(tmp_path / "coarse.pt")
    sound, coarse = (
        tssl("export", tmp_path / f"{name}.pt", "--target", "lava", "-o", tmp_path / name).stderr
        for name in ("sound", "coarse")
    )
    assert "overlap" not in sound
    assert "Layer 'only': its spikes before and after quantization overlap by only" in coarse


def test_all_zero_weights_quantize():
    """https://github.com/lava-nc/lava/issues/501"""
    model = dense_model(torch.zeros(3, 72), stripes(20, 0)[0], bias=True)
    model.network.layers[0].bias.data.fill_(0.6)
    spikes = model.quantize().chip_spikes(stripes(2, 0)[0])["only"]
    assert spikes[:, 0, 0].tolist() == [0, 1, 0, 1, 0]


def test_reset_by_subtraction_keeps_its_spikes():
    """https://github.com/neuromorphs/NIR/issues/138"""
    subtracting, images = random_model(0.1, neuron=SUBTRACTING), stripes(64, 1)[0]
    before, to_zero = (model.spikes(images)["only"] for model in (subtracting, random_model(0.1)))
    after = subtracting.quantize().chip_spikes(images)["only"]
    assert (after != before).sum() < (after != to_zero).sum() / 2


def with_an_outlier(neuron):
    model = random_model(0.1, neuron=neuron)
    model.network.layers[0].weight.data[7] = 3
    return model


def test_one_strong_neuron_does_not_coarsen_a_programmable_layer(tmp_path):
    model, images = with_an_outlier(SUBTRACTING), stripes(64, 1)[0]
    td.export(model, "nir", tmp_path / "bundle")
    bundle = td.open_bundle(tmp_path / "bundle")
    gains = np.array(bundle.model.quantized.scheme.channel_gains["only"])
    assert gains.argmin() == 7 and np.median(gains) == 1
    assert td.verify(bundle, model.load_input(saved(images, tmp_path / "x.npy"))).agrees

    before = model.spikes(images)["only"]
    prepared = Executor.of(prepare(model.float_network(), bundle.model.quantized.scheme))
    np.testing.assert_array_equal(prepared.run(model.encode(images), 5)["only"], before)
    coarse = with_an_outlier(td.Neuron())
    moved_there = coarse.quantize().chip_spikes(images)["only"] != coarse.spikes(images)["only"]
    assert (bundle.model.chip_spikes(images)["only"] != before).sum() < moved_there.sum() / 2


def test_the_common_neuron_keeps_its_one_threshold():
    assert not with_an_outlier(td.Neuron()).quantize().quantized.network.output.neurons.features()


def test_firing_at_the_threshold_alone_does_not_cost_a_layer_the_stock_neuron():
    model = with_an_outlier(td.Neuron())
    network = with_neurons(model.float_network(), fires_at_threshold=True)
    scaler = Scaler(network, model.calibration_input(), "loihi", 8, scale_channels=True)
    assert integers_of(network, scaler.scheme()).network.output.neurons.features() == []


def test_graded_input_to_a_network_of_binary_spikes_is_refused():
    rasters = (np.random.default_rng(0).random((20, 5, 6)) < 0.5).astype(np.uint8)
    model = td.from_network(td.SpikingNetwork({"a": td.SpikingLinear(6, 2)}, (6,), 5), rasters)
    with pytest.raises(td.TsslError, match="from 0 to 3"):
        model.quantize().chip_spikes(rasters * 3)


def test_a_tiny_threshold_clips_no_weight(caplog):
    model = random_model(neuron=td.Neuron(threshold=1e-5)).quantize()
    assert model.quantization[0].clipped_share == 0
    assert "its threshold of 1e-05 is so small" in caplog.text


def test_only_netx_gets_the_coarse_bias(tmp_path):
    model = random_model(0.3, bias=True)
    model.network.layers[0].bias.data.uniform_(-0.2, 0.2)
    fine = td.export(model, "lava", tmp_path / "lava").model
    coarse = td.export(fine, "netx", tmp_path / "netx").model
    assert np.any(fine.quantized.network.output.neurons.bias % 64)
    assert not np.any(coarse.quantized.network.output.neurons.bias % 64)


def test_the_search_beats_plain_rounding_on_unseen_samples(fashion_dir):
    model = td.load_model(ROOT / "examples/models/fashion_mlp.pt")
    unseen = model.load_data("test", fashion_dir).subset(slice(4000)).read()
    network, readout = model.float_network(), model.interface.readout
    plain = integers_of(network, choose_scheme(network, model.calibration_input(), "loihi", 8))
    samples = Calibration([model.encode(unseen)], 5, is_binary=False)
    exact, before, after = (
        class_scores(x, samples, readout) for x in (network, plain, model.quantize().quantized)
    )
    errors = [distance(exact, x, Readout()).score_error for x in (before, after)]
    assert errors[1] < 0.9 * errors[0]


def test_a_weight_of_zero_stays_zero():
    model = random_model(0.3)
    model.network.layers[0].weight.data[:, ::2] = 0
    integers = model.quantize(4).quantized
    assert integers.scheme.weight_offsets
    assert not integers.network.projections[0].synapses.weight[:, ::2].any()


def test_export_counts_the_answers_that_changed(tmp_path):
    model = random_model(0.3)
    model.save(tmp_path / "model.pt")
    words = ("export", tmp_path / "model.pt", "--target", "nir", "--weight-bits", 2)
    result = tssl(*words, "-o", tmp_path / "bundle", "--json").json
    calibration = model.load_input(saved(model.calibration, tmp_path / "x.npy"))
    after = td.open_bundle(tmp_path / "bundle").run(calibration, "native").predictions
    changed = np.sum(after != model.predict(model.calibration))
    assert (result["changed_predictions"], result["calibration_samples"]) == (changed, 64)
    assert changed > 0


def test_a_blank_background_costs_no_accuracy(test_data, tmp_path):
    """Two of its channels lie at their threshold on blank pixels. Tipping them costs 1.1 points."""
    model = td.load_model(FIXTURES / "mnist_cnn_float.pt")
    test = model.load_data("test", test_data / "data").subset(slice(3000))
    bundle = td.open_bundle(td.export(model, "nir", tmp_path / "bundle").path)
    before = td.evaluate(model, test).accuracy
    assert before > 0.99
    assert before - bundle.run(test, "native").accuracy < 0.003


@pytest.mark.parametrize(("delay_steps", "warns"), [(1, False), (30, True)])
def test_spikes_that_only_move_in_a_loop_get_no_warning(delay_steps, warns, caplog):
    network = td.SpikingNetwork({"only": td.SpikingRecurrent(2, 3)}, (2,), 40).describe()
    before = np.zeros((40, 1, 3))
    before[::4] = 1
    after = np.concatenate([np.zeros((delay_steps, 1, 3)), before[:-delay_steps]])
    warn_of_drift(network, {"only": before}, {"only": after})
    assert ("its spike counts before and after" in caplog.text) == warns


def test_a_voltage_that_sinks_far_and_comes_back_does_not_saturate():
    layer = td.SpikingLinear(1, 1, neuron=td.Neuron(tau_m=400, tau_s=1))
    layer.weight.data.fill_(1)
    series = np.repeat([-1.1, 1.3], 150).reshape(1, 300, 1)
    model = td.from_network(td.SpikingNetwork({"only": layer}, (1,), 300), series)
    before, after = model.spikes(series)["only"], model.quantize().chip_spikes(series)["only"]
    assert before.any() and abs(before.argmax() - after.argmax()) <= 1
