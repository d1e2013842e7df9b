"""The TrueNorth target from the command line: refuse, refit, export, run and verify."""

import json
import shlex

import pytest

from tssl_deploy.cli import main


@pytest.fixture
def tssl(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. Gives its JSON, or its message if it is refused."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([*map(str, words), *(["--json"] if status < 2 else [])])
        out, err = capsys.readouterr()
        assert (stopped.value.code or 0) == status, err
        return json.loads(out) if status < 2 else err

    return run


def assert_verifies(tssl, *words):
    verified = tssl("verify", *words)
    assert verified["mismatched_spikes"] == 0
    assert all(layer["spikes"] for layer in verified["layers"])


def test_the_printed_refit_command_gives_a_model_that_exports(tssl, tmp_path):
    config = "Network: {dataset: FashionMNIST-sample, epochs: 1}\nLayers: '100'"
    (tmp_path / "mlp.yaml").write_text(config)
    tssl("train", "mlp.yaml", "-o", "my mlp.pt")
    refusal = tssl("export", "my mlp.pt", "--target", "truenorth", status=2)
    assert "Layer 'linear_1' has 784 inputs" in refusal
    program, *command = shlex.split(refusal.splitlines()[-1])
    assert program == "tssl"
    trained = tssl(*command)
    tssl("export", command[command.index("-o") + 1], "--target", "truenorth", "-o", "cores")
    assert tssl("run", "cores")["accuracy"] == trained["accuracy"] > 0.75


def test_the_shipped_model_verifies_until_a_crossbar_bit_flips(
    tssl, request, fashion_dir, tmp_path
):
    model = request.config.rootpath / "examples" / "models" / "fashion_truenorth.pt"
    samples = ("--data", fashion_dir, "--samples", 200)
    tssl("export", model, "--target", "truenorth", "-o", "cores")
    assert_verifies(tssl, "cores", *samples)

    path = tmp_path / "cores" / "ranc_input.json"
    content = json.loads(path.read_text())
    assert len(content["cores"]) <= 256
    row = content["cores"][100]["connections"][0]
    row[row.index(1)] = 0
    path.write_text(json.dumps(content))
    assert tssl("verify", "cores", *samples, status=1)["mismatched_spikes"] > 0


def test_events_train_and_verify(tssl, test_data, tmp_path):
    network = "{target: truenorth, dataset: NMNIST, n_steps: 8, bin_seconds: 0.01, epochs: 2}"
    (tmp_path / "events.yaml").write_text(f"Network: {network}\nLayers: 8C6S4")
    data = ("--data", test_data / "data" / "NMNIST")
    assert tssl("train", "events.yaml", *data)["accuracy"] > 0.5
    tssl("export", "model.pt", "--target", "truenorth", "-o", "cores")
    assert_verifies(tssl, "cores", *data)
