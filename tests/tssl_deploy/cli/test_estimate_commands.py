"""`tssl fit`, `tssl estimate` and the example that uses them."""

import csv
import io
import json
import runpy
import subprocess
import sys

import numpy as np
import pytest

from hardware_models.truenorth.profile import Profile
from tests.support.cost_bundles import (
    FORMULA,
    MARKUP,
    loihi_bundle,
    samples_file,
    truenorth_bundle,
)
from tests.support.helpers import ROOT, refusal, tssl
from tssl_deploy.bundle import open_bundle

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def loihi(tmp_path_factory):
    return loihi_bundle(tmp_path_factory.mktemp("loihi"))


@pytest.fixture(scope="module")
def truenorth(tmp_path_factory):
    return truenorth_bundle(tmp_path_factory.mktemp("truenorth"))


def as_json(*words):
    return tssl(*words, "--json").json


def config_file(folder, layers, **network):
    path = folder / "network.yaml"
    path.write_text(json.dumps({"Network": {"dataset": "MNIST"} | network, "Layers": layers}))
    return path


@pytest.mark.parametrize(("fixture", "chip"), [("loihi", "loihi2"), ("truenorth", "truenorth")])
def test_steps_add_up_on_the_default_chip(request, fixture, chip):
    bundle = request.getfixturevalue(fixture)
    result = as_json("estimate", bundle, "--data", samples_file(bundle), "--samples", 5)
    assert (result["chip"], result["samples"]) == (chip, 5)
    assert result["cores"] == as_json("fit", bundle)["cores"]
    assert result["spikes"] > 0 and result["spread"]["energy_joules"]["std"] > 0
    for key in ("energy_joules", "latency_seconds"):
        np.testing.assert_allclose(sum(step[key] for step in result["steps"]), result[key])


def test_the_estimate_counts_the_spikes_that_pytorch_fires(loihi):
    model = open_bundle(loihi).model
    spikes = model.chip_spikes(model.load_data("test", samples_file(loihi)).read())
    result = as_json("estimate", loihi, "--data", samples_file(loihi))
    counted = {
        layer["name"]: round(layer["spikes"] * result["samples"]) for layer in result["layers"]
    }
    assert counted == {name: layer.sum() for name, layer in spikes.items()}


def test_truenorth_costs_ticks_cores_and_events(truenorth):
    result = as_json("estimate", truenorth, "--data", samples_file(truenorth))
    ticks = 6 + len(result["layers"]) - 1
    assert [step["latency_seconds"] for step in result["steps"]] == pytest.approx([1e-3] * ticks)
    assert result["static_joules"] == pytest.approx(15.7e-9 * result["cores"] * ticks, rel=2e-3)
    assert result["dynamic_joules"] * 1e12 == pytest.approx(2.3 * result["synaptic_events"])
    assert result["throughput_per_second"] == pytest.approx(1e3 / ticks)
    assert result["pipeline_fill_steps"] == ticks - 6
    # Copies of a neuron repeat its synapses, so the cores do at least the network's work.
    assert result["synaptic_events"] >= result["neurobench"]["effective_acs"] > 0


def test_the_table_shows_names_as_text_and_says_what_is_borrowed(loihi):
    out = tssl("estimate", loihi, "--data", samples_file(loihi)).stdout
    assert "[red]" in out and "Pipeline fill" in out
    assert "borrows Loihi 1" in " ".join(out.split())
    out = tssl("estimate", loihi, "--data", samples_file(loihi), "--chip", "loihi1").stdout
    assert "graded input, which loihi1 lacks" in " ".join(out.split())


@pytest.mark.parametrize("by", ["step", "layer", "core"])
def test_csv_holds_the_same_counts_and_no_formula(loihi, by):
    words = ("estimate", loihi, "--data", samples_file(loihi))
    outcome = tssl(*words, "--csv", "--by", by)
    out, err = outcome.stdout, outcome.stderr
    rows = list(csv.DictReader(io.StringIO(out)))
    events = sum(float(row["synaptic_events"]) for row in rows)
    assert events == pytest.approx(as_json(*words)["synaptic_events"])
    cells = {cell for row in rows for cell in row.values()}
    assert by == "step" or {f"'{FORMULA}", MARKUP} <= cells
    assert "borrows Loihi 1" in err


def test_a_users_chip_file_changes_the_placement(loihi, tmp_path):
    chip = tmp_path / "small cores.yaml"
    chip.write_text("version: 1\nbased_on: loihi2\nneurons_per_core: 16\n")
    result = as_json("fit", loihi, "--chip", chip)
    assert result["chip"] == "small cores"
    assert result["cores"] > as_json("fit", loihi)["cores"]


def test_each_estimate_has_its_error_beside_it_or_says_that_none_is_known(loihi):
    words = ("estimate", loihi, "--data", samples_file(loihi))
    rows = [line for line in tssl(*words).stdout.splitlines() if "(expect " in line]
    names = ["Chip", "Energy", "Energy", "Dynamic", "Static", "Latency", "Rate"]
    assert [row.split()[0].rstrip(",") for row in rows] == names
    assert (
        "error unknown" in tssl(*words, "--chip", EXAMPLES / "chips" / "loihi1_davies.yaml").stdout
    )


