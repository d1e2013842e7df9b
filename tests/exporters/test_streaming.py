"""A bundle's stream gives PyTorch's integers for the whole sequence, however it is cut."""

import gc
import os
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import tssl_deploy as td
from exporters import streaming
from exporters.stream_watch import StreamOverflow
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS
from tests.support.helpers import FIXTURES
from tests.support.models import IMAGES, image_model
from tests.support.streams import bundle_of, fed, in_pytorch, integrator, long_case
from tests.support.workers import Footprint

CASE, SIGNAL = long_case(1, ["recurrent", "skip", "delay", "bias", "decays", "readout"], 60)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return bundle_of(CASE.deployment, tmp_path_factory.mktemp("stream"))


@pytest.mark.parametrize("engine", ["native", "lava-fast", "lava"])
def test_a_stream_outlasts_the_models_steps(bundle, engine):
    expected = in_pytorch(CASE.deployment, SIGNAL)
    with bundle.stream(engine) as stream:
        parts = fed(stream, np.split(SIGNAL, [1, 2, 2, 9, 10, 41]))
    np.testing.assert_array_equal(np.concatenate([x.outputs for x in parts]), expected, strict=True)
    assert [x.first_step for x in parts] == np.cumsum([0, *map(len, parts[:-1])]).tolist()
    assert len(parts[-1]) == (0 if engine == "native" else 2)  # the pipeline's delay
    assert stream.overflows == ()


@pytest.mark.parametrize("engine", ["lava-fast", "lava"])
def test_stock_neurons_and_convolutions_stream_despite_padding(tmp_path, engine):
    case, signal = long_case(2, ["conv", "pool", "graded", "loop", "bias", "readout"], 25)
    scheme = replace(case.deployment.scheme, layout={"power_of_two_reset": True})
    with bundle_of(replace(case.deployment, scheme=scheme), tmp_path).stream(engine) as stream:
        found = np.concatenate([x.outputs for x in fed(stream, signal)])  # a step at a time
    np.testing.assert_array_equal(found, in_pytorch(case.deployment, signal))


def test_a_stream_outlasts_the_longest_sample(tmp_path):
    deployment = long_case(0, ["delay", "readout"], 10)[0].deployment
    signal = (
        np.random.default_rng(0).random((MAX_STEPS + 500, *deployment.network.input_shape)) < 0.4
    )
    with bundle_of(deployment, tmp_path).stream("native") as stream:
        outputs = stream.feed(signal).outputs
    np.testing.assert_array_equal(outputs, in_pytorch(deployment, signal))


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize("by_step", [False, True])
def test_answers_are_those_for_the_sequence_so_far(tmp_path, monkeypatch, task, by_step):
    monkeypatch.setattr(streaming, "PIECE_NEURON_STEPS", 200)
    readout = replace(CASE.deployment.interface.readout, tau_s=3.0, task=task, by_step=by_step)
    deployment = replace(
        CASE.deployment, interface=replace(CASE.deployment.interface, readout=readout)
    )
    with bundle_of(deployment, tmp_path).stream("native") as stream:
        found = np.concatenate([x.answers for x in fed(stream, np.split(SIGNAL, [1, 7, 7, 30]))])
    outputs = in_pytorch(deployment, SIGNAL)[:, None]
    expected = readout.predict(outputs)[0]
    if not by_step:
        expected = [readout.predict(outputs[: now + 1])[0] for now in range(len(outputs))]
    assert len(np.unique(expected)) > 1
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=0.05 * readout.is_regression)


@pytest.mark.parametrize("in_floats", [False, True])
def test_frames_are_scaled_and_normalized_as_the_model_says(tmp_path, in_floats):
    exported = td.export(image_model(), "nir", tmp_path / "bundle", float_arithmetic=in_floats)
    bundle = td.open_bundle(exported.path)
    expected = (bundle.model.spikes if in_floats else bundle.model.chip_spikes)(IMAGES[0])
    with bundle.stream() as stream:
        parts = fed(stream, [IMAGES[0], [IMAGES[0] / 255] * 2, IMAGES[[0, 0]].reshape(2, -1)])
    assert expected["output"].any()
    np.testing.assert_array_equal(np.vstack([x.outputs for x in parts]), expected["output"][:, 0])


