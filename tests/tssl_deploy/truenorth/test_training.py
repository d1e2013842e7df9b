"""Training in TrueNorth's arithmetic, and refitting ordinary networks."""

import numpy as np
import pytest
import torch

from hardware_models.arithmetics import get_arithmetic
from hardware_models.errors import TsslError
from hardware_models.truenorth.profile import TRUENORTH, Profile
from tests.support.truenorth_networks import SMALL, config_of, images, random_model
from tssl_deploy.config import load_config, with_settings
from tssl_deploy.config.building import build_model
from tssl_deploy.data import Split
from tssl_deploy.truenorth import design, layer
from tssl_deploy.truenorth.wiring import convolution, dense

IMAGE = (1, 12, 12)
TINY_CHIP = Profile(mesh_width=6, mesh_height=6)


def compiled(quantized):
    return get_arithmetic("truenorth").simulator(quantized)


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("reset", ["zero", "subtract"])
def test_a_training_pass_fires_as_the_cores_would(reset, bfloat16, monkeypatch):
    model = random_model("8C3P1-P2-40", IMAGE, reset=reset, n_steps=16)
    monkeypatch.setattr(layer, "MOMENTUM", 1.0)  # the cores get this batch's leaks and thresholds
    inputs = model.encode(images(IMAGE, seed=1).read())
    with torch.autocast("cpu", torch.bfloat16, bfloat16):
        output, trained = model.network.train().record(inputs)
    on_cores = compiled(model.quantized).run(inputs.numpy(), 16, all_layers=True)
    for name, spikes in trained.items():
        assert spikes.any()
        np.testing.assert_array_equal(spikes.detach(), on_cores[name])
    output.sum().backward()
    for parameter in model.network.parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any()


class OnAnotherDevice(torch.Tensor):
    """A tensor whose exp() differs from the CPU's, by much more than a GPU's would."""

    def exp(self):
        return 1.1 * self.cpu().exp()

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_thresholds_do_not_depend_on_the_devices_exp():
    model = random_model("20", IMAGE)
    first = model.network.stack[0].eval()
    spikes = (torch.rand(6, 144, 4, generator=torch.manual_seed(0)) < 0.3).float()
    fired, thresholds = first(spikes), first.integer_layer()[0].neurons.threshold
    moved = first.log_spread.detach().as_subclass(OnAnotherDevice)
    del first.log_spread
    first.log_spread = moved
    assert fired.any() and torch.equal(first(spikes), fired)
    np.testing.assert_array_equal(first.integer_layer()[0].neurons.threshold, thresholds)


def test_blank_input_gives_finite_gradients():
    network = random_model("20", IMAGE).network.train()
    network(torch.zeros(6, 1, *IMAGE)).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_the_network_and_the_readout_break_ties_alike():
    model, samples = random_model("20", (40,), SMALL, votes=6), images((40,), 400).read()
    readout, votes = model.interface.readout, model.spikes(samples)["output"]
    scores = np.sort(readout.scores(votes))
    assert readout.votes == 6 and (scores[:, -1] == scores[:, -2]).any()
    np.testing.assert_array_equal(model.predict(samples), readout.predict(votes))


@pytest.mark.parametrize(
    "wiring",
    [
        dense((1, 28, 28), 10, TRUENORTH, patches=True),
        dense((3, 32, 5), 2000, TRUENORTH, patches=True),
        dense((1, 1, 700), 100, TRUENORTH, patches=True),
        dense((257,), 3, TRUENORTH, patches=False),
        convolution("x", (17, 9, 9), 10, (5, 5), (1, 1), (0, 0), TRUENORTH),
    ],
)
def test_every_input_is_seen_and_no_neuron_sees_too_many(wiring):
    assert wiring.fan_in <= 128
    assert set(wiring.sources().ravel()) == set(range(np.prod(wiring.input_shape)))


@pytest.mark.parametrize("name", ["fashion", "mnist", "nmnist"])
def test_the_examples_fit_256_cores_and_16_steps(name, request):
    config = load_config(request.config.rootpath / "examples" / f"{name}_truenorth.yaml")
    assert config.network.n_steps <= 16
    assert len(compiled(design.untrained(config)).cores) <= 256


