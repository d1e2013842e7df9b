"""The TSSL-BP authors' configs and checkpoints, and our shipped models, on the real data sets."""

import re

import numpy as np
import pytest
import torch

from tests.support.helpers import ROOT, tssl
from tssl_deploy.config import load_config
from tssl_deploy.config.building import build_model
from tssl_deploy.training.step import TrainingStep


@pytest.mark.parametrize("name", ["FashionMNIST_400_400", "MNIST_CNN"])
def test_the_authors_checkpoints_evaluate_export_and_verify(name, test_data, fashion_dir, tmp_path):
    reference = test_data / "reference"
    model = (reference / f"checkpoints/{name}.pth", "--config", reference / f"configs/{name}.yaml")
    data = ("--data", fashion_dir if "Fashion" in name else test_data / "data")

    evaluated = tssl("eval", *model, *data, "--json").json
    tssl("export", *model, *data, "--target", "lava", "-o", tmp_path / "bundle")
    ran = tssl("run", tmp_path / "bundle", *data, "--engine", "native", "--json").json
    verdict = tssl("verify", tmp_path / "bundle", *data, "--samples", 10, "--json").json

    theirs = np.load(reference / f"checkpoints/{name}.predictions.npy")
    assert np.sum(theirs == evaluated["predictions"]) >= 9990
    assert ran["accuracy"] >= evaluated["accuracy"] - 0.003
    assert (verdict["engine"], verdict["mismatched_spikes"]) == ("lava", 0)
    assert all(layer["spikes"] > 0 for layer in verdict["layers"])


def test_the_authors_mlp_config_trains_unchanged(test_data, fashion_dir, tmp_path):
    config = test_data / "reference/configs/FashionMNIST_400_400.yaml"
    words = ("--data", fashion_dir, "--epochs", 5, "-o", tmp_path / "model.pt", "--json")
    result = tssl("train", config, *words).json
    assert result["samples"] == 10_000
    assert result["accuracy"] >= 0.855


def test_the_papers_own_neuron_runs_in_lava(test_data, fashion_dir, tmp_path):
    text = (test_data / "reference/configs/FashionMNIST_400_400.yaml").read_text()
    (config := tmp_path / "a.yaml").write_text(
        text.replace("Network:", "Network:\n  reset: subtract")
    )
    model, bundle, data = tmp_path / "model.pt", tmp_path / "bundle", ("--data", fashion_dir)
    trained = tssl("train", config, *data, "--epochs", 2, "-o", model, "--json").json
    tssl("export", model, "--target", "lava", "-o", bundle)
    ran = tssl("run", bundle, *data, "--engine", "native", "--json").json
    verdict = tssl("verify", bundle, *data, "--samples", 20, "--json").json
    assert ran["accuracy"] >= trained["accuracy"] - 0.003 > 0.8
    assert (verdict["engine"], verdict["mismatched_spikes"]) == ("lava", 0)
    assert all(layer["spikes"] > 0 for layer in verdict["layers"])
    assert len(verdict["programmable_layers"]) == 3


@pytest.mark.parametrize(
    "path",
    [
        *(f"{name}.yaml" for name in ("CIFAR10", "FashionMNIST_CNN", "MNIST_CNN", "NMNIST_CNN")),
        ROOT / "examples/cifar10_cnn2.yaml",
        ROOT / "examples/nmnist_100.yaml",
    ],
    ids=str,
)
def test_the_papers_networks_take_a_training_step(path, test_data):
    torch.manual_seed(0)
    config = load_config(test_data / "reference/configs" / path)
    model = build_model(config)
    batch = model.load_data("test", None if "Fashion" in str(path) else test_data / "data")
    batch = batch.subset(slice(2))
    if config.network.fold_batch_norm:
        model.network.add_norms()
    # Muon would take a CPU many seconds on the largest weights.
    settings = config.network.model_copy(update={"optimizer": "adamw"})
    step = TrainingStep(model.network, settings, settings.tau_s)

    loss = step.loss(model.encode(batch.read()), torch.tensor(batch.labels))
    loss.backward()

    assert all(0 < weight.grad.abs().sum() < np.inf for weight in model.network.parameters())
    first = next(model.network.parameters())
    before = first.detach().clone()
    step.update()
    assert not torch.equal(first, before)


