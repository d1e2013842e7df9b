"""The netx file: what is refused, and what the real lava-dl computes from the rest."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from exporters.lava.netx.hdf5 import read_settings
from hardware_models.errors import TsslError
from hardware_models.quantized import POWER_OF_TWO_RESET
from tests.support.helpers import FIXTURES
from tests.support.networks import (
    assert_same_layers,
    chain_of,
    dense,
    deployment_of,
    neurons,
    run_engine,
    write_bundle,
)
from tests.support.random_graphs import Case, random_case
from tssl_deploy import export, load_model, open_bundle, verify

FROZEN = FIXTURES / "netx_v1.net"


def netx_case(features, n_steps):
    """A random chain whose biases and one-signed weights netx can hold."""
    case = random_case(5, features, n_steps, batch=6)
    populations = [
        replace(x, neurons=replace(x.neurons, bias=np.clip(x.neurons.bias // 64, -4095, 4095) * 64))
        for x in case.network.populations
    ]
    projections = [
        replace(x, synapses=x.synapses.with_weight(x.synapses.weight.clip(min=-254)))
        for x in case.network.projections
    ]
    network = replace(case.network, populations=tuple(populations), projections=tuple(projections))
    return Case(replace(case.deployment, network=network), case.samples)


def random_network(*features):
    return random_case(0, features).network


def one_layer(weights, **fields):
    return chain_of(("only", dense([weights]), neurons(10, 0, 4096, **fields)))


def contents(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        return {name: dataset[()].tolist() for name, dataset in datasets.items()}


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (random_network("recurrent"), r"'layer\d': .*recurrent spikes.*--target lava"),
        (random_network("skip"), r"'layer\d': .*chain.*--target lava"),
        (one_layer([2, 4], reset_by=640), "'only': .*reset by subtraction.*--target lava"),
        (random_network("readout"), "'layer1': netx has no port for the voltage"),
        (random_network("unfoldable"), "'layer1': netx has no pooling"),
        (one_layer([0, 0]), "'only': netx cannot load a dense layer whose weights are all zero"),
        (one_layer([-64, 0]), "'only': netx would alter the weight -64"),
        (one_layer([2, 4], bias=np.array([65], np.int32)), "'only': .* multiples of 64"),
        (one_layer([2, 4], bias=np.array([2**18], np.int32)), "'only': .* up to 262,080"),
    ],
)
def test_what_netx_cannot_express_is_refused_by_name(network, message, tmp_path):
    """https://github.com/lava-nc/lava-dl/issues/210"""
    with pytest.raises(TsslError, match=message):
        write_bundle(deployment_of(network, 3), tmp_path, "netx")
    assert not (tmp_path / "network.net").exists()


def test_the_file_format_is_unchanged(tmp_path):
    network = one_layer([-6, 14], bias=np.array([128], np.int32))
    write_bundle(deployment_of(network, 3), tmp_path, "netx")
    assert contents(tmp_path / "network.net") == contents(FROZEN)
    assert read_settings(FROZEN).layer_names == ["only"]


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    path = write_bundle(deployment_of(one_layer([2, 4]), 3), tmp_path, "netx") / "network.net"
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(TsslError, match="format version 2"):
        run_engine(tmp_path, "lava", [], target="netx")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(TsslError, match="missing or damaged"):
        run_engine(tmp_path, "lava", [], target="netx")


@pytest.mark.netx
@pytest.mark.parametrize(
    ("case", "n_steps", "all_layers"),
    [
        ("graded-bias", 1, True),
        ("negative-positive", 5, True),
        ("conv-ties-bias", 4, True),  # small weights, which the loader scales up
        ("pool-graded-bias", 5, True),
        ("pool-graded-saturation", 8, False),
    ],
)
def test_real_netx_gives_the_same_spikes(case, n_steps, all_layers, tmp_path):
    """https://github.com/lava-nc/lava-dl/issues/260, /issues/149 and /issues/304"""
    case = netx_case(case.split("-"), n_steps)
    write_bundle(case.deployment, tmp_path, "netx")
    found = run_engine(tmp_path, "lava", np.split(case.samples, 2), all_layers, "netx")
    assert all(output.std() > 0 for output in found.values())
    last = case.network.output.name
    assert_same_layers(found, case.outputs if all_layers else {last: case.outputs[last]})


@pytest.mark.netx
def test_real_netx_gives_the_same_spikes_from_padded_samples(tmp_path):
    case = netx_case(["bias"], 5)
    scheme = replace(case.deployment.scheme, layout={POWER_OF_TWO_RESET: True})
    write_bundle(replace(case.deployment, scheme=scheme), tmp_path, "netx")
    found = run_engine(tmp_path, "lava", np.split(case.samples, 2), target="netx")
    assert all(output.std() > 0 for output in found.values())
    assert_same_layers(found, case.outputs)


@pytest.mark.netx
@pytest.mark.parametrize(("name", "samples"), [("FashionMNIST_400_400", 50), ("MNIST_CNN", 10)])
def test_trained_networks_verify_in_real_netx(name, samples, test_data, fashion_dir, tmp_path):
    reference = test_data / "reference"
    data = test_data / "data" if name == "MNIST_CNN" else fashion_dir
    config = reference / f"configs/{name}.yaml"
    model = load_model(reference / f"checkpoints/{name}.pth", config)
    model.calibrate_on(model.load_data("train", data))
    export(model, "netx", tmp_path / "bundle")
    split = model.load_data("test", data).subset(slice(samples))
    result = verify(open_bundle(tmp_path / "bundle"), split)
    assert (result.engine, result.samples) == ("lava", samples)
    assert all(layer.spikes > 0 and layer.mismatched_spikes == 0 for layer in result.layers)
    assert result.accuracy >= 0.75