@pytest.mark.parametrize("layers", ["4C3-P2-30", "P2-4C3S2P1-6C2", "4C11P5-P2", "150-20"])
def test_a_refit_starts_from_the_ordinary_weights(layers):
    config = design.adapt_config(config_of(layers, IMAGE, target=None))
    ordinary = build_model(config)
    for _, each in ordinary.network.spiking_layers():  # even neurons excite, odd ones inhibit
        signs = 1 - 2 * (torch.arange(len(each.weight)) % 2)
        each.weight.data = each.weight.data.abs() * signs.view(-1, *[1] * (each.weight.ndim - 1))
    network, _ = design.build_network(config, images(IMAGE), ordinary)
    for each in network.quantized().network.projections:
        weight = each.synapses.weight
        channels = np.arange(len(weight))
        origins = channels // network.votes if each.target == "output" else channels
        expected = 1 if each.target.endswith("_pool") else 1 - 2 * (origins % 2)
        agreeing = np.sign(weight.reshape(len(weight), -1).sum(axis=1)) == expected
        assert agreeing.mean() > 0.95, each.target


def test_pooling_becomes_the_stride_of_the_convolution_before_it():
    first = random_model("4C3-P2", IMAGE).network.stack[0].wiring
    assert (first.kernel, first.stride, first.shape) == ((4, 4), (2, 2), (4, 5, 5))


def test_training_can_go_on_from_a_truenorth_model():
    init, samples = random_model("20", IMAGE), images(IMAGE)
    config = design.adapt_config(config_of("20", IMAGE))
    network, _ = design.build_network(config, samples, init)
    inputs = init.encode(samples.read())
    assert network.eval()(inputs).any()
    assert torch.equal(network(inputs), init.network.eval()(inputs))
    for other in (init, build_model(config)):
        with pytest.raises(TsslError, match=r"--init .* Use the config"):
            design.build_network(config_of("30", IMAGE), samples, other)


def test_only_a_config_for_another_chip_loses_its_recipe():
    own = design.adapt_config(config_of("20", IMAGE, lr=0.5))
    assert (own.network.lr, own.network.loss) == (0.5, "softmax")
    assert own.section("truenorth").widen is None
    refit = design.adapt_config(config_of("20", IMAGE, lr=0.5, target=None))
    assert (refit.network.lr, refit.section("truenorth").widen) == (0.01, design.REFIT_WIDEN)
    assert design.adapt_config(with_settings(refit, lr=0.2)).network.lr == 0.2


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ("20", "Layer 'linear_1' has 144 inputs for each neuron. .* 256 axons"),
        ("6C3-P2-6C3", "Layer 'conv_2' has 216 inputs"),
        ("2C3S3", "Layer 'conv_1' has a neuron with 9 different weights. .* holds 4"),
    ],
)
def test_the_refusal_names_the_layer_and_the_limit(layers, message):
    with pytest.raises(TsslError, match=message):
        raise TsslError(design.refusal(build_model(config_of(layers, IMAGE)).float_network()))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (config_of("4C12", IMAGE), "Layer 'conv_1': a window of 12 x 12 .* at most 128"),
        (config_of("20", IMAGE, n_steps=1000), "Layer 'linear_1': in 1,000 steps .* or fewer"),
        (config_of("8C3-8C3", IMAGE, TINY_CHIP), "Layer 'conv_1' needs .* the chip's 36 cores"),
    ],
)
def test_what_cannot_fit_is_refused_before_training(config, message):
    """https://github.com/fangwei123456/spikingjelly/issues/543"""
    with pytest.raises(TsslError, match=message):
        design.build_network(config, images(IMAGE), None)


@pytest.mark.parametrize(
    ("kind", "shape", "message"),
    [("raster", (4, 6, 5), "binary: true"), ("image", (4, 5), "Scale the data")],
)
def test_input_that_is_no_spikes_and_no_rates_is_refused(kind, shape, message):
    data = Split.of(kind, np.full(shape, 3, np.float32), np.zeros(4, int))
    with pytest.raises(TsslError, match=message):
        design.build_network(config_of("20", (5,)), data, None)


def test_a_config_can_widen_the_cores(tmp_path):
    path = tmp_path / "wide.yaml"
    text = "Network: {dataset: MNIST}\nLayers: '100'\nTrueNorth:\n  profile: {%s}\n"
    path.write_text(text % "axons: 2048")
    cores = compiled(design.untrained(load_config(path))).cores
    assert cores.crossbar.sum(axis=1).max() > 256
    for wrong, message in [("axons: 1", "line 4.*axons is 1"), ("axon: 512", "line 4.*axon")]:
        path.write_text(text % wrong)
        with pytest.raises(TsslError, match=message):
            load_config(path)
