import csv
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import tssl_deploy as td
from tests.support.helpers import refusal, relative_error, same_weights, tssl, write_task
from tssl_deploy.data import Split
from tssl_deploy.evaluation import firing_activity
from tssl_deploy.training.run import hold_out

RANDOMNESS = {"layers": "4C3P1-P2-D0.2-16", "augment": {"shift": 1}, "schedule": "cosine"}


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": "kernel"},
        {"loss": "count", "desired_count": 3, "undesired_count": 0},
        {"loss": "softmax", "weight_scale": 1, "lr": 0.003},
        {"loss": "current"},
        {"loss": "current", "target": "lava", "bias": True},
        {"fold_batch_norm": True},
        {"mixup": 0.4},
        {"optimizer": "Muon"},
        {"mixup": 0.4, "loss": "current", "target": "lava", "bias": True},
        {"rule": "surrogate"},
        {"reset": "subtract"},
        {"bias": True},
        {"precision": "bfloat16"},
        {"n_steps": 7, "target_train": [0, 0, 1, 1, 0, 1, 1]},
    ],
    ids=str,
)
def test_each_option_learns(tmp_path, settings):
    config = write_task(tmp_path, **settings)
    result = tssl("train", config, "-o", tmp_path / "m.pt", "--epochs", 15, "--json").json
    assert result["accuracy"] > 0.85
    assert result["samples"] == 30
    evaluated = tssl("eval", tmp_path / "m.pt", "--data", tmp_path / "stripes.npz", "--json").json
    assert evaluated["accuracy"] == result["accuracy"]


def test_a_seed_fixes_a_run(tmp_path):
    """https://github.com/stonezwr/TSSL-BP/issues/14"""
    config = write_task(tmp_path, **RANDOMNESS)
    first, again, other = (td.train(config, seed=seed, device="cpu") for seed in (3, 3, 4))
    assert same_weights(first, again)
    assert not same_weights(first, other)


def test_the_epoch_is_chosen_on_validation_data(tmp_path):
    """https://github.com/stonezwr/TSSL-BP/issues/16"""
    config = write_task(tmp_path, layers={"=cmd()": {"type": "linear", "n_outputs": 3}}, lr=0.03)
    model = td.train(config, tmp_path / "m.pt", epochs=6)
    rows = list(csv.DictReader((tmp_path / "m.metrics.csv").read_text().splitlines()))
    training, validation = hold_out(model.load_data("train", tmp_path / "stripes.npz"), 30)

    assert not set(training.rows) & set(validation.rows)
    assert td.evaluate(model, validation).accuracy == max(
        float(row["validation_accuracy"]) for row in rows
    )
    assert [row["epoch"] for row in rows] == list("123456")
    assert 0 < float(rows[0]["surrogate_share:=cmd()"]) < 1
    assert not any(column.startswith("=") for column in rows[0])


def test_validation_is_a_share_or_a_count():
    split = Split.of("image", np.zeros((200, 1)), None)
    assert [len(hold_out(split, size)[1]) for size in (None, 0.25, 7, 0)] == [20, 50, 7, 0]
    with pytest.raises(td.TsslError, match="leaves none"):
        hold_out(split, 200)


@pytest.mark.parametrize(
    "settings",
    [{}, {"target": "lava"}, {"fold_batch_norm": True, "mixup": 0.4, "optimizer": "muon"}],
    ids=str,
)
def test_resume_after_a_kill_ends_with_the_same_weights(tmp_path, settings):
    config = write_task(tmp_path, epochs=24, **settings, **RANDOMNESS)
    words = ["train", str(config), "-o", str(tmp_path / "m.pt"), "--device", "cpu", "--resume"]
    with subprocess.Popen([sys.executable, "-m", "tssl_deploy", *words]) as process:
        while not (tmp_path / "m.pt.resume").exists() and process.poll() is None:
            time.sleep(0.005)
        time.sleep(0.05)
        process.kill()
    assert not (tmp_path / "m.pt").exists()

    assert "Resuming after epoch" in tssl(*words).stderr
    unbroken = td.train(config, tmp_path / "unbroken.pt", device="cpu")
    assert same_weights(td.load_model(tmp_path / "m.pt"), unbroken)
    last = [torch.load(tmp_path / f"{name}.pt.resume")["latest"] for name in ("m", "unbroken")]
    assert all(torch.equal(last[0]["weights"][k], v) for k, v in last[1]["weights"].items())
    assert "'seed' (0 then, 1 now)" in refusal(*words, "--seed", 1)