def test_placing_for_latency_takes_more_cores_and_less_time(loihi, truenorth):
    words, goal = ("estimate", loihi, "--data", samples_file(loihi)), ("--place-for", "latency")
    fewest, spread = as_json(*words), as_json(*words, *goal)
    assert fewest["cores"] < spread["cores"] == as_json("fit", loihi, *goal)["cores"]
    assert spread["latency_seconds"] < 0.8 * fewest["latency_seconds"]
    assert spread["synaptic_events"] == pytest.approx(fewest["synaptic_events"])
    err = refusal("fit", truenorth, *goal)
    assert "Leave out --place-for" in " ".join(err.split())


def test_fit_export_and_report_name_the_reset_interval_until_it_is_padded(loihi, tmp_path):
    plain, padded, page = tmp_path / "plain", tmp_path / "padded", tmp_path / "report.html"
    export, sentence = ("export", "--target", "lava", "-o"), "Loihi 2 needs a power of two"
    written = as_json(*export, padded, loihi / "model.pt", "--power-of-two-reset")
    assert list(written["obstacles"]) == list(as_json("fit", padded)["obstacles"]) == ["compiler"]
    assert as_json("verify", padded, "--engine", "native")["agrees"]
    outputs = [tssl(*export, plain, padded / "model.pt").stdout, tssl("fit", plain).stdout]
    outputs.append(tssl("fit", config_file(tmp_path, "20")).stdout)
    tssl("report", plain, "--engine", "native", "--samples", 2, "-o", page)
    assert all(sentence in " ".join(text.split()) for text in [*outputs, page.read_text("utf-8")])
    graph = as_json("export", "--target", "nir", "-o", tmp_path / "a.nir", plain / "model.pt")
    assert graph["obstacles"] == {}


def test_a_chip_of_the_other_family_is_refused(loihi, truenorth):
    for bundle, chip, remedy in [
        (loihi, "truenorth", "--target truenorth"),
        (truenorth, "loihi1", "--chip truenorth"),
    ]:
        err = refusal("estimate", bundle, "--data", samples_file(bundle), "--chip", chip)
        assert remedy in err


def test_cores_wider_than_the_chips_are_refused(tmp_path):
    bundle = truenorth_bundle(tmp_path, Profile(axons=512, neurons=512))
    err = refusal("fit", bundle)
    assert "and truenorth has 256" in err


def test_a_config_is_placed_as_its_model_will_be(loihi, tmp_path):
    config = config_file(tmp_path, "4C3-P2-20", input_shape=[1, 12, 12], n_class=3)
    before, after = as_json("fit", config), as_json("fit", loihi / "model.pt")
    for key in ("fullest_core", "cores"):
        assert [x[key] for x in before["layers"]] == [x[key] for x in after["layers"]]
    assert as_json("fit", config, "--chip", "truenorth")["chip"] == "truenorth"


def test_a_config_that_does_not_fit_is_refused_before_training(tmp_path):
    """https://github.com/fangwei123456/spikingjelly/issues/543"""
    err = refusal("fit", config_file(tmp_path, "8C3-20"), "--chip", "loihi1")
    assert "'linear_1': one neuron needs 5,408 input axons" in err


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_cifar10_cnn_2_is_placed_in_under_2_gb(tmp_path):
    config = config_file(
        tmp_path, "128C3P1-256C3P1-P2-512C3P1-P2-1024C3P1-512C3P1-1024-512", dataset="CIFAR10"
    )
    script = (
        "import atexit; from tssl_deploy.cli import main;"
        "atexit.register(lambda: print(open('/proc/self/status').read())); main()"
    )
    command = [sys.executable, "-c", script, "fit", config, "--json"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert json.loads(out.splitlines()[0])["chips"] == 12
    assert int(out.split("VmHWM:")[1].split()[0]) < 2e9 / 1024


def test_the_spike_penalty_lowers_the_estimated_energy(tmp_path, monkeypatch, capsys):
    sample = np.load(EXAMPLES.parent / "tssl_deploy" / "data" / "sample" / "fashion_mnist.npz")
    data = tmp_path / "small.npz"
    np.savez(data, **{key: x[: 2000 if "train" in key else 50] for key, x in sample.items()})
    options = ["--data", str(data), "--epochs", "1", "--penalties", "0", "0.0003"]
    monkeypatch.setattr(sys, "argv", ["spike_penalty.py", *options])
    runpy.run_path(str(EXAMPLES / "spike_penalty.py"), run_name="__main__")
    free, penalized = (line.split() for line in capsys.readouterr().out.splitlines()[1:])
    assert 0 < float(penalized[2]) < float(free[2])
    assert float(penalized[3]) < float(free[3])


def test_a_config_for_own_spikes_says_its_guess_and_learns_better_from_the_data(tmp_path):
    layers = {"output": {"type": "linear", "n_outputs": 2}}
    network = {"n_steps": 8, "input_shape": 5, "axes": ["steps", "channels"], "standardize": False}
    (tmp_path / "own.yaml").write_text(json.dumps({"Network": network, "Layers": layers}))
    spikes = np.random.default_rng(0).integers(2, size=(20, 8, 5), dtype=np.uint8)
    np.savez(tmp_path / "own.npz", x=spikes, y=np.arange(20) % 2)
    fit = ("fit", tmp_path / "own.yaml", "--chip", "loihi1")

    guessed, told = tssl(*fit), tssl(*fit, "--data", tmp_path / "own.npz")

    assert "taken to be graded" in guessed.stderr and "graded input" in guessed.stdout
    assert "graded" not in told.stderr + told.stdout
