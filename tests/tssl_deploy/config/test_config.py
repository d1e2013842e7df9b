import random

import pytest
import yaml

from hardware_models.errors import TsslError
from tests.support.helpers import ROOT
from tssl_deploy.config import Config, load_config, with_settings
from tssl_deploy.config.building import data_path, known_input_shape, layer_inputs
from tssl_deploy.training import train

CLEAN = """\
Network:
  dataset: "MNIST"
  n_steps: 5
  lr: 0.0005  # café
  loss: "kernel"
  n_class: 10

Layers:
  conv_1:
    type: "conv"
    in_channels: 1
    out_channels: 15
    kernel_size: 5
  pooling_1:
    type: "pooling"
    kernel_size: 2
    threshold: 0.5
  output:
    type: "linear"
    n_inputs: 2160
    n_outputs: 10
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / "net.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        config = load_config(path)
        layer_inputs(config, (1, 28, 28))
        return config

    return read


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("0.0005", "5e-4"),
        CLEAN.replace(": 5\n", ': "5"\n').replace("0.0005", "'0.0005'"),
        CLEAN.replace("Network", "NETWORK").replace("n_steps", "N_Steps").replace("Lay", "lay"),
        CLEAN.replace('"MNIST"', "mnist").replace('"conv"', "Conv").replace('kernel"', 'KERNEL"'),
        CLEAN.replace("kernel_size: 5", "kernel_size: (5, 5)\n    dilation: 1\n    groups: 1"),
        CLEAN.replace('type: "pooling"', "<<: {type: pooling, kernel_size: 3}"),
        "version: 1\n" + CLEAN,
    ],
)
def test_files_as_people_save_them(read, variant):
    assert read(variant).to_dict() == read(CLEAN).to_dict()
    assert read(variant).network.lr == 0.0005


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_steps", "n_stpes", r"line 3: .*'n_stpes'. Did you mean 'n_steps'"),
        ("lr:", "learning_rate:", "line 4: .*Did you mean 'lr'"),
        ("Layers", "Layer", "line 8: .*Did you mean 'layers'"),
        ("  n_class", "  LR: 1\n  n_class", "line 6: 'LR' is already set on line 4"),
        ("pooling_1", "conv_1", "line 14: 'conv_1' is already set on line 9"),
        ("2160", "2000", "line 18: layer 'output' .*15 x 12 x 12. Write n_inputs: 2160"),
        ("in_channels: 1", "in_channels: 3", "line 9: .*Write in_channels: 1"),
        ("kernel_size: 5", "kernel_size: 29", "line 9: .*kernel larger than its input"),
        ("n_class: 10", "n_class: 7", "10 outputs, and n_class is 7"),
        ('"conv"', "convv", "line 10: .*Did you mean 'conv'"),
        ("0.0005", "0,0005", "line 4: 'lr' is '0,0005'"),
        ("0.0005", ".nan", "line 4: 'lr'"),
        ("n_steps: 5", "n_steps: 1000000", "line 3: .*100000"),
        ("n_steps: 5", "augment: {shfit: 2}", "line 3: .*Did you mean 'shift'"),
        ("n_steps: 5", "refractory: 2", "line 3: 'refractory' would change the computation"),
        ("n_steps: 5", "model: Izhikevich", "line 3: 'model' is 'izhikevich'"),
        ("kernel_size: 5", "kernel_size: 5\n    dilation: 2", "line 14: 'dilation' would change"),
        ("kernel_size: 2", "kernel_size: 2\n    stride: 1", "line 17: 'stride' would change"),
        ("out_channels: 15", "out_channels: 9999999", "above the limit of 16,777,216"),
        ("    out_channels: 15\n", "", "line 9: 'out_channels' is missing"),
        ("  n_steps", "\tn_steps", "line 3: not valid YAML"),
        ("Network:", "version: 2\nNetwork:", "version is 2.*Upgrade"),
    ],
)
def test_mistakes_are_named_with_place_and_fix(read, old, new, message):
    with pytest.raises(TsslError, match=message):
        read(CLEAN.replace(old, new))


ALIAS_BOMB = "a0: &a0 [x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 10)}]\n" for i in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "holds no 'key: value'"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a YAML text file"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (ALIAS_BOMB, "fewer aliases"),
        ("a: &a [*a]", "nesting"),
        ("a: " + "[" * 5000, "nests deeper|not valid"),
        ("#" * 2**21, "limit of 1,048,576"),
    ],
    ids=["empty", "binary", "cut off", "aliases", "cycle", "deep", "huge"],
)
def test_files_that_are_no_config(read, text, message):
    with pytest.raises(TsslError, match=message):
        read(text)


def test_a_forks_config_only_warns_until_it_trains(read, caplog):
    extra = (
        "n_steps: 5\n  rule: NA\n  save_path: x\n  gpu: 0\n  momentum: 0.9\n  data_path: 'D:\\d'"
    )
    config = read(CLEAN.replace("n_steps: 5", extra))
    assert data_path(config, None) is None
    assert all(word in caplog.text for word in ("'na'", "save_path", "gpu", "momentum", "D:\\d"))
    with pytest.raises(TsslError, match="line 7: 'momentum' would change"):
        train(config)
    with pytest.raises(TsslError, match="rule 'na'"):
        train(read(CLEAN.replace("n_steps: 5", "rule: NA")))


@pytest.mark.parametrize("line", ["optimizer: SGD", "optimizer: {type: adam}", "optimiser: adam"])
def test_a_forks_optimizer_stops_only_training(read, line):
    config = read(CLEAN.replace("n_steps: 5", f"n_steps: 5\n  {line}"))
    assert config.to_dict() == read(CLEAN).to_dict()
    with pytest.raises(TsslError, match=r"line 4: 'optimi[sz]er'"):
        train(config)


def test_what_a_fork_switches_off_is_no_obstacle(read):
    off = "n_steps: 5\n  norm: False\n  is_bn: no\n  refractory: 0\n  momentum: 0"
    config = read(CLEAN.replace("n_steps: 5", off).replace("size: 5", "size: 5\n    bn: false"))
    assert config.to_dict() == read(CLEAN).to_dict() and not config.training_only
    with pytest.raises(TsslError, match="'leak' would change"):  # ours cannot be switched off
        read(CLEAN.replace("n_steps: 5", "leak: false"))


def test_all_refusals_come_at_once(read):
    text = CLEAN.replace("n_steps: 5", "n_steps: five\n  norm: True\n  is_bn: True\n  epochs: 0")
    text = text.replace("size: 5", "size: 5\n    skip_path: pooling_1\n    log_tau: 1.2")
    with pytest.raises(TsslError) as refusal:
        read(text.replace('"linear"', "dense"))
    keys = ("'n_steps'", "'norm'", "'is_bn'", "'epochs'", "'skip_path'", "'log_tau'", "'dense'")
    lines = str(refusal.value).splitlines()
    assert [sum(key in line for line in lines) for key in keys] == [1] * len(lines)


def test_an_unknown_data_set_is_refused_only_without_data(read, caplog):
    config = read(CLEAN.replace('"MNIST"', "MINST"))
    with pytest.raises(TsslError, match=r"line 2: .*Did you mean 'MNIST'.*add --data"):
        data_path(config, None)
    assert data_path(config, "mine").name == "mine"
    assert "Did you mean 'MNIST'? mine is read as data of your own" in caplog.text


def test_a_known_camera_needs_no_input_shape():
    config = load_config({"dataset": "CIFAR10_DVS", "Layers": "8C3-P2"})
    assert known_input_shape(config) == (2, 128, 128) and config.layers["output"].n_outputs == 10
    smaller = with_settings(config, crop=(0, 8, 128, 100), downsample=4)
    assert known_input_shape(smaller) == (2, 25, 32)


def test_a_dictionary_is_read_as_its_file_is(read):
    config = read(CLEAN)
    assert load_config(yaml.safe_load(CLEAN)).to_dict() == config.to_dict()
    assert load_config(config.to_dict()).to_dict() == config.to_dict()
    with pytest.raises(TsslError, match=r"The config: .*'n_stpes'. Did you mean 'n_steps'"):
        load_config({"n_stpes": 5, "layers": 32})
    with pytest.raises(TsslError, match="of the type list"):
        load_config([])


def test_the_papers_notation_builds_the_authors_network(read, test_data):
    ours = read("Network: {dataset: MNIST}\nLayers: 15C5-P2-40C5-P2-300")
    theirs = load_config(test_data / "reference/configs/MNIST_CNN.yaml")
    shapes = [list(layer_inputs(config, (1, 28, 28)).values()) for config in (ours, theirs)]
    assert shapes[0] == shapes[1]
    assert shapes[0][-2:] == [(40, 4, 4), (300,)]
    with pytest.raises(TsslError, match="'15X5' in"):
        read("Network: {dataset: MNIST}\nLayers: 15X5")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.yaml")), ids=lambda p: p.name)
def test_examples_are_sound_and_survive_a_model_file(path, caplog):
    config = load_config(path)
    assert len(layer_inputs(config, known_input_shape(config))) >= 2
    assert Config.from_dict(config.to_dict(), "model.pt").to_dict() == config.to_dict()
    assert not caplog.text


def test_fuzzed_configs_load_or_are_refused(tmp_path):
    """Many edits leave a sound config, so both must happen."""
    rng, path, loaded = random.Random(0), tmp_path / "fuzzed.yaml", 0
    for _ in range(300):
        start = rng.randrange(len(CLEAN))
        text = "".join(rng.choices("ab01-.:[]{}&*!<\"' \n\0", k=rng.randrange(4)))
        path.write_bytes((CLEAN[:start] + text + CLEAN[start + rng.choice([0, 1, 20]) :]).encode())
        try:
            assert layer_inputs(load_config(path), (1, 28, 28))
            loaded += 1
        except TsslError:
            continue
    assert 30 < loaded < 270
