"""Reading NIR files that are old, damaged or not NIR at all."""

import shutil
from pathlib import Path

import h5py
import nir
import numpy as np
import pytest

import tssl_deploy as td
from exporters.nir.deployed import graph_deployment
from exporters.nir.lowering import lower
from exporters.nir.storage import read_graph
from hardware_models.errors import TsslError
from tests.support.helpers import FIXTURES, ROOT
from tests.support.nir_nodes import DT, chain, lif, linear
from tssl_deploy.config import load_config
from tssl_deploy.config.building import build_model

GOOD = FIXTURES / "graph_v1.nir"
WEIGHT = "node/nodes/layer0_weights/weight"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copyfile(GOOD, tmp_path / "café graph.nir"))


def replace_entry(path, name, value=None, **dataset):
    with h5py.File(path, "r+") as file:
        file.pop(name, None)
        if dataset:
            file.create_dataset(name, **dataset)
        elif value is not None:
            file[name] = value


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 a zip", GOOD.read_bytes()[:20_000]], ids=len)
def test_empty_foreign_and_cut_files_are_refused(content, path):
    path.write_bytes(content)
    with pytest.raises(TsslError, match=r"café graph\.nir is not a NIR file"):
        read_graph(path)


def test_a_missing_file_and_another_kind_of_hdf5_are_refused(path):
    with pytest.raises(TsslError, match="no such file"):
        read_graph(path.parent)
    replace_entry(path, "node")
    with pytest.raises(TsslError, match="holds no NIR graph"):
        read_graph(path)


@pytest.mark.parametrize(
    ("shape", "message"), [((10**6, 10**6), "above the limit"), ((10**4, 10**4), "and stores 0")]
)
def test_sizes_that_are_only_declared_are_refused(shape, message, path):
    replace_entry(path, WEIGHT, shape=shape, dtype="f4", chunks=(10, 10))
    with pytest.raises(TsslError, match=f"layer0_weights/weight.*{message}"):
        read_graph(path)


def test_a_large_layer_of_zeros_is_not_mistaken_for_that(tmp_path):
    nir.write(tmp_path / "zeros.nir", chain((2000,), nir.Linear(np.zeros((1000, 2000)))))
    assert read_graph(tmp_path / "zeros.nir").nodes["n0"].weight.shape == (1000, 2000)


@pytest.mark.parametrize("kind", ["soft", "external link", "external bytes", "virtual"])
def test_links_are_not_followed(kind, path):
    other = str(shutil.copyfile(GOOD, path.with_name("other.nir")))
    if kind == "external bytes":
        replace_entry(path, WEIGHT, shape=(2, 2), dtype="f4", external=[(other, 0, 16)])
    elif kind == "virtual":
        with h5py.File(path, "r+") as file:
            layout = h5py.VirtualLayout(file[WEIGHT].shape, "f4")
            layout[:] = h5py.VirtualSource(other, WEIGHT, layout.shape)
            del file[WEIGHT]
            file.create_virtual_dataset(WEIGHT, layout)
    else:
        link = h5py.SoftLink("/node") if kind == "soft" else h5py.ExternalLink(other, WEIGHT)
        replace_entry(path, WEIGHT, link)
    with pytest.raises(TsslError, match="is a link to other data"):
        read_graph(path)


def test_a_graph_that_contains_itself_is_refused(path):
    with h5py.File(path, "r+") as file:
        file["node/nodes/again"] = file["node"]
    with pytest.raises(TsslError, match="appears twice"):
        read_graph(path)


@pytest.mark.parametrize("depth", [16, 17])
def test_graphs_nest_up_to_the_limit(depth, path):
    graph = chain((6,), linear(6, 6), lif(6))
    for _ in range(depth):
        graph = chain((6,), graph)
    nir.write(path, graph)
    if depth == 16:
        assert len(lower(read_graph(path), DT).populations) == 1
    else:
        with pytest.raises(TsslError, match=r"nesting.*above the limit of 16"):
            read_graph(path)


@pytest.mark.parametrize(
    ("entry", "value", "message"),
    [
        ("layer0/type", "Izhikevich", "'layer0' has the type Izhikevich"),
        ("layer0/tau_mem", None, "'layer0' is not a valid CubaLIF.*tau_mem"),
        ("layer0/refractory", 2.0, "'layer0' is not a valid CubaLIF.*refractory"),
    ],
)
def test_unknown_nodes_and_fields_are_never_dropped(entry, value, message, path):
    replace_entry(path, f"node/nodes/{entry}", value)
    with pytest.raises(TsslError, match=message):
        read_graph(path)


def test_fields_that_old_versions_lack_get_their_defaults(path):
    """https://github.com/neuromorphs/NIR/issues/142"""
    for field in ("v_reset", "w_in"):
        replace_entry(path, f"node/nodes/layer0/{field}")
    replace_entry(path, "node/nodes/layer0/v_threshold", 2.0)
    node = read_graph(path).nodes["layer0"]
    assert node.v_threshold.shape == node.r.shape
    assert (set(node.v_reset), set(node.w_in), set(node.v_threshold)) == ({0}, {1}, {2})


def test_a_file_of_one_node_is_a_graph(path):
    nir.write(path, lif(3))
    assert lower(read_graph(path), DT).input_shape == (3,)


def is_refused(path):
    """Anything but a result or a refusal fails the test."""
    try:
        graph_deployment(read_graph(path))
    except TsslError:
        return True
    return False


def test_damage_that_hangs_the_hdf5_library_is_refused(path):
    content = bytearray(GOOD.read_bytes())
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)  # free space of size 0
    path.write_bytes(content)
    assert is_refused(path)


def damage_bytes(path, rng):
    content = np.frombuffer(GOOD.read_bytes(), dtype=np.uint8).copy()
    places = rng.choice(np.flatnonzero(content), rng.integers(1, 4))
    content[places] = rng.integers(0, 256, len(places))
    path.write_bytes(content.tobytes())


def damage_entry(path, rng, source=GOOD):
    odd_values = [None, "text", -1, 0, 2**62, 1e308, np.nan, np.inf, 1j, True, [b"a", b"b"]]
    odd_values += [np.zeros(0), np.ones((2, 3)), np.ones((1,) * 9), h5py.Empty("f4")]
    shutil.copyfile(source, path)
    names = []
    with h5py.File(path) as file:
        file.visit(names.append)
    replace_entry(path, rng.choice(names), odd_values[rng.integers(len(odd_values))])


def damage_entry_of_a_graph_with_every_feature(path, rng):
    damage_entry(path, rng, FIXTURES / "graph_v2.nir")


@pytest.mark.parametrize(
    "damage", [damage_bytes, damage_entry, damage_entry_of_a_graph_with_every_feature]
)
def test_random_damage_gives_a_result_or_a_refusal(damage, path):
    rng, refusals = np.random.default_rng(0), 0
    for _ in range(60):
        damage(path, rng)
        refusals += is_refused(path)
    assert 10 < refusals < 60


def test_our_graph_keeps_how_its_events_were_binned(test_data, tmp_path):
    config, recordings = ROOT / "examples/nmnist_30.yaml", test_data / "data/NMNIST"
    model = build_model(load_config(config))
    assert model.source.binary and model.source.stabilize
    td.export(model, "nir", tmp_path / "ours.nir", float_arithmetic=True)
    again = td.load_model(tmp_path / "ours.nir", data=recordings)
    ours, theirs = (x.load_data("test", recordings).subset(slice(3)).read() for x in (model, again))
    assert ours.any()
    np.testing.assert_array_equal(theirs, ours)