@pytest.mark.parametrize(
    ("name", "target", "page"),
    [
        ("fashion_mlp", "lava", "results.md"),
        ("mnist_cnn", "lava", "results.md"),
        ("fashion_truenorth", "truenorth", "evidence/truenorth.md"),
    ],
)
def test_the_shipped_models_give_their_figures(name, target, page, test_data, tmp_path):
    data = ("--data", test_data / "data") if "mnist" in name else ()
    tssl("export", ROOT / f"examples/models/{name}.pt", "--target", target, "-o", tmp_path / "b")
    result = tssl("run", tmp_path / "b", *data, "--engine", "native", "--json").json
    assert result["samples"] == 10_000
    row = re.search(rf"^\| `{name}\.yaml`.*", (ROOT / "docs" / page).read_text("utf-8"), re.M)
    documented = float(re.findall(r"\*\*([\d.]+) %\*\*", row[0])[0]) / 100
    # Calibration is in float, so another processor may choose a slightly different scale.
    assert result["accuracy"] == pytest.approx(documented, abs=0.003)


@pytest.mark.parametrize(
    ("name", "file", "in_lava"),
    [("braille7", "braille7", 2), ("braille27", "braille27", 10), ("ecg", "ecg_qtdb", 1)],
)
def test_the_shipped_recurrent_models_give_their_figures(name, file, in_lava, test_data, tmp_path):
    """They hold their integers, so every processor gives the same figure."""
    data, bundle = ("--data", test_data / f"data/temporal/{file}.npz"), tmp_path / "bundle"
    said = tssl("export", ROOT / f"examples/models/{name}.pt", "--target", "lava", "-o", bundle)
    assert "holds no samples" in said.stdout
    result = tssl("run", bundle, *data, "--engine", "native", "--json").json
    verdict = tssl("verify", bundle, *data, "--samples", in_lava, "--json").json
    page = (ROOT / "docs/results.md").read_text("utf-8")
    assert f"| `{name}.pt` | {100 * result['accuracy']:.2f} % |" in page
    assert (verdict["engine"], verdict["verdict"]) == ("lava", "agree") and verdict["spikes"] > 0


def test_the_shipped_cifar_model_gives_its_figure_and_agrees_with_lava(test_data, tmp_path):
    model, data = ROOT / "examples/models/cifar10_small.pt", ("--data", test_data / "data")
    tssl("export", model, "--target", "lava", "-o", tmp_path / "bundle")
    result = tssl("run", tmp_path / "bundle", *data, "--engine", "native", "--json").json
    verdict = tssl("verify", tmp_path / "bundle", *data, "--samples", 1, "--json").json
    page = (ROOT / "docs/results.md").read_text("utf-8")
    row = re.search(r"^\| `cifar10_small\.pt`.*", page, re.M)
    assert result["samples"] == 1000 and f"| {100 * result['accuracy']:.2f} % |" in row[0]
    assert (verdict["engine"], verdict["verdict"]) == ("lava", "agree") and verdict["spikes"] > 0
    assert model.stat().st_size <= 8e6


def test_fractions_into_a_model_of_counts_are_warned_of_and_the_remedy_works(tmp_path):
    counts = np.random.default_rng(0).poisson(0.1, (6, 90, 24)).astype(np.float32)
    np.save(whole := tmp_path / "whole.npy", counts)
    np.save(scaled := tmp_path / "scaled.npy", 0.4 * counts)
    export = ("export", ROOT / "examples/models/braille27.pt", "--target", "lava", "-o")
    tssl(*export, tmp_path / "counts")
    tssl(*export, tmp_path / "again", "--input", scaled)

    def warns(bundle, samples):
        outcome = tssl("run", tmp_path / bundle, "--input", samples, "--engine", "native")
        return "holds fractions" in outcome.stderr

    assert warns("counts", scaled)
    assert not warns("counts", whole) and not warns("again", scaled)