def train_in_two_processes(config, output):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    words = ["-m", "tssl_deploy", "train", config, "-o", output, "--device", "cpu"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run([*torchrun, *words], check=True, timeout=300, env=os.environ | loopback)


def test_two_processes_update_like_one_with_the_whole_batch(tmp_path):
    # 100 samples in batches of 33 leave shares of 17 and 16, and then one process idle.
    config = write_task(tmp_path, epochs=1, batch_size=33, lr=0.001)
    train_in_two_processes(config, tmp_path / "two.pt")
    td.train(config, tmp_path / "one.pt", device="cpu")

    one, two = (torch.load(tmp_path / f"{name}.pt.resume") for name in ("one", "two"))
    for key, weight in one["latest"]["weights"].items():
        assert relative_error(two["latest"]["weights"][key], weight) < 1e-5
    for index, moments in one["optimizer"]["state"].items():
        assert (
            relative_error(two["optimizer"]["state"][index]["exp_avg"], moments["exp_avg"]) < 1e-4
        )
    assert two["history"][0]["loss"] == pytest.approx(one["history"][0]["loss"], rel=1e-5)


def test_two_processes_learn_with_batch_norm(tmp_path):
    # The last batch has 3 samples, so one process has no variance to measure.
    settings = {"fold_batch_norm": True, "loss": "current", "validation": 27, "batch_size": 20}
    train_in_two_processes(write_task(tmp_path, "16", epochs=25, **settings), tmp_path / "two.pt")
    model = td.load_model(tmp_path / "two.pt")
    assert td.evaluate(model, model.load_data("test", tmp_path / "stripes.npz")).accuracy > 0.85


@pytest.mark.parametrize(
    ("bits", "reset"), [(8, "zero"), (6, "zero"), (4, "subtract"), (2, "zero")]
)
def test_training_for_the_chip_is_the_chips_arithmetic(tmp_path, bits, reset):
    config = write_task(tmp_path, bias=True, reset=reset, epochs=5, **RANDOMNESS)
    td.train(config, tmp_path / "m.pt", target="lava", weight_bits=bits)
    td.export(td.load_model(tmp_path / "m.pt"), "lava", tmp_path / "bundle")
    bundle = td.open_bundle(tmp_path / "bundle")
    _, validation = hold_out(bundle.model.load_data("train", tmp_path / "stripes.npz"), 30)

    result = td.verify(bundle, validation, "lava" if bits == 4 else "native")

    assert result.agrees
    assert all(layer.spikes > 0 and layer.float_overlap == 1 for layer in result.layers)
    assert result.accuracy == bundle.model.training["validation_accuracy"] > 0.5
    for projection in bundle.model.quantized.network.projections:
        assert len(np.unique(projection.synapses.weight)) <= 2**bits


def test_init_starts_from_a_model_and_its_stored_config(tmp_path):
    start = td.train(write_task(tmp_path), tmp_path / "float.pt")
    tssl(
        *("train", tmp_path / "float.pt", "--init", tmp_path / "float.pt", "--target", "lava"),
        *("--lr", 1e-7, "--epochs", 1, "--data", tmp_path / "stripes.npz", "-o", tmp_path / "c.pt"),
    )
    tuned = td.load_model(tmp_path / "c.pt")
    for before, after in zip(start.network.parameters(), tuned.network.parameters(), strict=True):
        assert relative_error(after, before.detach()) < 1e-4
    with pytest.raises(td.TsslError, match="Use the config that the model was trained with"):
        td.train(write_task(tmp_path, layers="12"), init=start)


def test_the_spike_penalty_thins_the_hidden_spikes(tmp_path):
    rates = []
    for penalty in (0, 0.01):
        model = td.train(write_task(tmp_path, layers="32"), spike_penalty=penalty, validation=0)
        test = model.load_data("test", tmp_path / "stripes.npz")
        rates.append(firing_activity(model, test)[0].firing_rate)
    assert 0 < rates[1] < 0.7 * rates[0]


def test_silent_and_saturated_layers_are_named(tmp_path):
    layers = {"quiet": {"type": "linear", "n_outputs": 3, "threshold": 1000, "bias": True}}
    words = ("-o", tmp_path / "m.pt", "--epochs", 1)
    assert "'quiet' is silent" in tssl("train", write_task(tmp_path, layers), *words).stderr
    model = td.load_model(tmp_path / "m.pt")
    model.network.layers[0].bias.data.fill_(1e5)
    model.save(tmp_path / "m.pt")
    outcome = tssl("eval", tmp_path / "m.pt", "--data", tmp_path / "stripes.npz")
    assert "'quiet' is saturated" in outcome.stderr


@pytest.mark.parametrize(
    ("settings", "words", "message"),
    [
        ({"n_class": 2}, (), "has the label 2"),
        ({"target_train": [0, 1]}, (), "'target_train' has 2 steps"),
        ({"loss": "current", "target": "truenorth"}, (), "cannot train TrueNorth's votes"),
        ({}, ("--weight-bits", 4), "need --target lava"),
        ({}, ("--device", "cuda:99"), "no device 'cuda:99'"),
        ({}, ("--target", "loihi3"), "'lava' or 'truenorth'"),
    ],
)
def test_refusals(tmp_path, settings, words, message):
    config = write_task(tmp_path, **settings)
    assert message in refusal("train", config, "-o", tmp_path / "m.pt", *words)
    assert not (tmp_path / "m.pt").exists()


def test_training_needs_no_compiler(tmp_path):
    """https://github.com/lava-nc/lava-dl/issues/14"""
    config = write_task(tmp_path, epochs=1)
    command = [sys.executable, "-m", "tssl_deploy", "train", config, "--device", "cpu"]
    bare = {"PATH": "", "CC": "none", "CXX": "none", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(command, cwd=tmp_path, env=os.environ | bare, check=True)
    assert (tmp_path / "model.pt").exists()
    assert list((tmp_path / "cache").rglob("numba_kernels.backward*.nbc"))
