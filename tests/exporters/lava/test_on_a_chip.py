"""What the Lava graph declares for a real chip, and what is said to stand in its way."""

import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from exporters.lava.environment import LAVA
from exporters.lava.netx.hdf5 import read_settings
from exporters.targets import get_target
from hardware_models.chips import load_chip
from hardware_models.loihi.placement import place
from hardware_models.quantized import POWER_OF_TWO_RESET
from tests.conformance.engines import check_lava
from tests.support.networks import deployment_of, write_bundle
from tests.support.random_graphs import Case, random_case

PARTS = """
import json, tssl_network
from tssl_runtime.exporters.lava.processes.network import StockModel
keys = ("reset_interval", "num_weight_bits")
parts = StockModel(tssl_network.make_process()).parts
print(json.dumps([(type(x).__name__, *map(x.proc_params.get, keys)) for x in parts]))
"""


def with_scheme(case, network=None, **changes):
    scheme = replace(case.deployment.scheme, **changes)
    return Case(
        replace(case.deployment, network=network or case.network, scheme=scheme), case.samples
    )


def padded(case):
    return with_scheme(case, layout={POWER_OF_TWO_RESET: True})


def in_lava(code, bundle):
    command = [LAVA.python(), "-E", "-c", code]
    result = subprocess.run(command, cwd=bundle, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("engine", ["lava", "lava-fast"])
def test_padded_samples_give_the_same_spikes(engine, tmp_path):
    """Biases and loops keep the network firing during the padding."""
    case = padded(random_case(1, ["bias", "recurrent", "delay", "still", "readout"], n_steps=5))
    check_lava(case, write_bundle(case.deployment, tmp_path), engine)


def test_a_padded_bundle_resets_at_a_power_of_two_in_a_users_graph(tmp_path):
    case = padded(random_case(2, ["bias"], n_steps=5))
    bundle = write_bundle(case.deployment, tmp_path)
    np.save(bundle / "samples.npy", case.samples)
    (code,) = re.findall(r"```python\n(.*?)```", (bundle / "README.md").read_text(), re.DOTALL)
    answers, parts = in_lava(f"{code}np.save('out.npy', outputs){PARTS}", bundle).splitlines()
    assert [x[1] for x in json.loads(parts) if x[0] == "LIFReset"] == [8, 8]
    output = case.outputs[case.network.output.name]
    found = np.load(bundle / "out.npy").reshape(len(case.samples), 8, -1).swapaxes(0, 1)
    np.testing.assert_array_equal(found[:5], output)
    assert answers == str(case.deployment.interface.readout.predict(output))


def test_a_padded_netx_file_states_its_interval(tmp_path):
    write_bundle(padded(random_case(2, [], n_steps=5)).deployment, tmp_path, "netx")
    settings = read_settings(tmp_path / "network.net")
    assert (settings.reset_interval, settings.interface.n_steps) == (8, 5)


def test_lava_gets_the_weight_bits_that_placement_counts_and_computes_the_same(tmp_path):
    case = random_case(4, ["conv", "skip", "delay", "graded", "ties"])
    projections = [
        replace(x, synapses=x.synapses.with_weight(x.synapses.weight.clip(-16, 14)))
        for x in case.network.projections
    ]
    case = with_scheme(case, replace(case.network, projections=tuple(projections)), weight_bits=4)
    assert all(output.std() > 0 for output in case.outputs.values())
    bundle = write_bundle(case.deployment, tmp_path)
    check_lava(case, bundle, "lava")
    declared = [(kind, bits) for kind, _, bits in json.loads(in_lava(PARTS, bundle)) if bits]
    assert set(declared) == {("Conv", 8), ("Dense", 4), ("DelayDense", 4)}
    words = sum(
        -(-each.synapses.weight.size * bits // 64)
        for each, (_, bits) in zip(projections, declared, strict=True)
    )
    placement = place(case.network, load_chip("loihi1"), weight_bits=4, graded_input=True)
    assert sum(layer.usage["synapse_bytes"].sum() for layer in placement.layers) == 8 * words


@pytest.mark.parametrize("features", [[], ["recurrent", "subtract", "readout"], ["conv", "skip"]])
def test_the_obstacles_name_the_processes_of_ours_that_the_graph_holds(features, tmp_path):
    deployment = random_case(3, features, n_steps=4).deployment
    built = {kind for kind, *_ in json.loads(in_lava(PARTS, write_bundle(deployment, tmp_path)))}
    found = get_target("lava").obstacles(deployment)
    named = set(re.findall("SampleGate|VoltageProbe", found.get("cpu_processes", "")))
    named |= {"ProgrammableLIF"} if "microcode" in found else set()
    assert named == built - {"LIFReset", "Dense", "DelayDense", "Conv"}
    assert "archived" in found["compiler"]


@pytest.mark.parametrize(
    ("n_steps", "words"),
    [(1, None), (16, None), (5, "is 5 steps.*to 8 steps"), (300, "512 steps may be too long")],
)
def test_a_reset_interval_that_the_chip_lacks_is_named(n_steps, words):
    found = get_target("netx").obstacles(deployment_of(random_case(0, []).network, n_steps))
    if words is None:
        assert list(found) == ["compiler"]
    else:
        assert re.search(words, found["reset_interval"])