def test_an_overflow_is_reported_with_its_layer_and_step(tmp_path, caplog):
    with bundle_of(integrator(), tmp_path).stream("native") as stream:
        outputs = stream.feed(np.full(5, 100)).outputs
        assert outputs.ravel().tolist() == [254 * 100 * 64 * steps for steps in range(1, 6)]
        assert stream.overflows == () and not caplog.text
        fed(stream, [np.full(20, 100), np.full(20, 100), [0, 40_000, 50_000]])
    assert stream.overflows == (StreamOverflow("sum", 5), StreamOverflow(None, 46))
    assert caplog.text.count("Layer 'sum' overflows at step 5") == 1
    assert caplog.text.count("is clipped, first at step 46") == 1


def test_fractions_into_a_model_of_counts_are_warned_of_once(tmp_path, caplog):
    with bundle_of(integrator(), tmp_path).stream("native") as stream:
        fed(stream, [[1.0, 2.0], [0, 0.4], [0.4]])
    assert caplog.text.count("fractions") == caplog.text.count("fractions, first at step 3") == 1


def test_input_in_other_units_is_warned_of_once(tmp_path, caplog):
    bundle = bundle_of(integrator(), tmp_path)
    bundle.model.calibration = np.linspace(-1, 1, 4, dtype=np.float32).reshape(1, 4, 1)
    with bundle.stream("native") as stream:
        fed(stream, [[1, -2], [0, 9], [9]])
    assert caplog.text.count("far outside") == caplog.text.count("at step 3 is far outside") == 1


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (SIGNAL[:, 1:], r"from step 20 on has shape .* takes \(steps, \d+\)"),
        (SIGNAL[0][:, None], "has shape"),
        (SIGNAL * np.nan, "NaN"),
        (SIGNAL * 2, "spikes of 0 or 1"),
        ([[0], [0, 1]], "no array of numbers"),
        ("text", "type"),
    ],
)
def test_a_refused_chunk_leaves_the_stream_as_it_was(bundle, chunk, message):
    with bundle.stream("native") as stream:
        stream.feed(SIGNAL[:20])
        with pytest.raises(TsslError, match=message):
            stream.feed(chunk)
        outputs = stream.feed(SIGNAL[20:]).outputs
    np.testing.assert_array_equal(outputs, in_pytorch(CASE.deployment, SIGNAL)[20:])
    with pytest.raises(TsslError, match="has ended"):
        stream.feed(SIGNAL)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("way_out", ["close", "forget"])
def test_no_worker_outlives_its_stream(bundle, way_out):
    stream = bundle.stream("lava-fast")
    stream.feed(SIGNAL[:5])
    footprint = Footprint(os.getpid())
    if way_out == "close":
        stream.close()
    else:
        del stream
        gc.collect()
    footprint.assert_gone()


def test_released_bundles_stream_or_say_why_not(tmp_path):
    with zipfile.ZipFile(FIXTURES / "bundles_v1.zip") as archive:
        archive.extractall(tmp_path)
    frozen = np.load(tmp_path / "outputs.npz")
    for name, engine in [("lava", "lava-fast"), ("onnx", "native"), ("imported", "native")]:
        bundle = td.open_bundle(tmp_path / name)
        expected = frozen[f"{name}/{bundle.model.deployment().network.output.name}"]
        index = expected.reshape(*expected.shape[:2], -1).sum(axis=(0, 2)).argmax()
        sample = np.load(tmp_path / ("spikes.npy" if name == "imported" else "images.npy"))[index]
        with bundle.stream(engine) as stream:
            parts = fed(stream, sample if name == "imported" else [sample] * len(expected))
        assert expected[:, index].any()
        np.testing.assert_array_equal(np.vstack([x.outputs for x in parts]), expected[:, index])
    with pytest.raises(TsslError, match=r"'onnxruntime' .* --engine native"):
        td.open_bundle(tmp_path / "onnx").stream()
    with pytest.raises(TsslError, match=r"TrueNorth's arithmetic takes whole samples"):
        td.open_bundle(tmp_path / "truenorth").stream()
