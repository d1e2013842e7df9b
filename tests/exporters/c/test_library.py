"""The library's own functions, on what the random graphs do not reach."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest

from exporters.c.layout import lay_out
from exporters.interface import Encoder, Intake, Readout
from hardware_models.errors import TsslError
from hardware_models.network import INPUT, Projection
from hardware_models.synapses import Synapses
from tests.conformance.engines import check_c
from tests.support.c_programs import CORTEX_M_TOOLS, SANITIZERS, STRICT, Library, require
from tests.support.networks import chain_of, dense, deployment_of, neurons, write_bundle
from tests.support.random_graphs import Case, random_case


@pytest.fixture(autouse=True)
def under_sanitizers(monkeypatch):
    monkeypatch.setenv("CFLAGS", " ".join(["-O0", *STRICT, *SANITIZERS]))


def library_of(deployment, folder):
    return Library(write_bundle(deployment, folder, "c"), lay_out(deployment).state_bytes)


def mirror(encoder, n_steps=1):
    """Each neuron's voltage is 128 times its input, so that the encoder's every bit shows."""
    weight = 2 * np.eye(np.prod(encoder.shape), dtype=np.int32)
    layer = ("mirror", Synapses(weight, encoder.shape), neurons(0, 0, 1, spiking=False))
    return deployment_of(chain_of(layer), n_steps, encoder=encoder)


def with_readout(case, readout):
    interface = replace(case.deployment.interface, readout=readout)
    return Case(replace(case.deployment, interface=interface), case.samples)


@pytest.mark.parametrize("channels", [3, 40], ids=["bytes by table", "bytes by arithmetic"])
def test_integers_normalize_as_single_precision_does(channels, tmp_path):
    """On values at and beside those that round to a tie, where one wrong bit shows."""
    rng = np.random.default_rng(channels)
    mean, std = rng.normal(0, 1, channels), rng.uniform(0.05, 3, channels)
    mean[:3], std[:3] = (0, 1e-12, 300), (1, -0.5, 0.25)
    encoder = Encoder("image", (channels, 1, 2), tuple(mean.tolist()), tuple(std.tolist()), 977.3)
    shape = (6000 // channels, *encoder.shape)
    ties = (rng.integers(-33000, 33000, shape) >> rng.integers(0, 16, shape)) + 0.5
    ties = (ties / encoder.scale * std[:, None, None] + mean[:, None, None]).astype(np.float32)
    beside = [np.nextafter(ties, np.float32(end)) for end in (-np.inf, np.inf)]
    any_size = np.ldexp(rng.normal(0, 1, shape), rng.integers(-150, 100, shape))
    any_size[:4] = np.reshape([0, -0.0, np.inf, -np.inf], (4, 1, 1, 1))
    every_byte = np.broadcast_to(np.arange(256).reshape(-1, 1, 1, 1), (256, *encoder.shape))

    library = library_of(mirror(encoder), tmp_path)
    for samples, classify in (
        (np.concatenate([ties, *beside, any_size], dtype=np.float32), library.classify_f32),
        (every_byte.astype(np.uint8), library.classify),
    ):
        found = []
        for sample in samples:
            classify(sample.copy(), 1)
            found.append([library.voltage(0, neuron) // 128 for neuron in range(sample.size)])
        expected = encoder.encode_integers(samples, 1).reshape(len(samples), -1)
        assert len(np.unique(expected)) > 200
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("encoder", "dtype"),
    [
        (Encoder("rate", (2, 3)), np.uint8),
        (Encoder("rate", (2, 3), scale=7.0), np.float32),
        (Encoder("raster", (2, 3), scale=200.5), np.uint8),
        (Encoder("raster", (2, 3), scale=0.3).normalizing((90.0, -4.5), (0.7, 2.0)), np.int16),
        (Encoder("image", (2, 3), (0.1, 0.7), (0.3,), 9e3), np.float64),
    ],
    ids=lambda value: getattr(value, "kind", None),
)
def test_each_kind_of_encoder_and_of_sample(encoder, dtype, tmp_path):
    steps = (7,) if encoder.kind == "raster" else ()
    values = np.random.default_rng(0).uniform(-0.2, 1.2, (30, *steps, 2, 3))
    if np.issubdtype(dtype, np.integer):
        values = (values * 255).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    case = Case(mirror(encoder, 7), values.astype(dtype))
    assert case.outputs["mirror"].std() > 0
    check_c(case, tmp_path)


def test_bytes_stay_whole_for_a_model_that_was_trained_on_numbers(tmp_path):
    deployment = mirror(Encoder("image", (2,), (100.0,), (4.0,), 2.0))
    interface = replace(deployment.interface, intake=Intake("numbers"), classes=("low", "*/"))
    deployment = replace(deployment, interface=interface)
    library = library_of(deployment, tmp_path)
    assert library.classify(bytes([80, 200]), 1) == 1
    assert [library.voltage(0, neuron) // 128 for neuron in (0, 1)] == [-10, 50]
    assert "0 `'low'`, 1 `'%2A%2F'`" in (tmp_path / "README.md").read_text()
    check_c(Case(deployment, np.uint8([[80, 200]])), tmp_path)


@pytest.mark.parametrize("bits", [2, 7])
def test_narrow_weights_are_packed(bits, tmp_path):
    rng, top = np.random.default_rng(bits), 2 ** (bits - 1)
    kernel = Synapses(2 * rng.integers(-top, top, (3, 2, 3, 3), np.int32), (2, 7, 6), stride=(1, 2))
    matrix = Synapses(2 * rng.integers(-top, top, (41, 30), np.int32), (3, 5, 2))
    network = chain_of(("a", kernel, neurons(top)), ("b", matrix, neurons(top)))
    deployment = deployment_of(network, 6)
    deployment = replace(deployment, scheme=replace(deployment.scheme, weight_bits=bits))
    case = Case(deployment, (rng.random((4, 6, 2, 7, 6)) < 0.5).astype(np.uint8))
    assert all(output.any() for output in case.outputs.values())
    check_c(case, tmp_path)
    needed = (kernel.weight.size + matrix.weight.size) * bits / 8
    assert needed <= lay_out(deployment).joined("weights").size <= needed + 2 * bits


@pytest.mark.parametrize("engine", ["c", "cortex-m"])
def test_sums_beyond_32_bits(engine, tmp_path):
    """A pooled window passes 16 bits, and drive and current pass 32. All then come back."""
    if engine == "cortex-m":
        require(*CORTEX_M_TOOLS)
    weight = np.repeat(np.int32([[254], [-256]]), 144, axis=1)
    layer = ("sum", Synapses(weight, (1, 36, 24), (3, 2)), neurons(0, 900, 4096, spiking=False))
    samples = np.zeros((2, 16, 1, 36, 24), np.float32)
    samples[0, :3], samples[1, 0], samples[1, 1] = 32767, -32767, 7200
    case = Case(deployment_of(chain_of(layer), 16, graded=True), samples)
    assert lay_out(case.deployment).macros["DRIVE_BITS"] == 64
    assert len(np.unique(case.outputs["sum"])) > 8
    check_c(case, tmp_path, engine)


def test_a_filtered_readout_with_votes(tmp_path):
    rng, n_steps = np.random.default_rng(0), 60  # more than its table of weights has
    kernel = Synapses(2 * rng.integers(-60, 100, (3, 1, 2, 2), np.int32), (1, 3, 3))
    deployment = deployment_of(chain_of(("votes", kernel, neurons(100))), n_steps)
    case = Case(deployment, (rng.random((5, n_steps, 1, 3, 3)) < 0.4).astype(np.uint8))
    assert case.outputs["votes"].std() > 0
    check_c(with_readout(case, Readout(tau_s=3, votes=2)), tmp_path)


def test_streaming_shows_every_voltage(tmp_path):
    case = random_case(1, ["conv", "pool", "recurrent", "delay", "subtract", "floor"], n_steps=6)
    library = library_of(case.deployment, tmp_path)
    library.reset(6)
    for step, frame in enumerate(case.samples[0]):
        library.step_f32(frame)
        for layer, voltages in enumerate(case.voltages.values()):
            expected = voltages[step, 0].ravel().tolist()
            assert [library.voltage(layer, i) for i in range(len(expected))] == expected
            assert library.voltage(layer, len(expected)) == library.spikes(99, 0) == 0
    assert library.score(10**6) == 0


def test_a_frame_holds_until_the_next_one(tmp_path):
    """Also behind a delay, and for an image, whose sums are kept."""
    late = Projection(INPUT, "sum", dense([[200]]), delay_steps=2)
    network = chain_of(("sum", dense([[2]]), neurons(0, 0, 1, spiking=False)), more=[late])
    library = library_of(
        deployment_of(network, 5, encoder=Encoder("image", (1,), scale=255.0)), tmp_path
    )
    library.reset(0)
    found = []
    for frame in (None, b"\1", None, b"\3", None, None, None):
        library.step(frame)
        found.append(library.voltage(0, 0) // 128)
    assert found == [0, 1, 1, 103, 103, 303, 303]


def test_the_score_of_an_endless_stream_saturates(tmp_path):
    network = chain_of(("sum", dense([[-256], [2]]), neurons(0, 0, 4096, spiking=False)))
    deployment = with_readout(Case(deployment_of(network, 1, graded=True), None), Readout(3))
    library = library_of(deployment.deployment, tmp_path)
    library.reset(0)
    library.step(b"\1")
    assert library.score(1) == 128 * 2**24
    step, state = library.functions.snn_step, library.state.ctypes.data_as(ctypes.c_void_p)
    for _ in range(70_000):
        step(state, None)
    assert (library.score(0), getattr(library, "class")()) == (-(2**63), 1)


def test_a_state_too_large_for_32_bits_is_refused():
    wide = Synapses(np.zeros((1, 20_000), np.int32), (20_000,))
    network = chain_of(("a", wide, neurons()), more=[Projection(INPUT, "a", wide, 90_000)])
    with pytest.raises(TsslError, match="shorter delays"):
        lay_out(deployment_of(network, 2))
