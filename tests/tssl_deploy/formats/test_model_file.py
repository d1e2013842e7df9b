import io
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch

import tssl_deploy as td
from tests.support.helpers import FIXTURES, refusal, same_weights, stripes, tssl, write_task

FROZEN = FIXTURES / "formats_v1"


def frozen_content():
    return torch.load(FROZEN / "bundle" / "model.pt", weights_only=True)


def test_version_1_files_open_whole(tmp_path):
    model, bundle = td.load_model(FROZEN / "model.pt"), td.open_bundle(FROZEN / "bundle")
    test = model.load_data("test", FROZEN / "stripes.npz")
    result = td.verify(bundle, test, "native")

    assert td.evaluate(model, test).accuracy == 0.7
    assert same_weights(model, bundle.model)
    assert model.config["network"]["lr"] == 0.01
    assert [layer.name for layer in bundle.model.quantization] == ["conv_1", "output"]
    assert result.agrees
    assert result.spikes == 4597

    shutil.copytree(FROZEN, tmp_path, dirs_exist_ok=True)
    words = ("-o", tmp_path / "model.pt", "--resume", "--epochs", 4)
    assert "Resuming after epoch 3" in tssl("train", tmp_path / "task.yaml", *words).stderr


def test_a_saved_model_comes_back_the_same_and_holds_no_path(tmp_path):
    model = td.train(write_task(tmp_path, bias=True)).quantize(4)
    model.save(tmp_path / "m.pt")
    loaded, images = td.load_model(tmp_path / "m.pt"), stripes(9, 2)[0]
    assert same_weights(model, loaded)
    assert (loaded.interface, loaded.quantization) == (model.interface, model.quantization)
    assert (loaded.calibration == model.calibration).all()
    assert (loaded.chip_spikes(images)["output"] == model.chip_spikes(images)["output"]).all()
    assert b"stripes" not in (tmp_path / "m.pt").read_bytes()


def test_a_checkpoint_that_carries_code_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"net": Trap()}, tmp_path / "trap.pth")
    assert "carries code" in refusal("eval", tmp_path / "trap.pth")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c: c.update(version=3), "format version 3.*Upgrade"),
        (lambda c: c["weights"]["layers.0.weight"][0].fill_(torch.nan), "NaN .*layers.0.weight"),
        (lambda c: c.pop("interface"), "damaged"),
        (lambda c: c["interface"].update(n_steps=10**9), "above the limit of 100,000"),
        (lambda c: c["calibration"].update(shape=(10**6, 10**6)), "above the limit"),
        (lambda c: c["loihi"][0].update(threshold=2**20), "threshold is 67108864"),
    ],
)
def test_damaged_content_is_refused(tmp_path, damage, message):
    content = frozen_content()
    damage(content)
    torch.save(content, tmp_path / "bad.pt")
    with pytest.raises(td.TsslError, match=rf"bad\.pt.*{message}"):
        td.load_model(tmp_path / "bad.pt")


def test_fuzzed_files_load_unchanged_or_are_refused(tmp_path):
    """Some bytes of an archive mean nothing, so both must happen."""
    rng, path, loaded = np.random.default_rng(0), tmp_path / "fuzzed.pt", 0
    sound = td.load_model(FROZEN / "model.pt")
    for _ in range(150):
        raw = bytearray((FROZEN / "model.pt").read_bytes())
        at, cut = rng.integers(len(raw)), rng.random() < 0.2
        if cut:
            del raw[at:]
        else:
            raw[at] ^= int(rng.integers(1, 256))
        path.write_bytes(raw)
        try:
            model = td.load_model(path)
        except td.TsslError as error:
            assert "fuzzed.pt" in str(error)
        else:
            assert same_weights(model, sound) and model.interface == sound.interface
            loaded += 1
    assert 5 < loaded < 100


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS and /proc")
def test_huge_sizes_are_refused_under_a_memory_cap(tmp_path):
    content = frozen_content()
    content["architecture"]["layers"]["output"]["n_outputs"] = 10**9
    torch.save(content, tmp_path / "huge.pt")
    with zipfile.ZipFile(tmp_path / "bomb.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data.pkl", bytes(10**7))
    config = write_task(tmp_path, layers="16000000-16000000")
    script = """
import resource, sys, psutil
from tssl_deploy import TsslError, load_model, train
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call, path in zip((load_model, load_model, train), sys.argv[1:]):
    try:
        call(path)
    except TsslError as error:
        print(error)
"""
    paths = (tmp_path / "huge.pt", tmp_path / "bomb.pt", config)
    printed = subprocess.check_output([sys.executable, "-c", script, *paths], text=True)
    huge, bomb, wide = printed.splitlines()
    assert "size mismatch" in huge
    assert "unpacked size" in bomb
    assert "count of weights" in wide


def authors_checkpoint(folder, weights):
    """As their code saves it on a GPU: the storages name a CUDA device."""
    state = {f"my_parameters.{index}": weight for index, weight in enumerate(weights)}
    buffer = io.BytesIO()
    torch.save(
        {"net": state, "loss": 97.5, "epoch": 3}, buffer, _use_new_zipfile_serialization=False
    )
    on_cuda = buffer.getvalue().replace(b"X\x03\0\0\0cpu", b"X\x06\0\0\0cuda:0")
    assert b"cuda:0" in on_cuda
    (folder / "ckpt.pth").write_bytes(on_cuda)
    return folder / "ckpt.pth"


def test_an_authors_checkpoint_saved_on_cuda_needs_only_its_config(tmp_path):
    ours = td.load_model(FROZEN / "model.pt")
    conv, output = (weight.detach().contiguous() for weight in ours.network.parameters())
    path = authors_checkpoint(tmp_path, [conv[..., None], output])
    assert same_weights(td.load_model(path, FROZEN / "task.yaml"), ours)
    assert "Add --config" in refusal("eval", path)
    assert "'conv_1' has weights of" in refusal(
        "eval", path, "--config", write_task(tmp_path, "5C3")
    )
