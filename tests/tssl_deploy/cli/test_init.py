import numpy as np
import pytest
from PIL import Image

from tests.support.data_files import isolate, write_events
from tests.support.helpers import refusal, tssl
from tssl_deploy.config import load_config

RNG = np.random.default_rng(0)
LABELS = np.arange(60) % 3
NAMES = np.array(["low", "mid: #1", "top"])


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    isolate(tmp_path, monkeypatch)


def pictures(folder):
    for n, label in enumerate(LABELS):
        picture = RNG.integers(99, size=(12 + n % 2, 12, 3), dtype=np.uint8)
        picture[..., label] += 150
        (folder / "my pictures" / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / f"my pictures/{label}/{n}.jpg")
    return "my pictures", {"input_shape": (3, 12, 12)}


def table(folder):
    rows = [
        f"{900 + 50 * x + RNG.random():.2f},{RNG.random() / 1e3:.6f},{NAMES[x]}" for x in LABELS
    ]
    (folder / "table.csv").write_text("\n".join(["pressure,drift,level: 1", *rows]))
    return "table.csv", {"label_column": "level: 1", "standardize": True}


def series(folder):
    values = 9.81 + RNG.normal(0, 0.1, (60, 3, 20)) + np.eye(3)[LABELS][..., None]
    np.savez(folder / "series.npz", x=values, y=NAMES[LABELS])
    return "series.npz", {"axes": ("channels", "steps"), "n_steps": 20}


def recordings(folder):
    for n, label in enumerate(LABELS):
        times = 5e6 + np.linspace(0, 199_000, 300)
        events = [(RNG.integers(40) + 40 * label, RNG.integers(4), 1, t) for t in times]
        write_events(folder / f"camera/{label}/{n}.npy", events)
    return "camera", {"bin_seconds": 0.004, "downsample": 2, "time_origin": "first_event"}


@pytest.mark.parametrize("make", [pictures, table, series, recordings])
def test_from_data_to_a_proof_with_no_editing(tmp_path, make):
    data, stated = make(tmp_path)
    assert "tssl train config.yaml" in tssl("init", data).stdout
    settings = load_config("config.yaml").network
    assert {key: getattr(settings, key) for key in stated} == stated
    assert len((tmp_path / "config.yaml").read_text().splitlines()) <= 25
    trained = tssl("train", "config.yaml", "--epochs", 8, "--json")
    assert trained.json["accuracy"] > 0.9 and "leave out" not in trained.stderr
    tssl("export", "model.pt", "--target", "nir", "-o", "bundle")
    assert tssl("verify", "bundle", "--data", data, "--json").json["accuracy"] > 0.9


@pytest.mark.parametrize("asked", ["classes by step", "values by step", "values of stills"])
def test_other_tasks_learn_with_no_editing(asked):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 30, 2))
    y = np.roll(x[..., 0], 1, axis=1).cumsum(axis=1) / 3
    if asked == "classes by step":
        y = (x[..., 0] > 0).astype(int)
    if asked == "values of stills":
        x = rng.normal(size=(300, 3))
        y = x[:, 0] - x[:, 1]
    np.savez("own.npz", x=x, y=y)
    assert ("128R" in tssl("init", "own.npz").stdout) == asked.endswith("by step")
    trained = tssl("train", "config.yaml", "--epochs", 15, "--json").json
    assert (trained["validation_accuracy"] or trained["validation_r2"]) > 0.75


@pytest.mark.parametrize("make", [pictures, table, series, recordings])
def test_the_config_is_placed_as_its_model_will_be(tmp_path, make):
    data, _ = make(tmp_path)
    tssl("init", data)
    fit = ("fit", "--chip", "loihi1", "--json")  # a chip that tells spikes from graded input
    before = tssl(*fit, "config.yaml").json
    tssl("train", "config.yaml", "--epochs", 1)
    assert before == tssl(*fit, "model.pt").json

    (tmp_path / data).rename(f"moved {data}")
    assert "at data_path" in refusal("fit", "config.yaml")
    assert before == tssl(*fit, "config.yaml", "--data", f"moved {data}").json


def test_no_file_is_replaced_unasked(tmp_path):
    data, _ = table(tmp_path)
    tssl("init", data, "-o", "configs/a.yaml")
    assert load_config("configs/a.yaml").network.data_path == (tmp_path / data).as_posix()
    assert "--force" in refusal("init", data, "-o", "configs/a.yaml")
    assert (
        "60 samples" in tssl("init", data, "-o", "configs/a.yaml", "--force", "--json").json["data"]
    )
    assert "not from tssl init" in refusal("init", data, "-o", data, "--force")


def test_data_without_labels_is_refused(tmp_path):
    np.savez("own.npz", x=RNG.random((9, 4)))
    assert "has no labels" in refusal("init", "own.npz")
    assert "does not exist" in refusal("init", "typo")
    assert not (tmp_path / "config.yaml").exists()
