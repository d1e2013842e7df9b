import math

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from hardware_models.chips import load_chip
from hardware_models.errors import TsslError
from hardware_models.loihi.placement import place
from hardware_models.network import Projection
from hardware_models.synapses import Synapses
from tests.support.networks import chain_of, listed_synapses, neurons
from tests.support.random_graphs import case_for_loihi

LOIHI1, LOIHI2 = load_chip("loihi1"), load_chip("loihi2")


def dense(name, inputs, outputs, **fields):
    return name, Synapses(np.zeros((outputs, inputs), np.int32), (inputs,)), neurons(**fields)


def placed(chip, *layers, more=(), weight_bits=8, graded_input=False):
    return place(
        chain_of(*layers, more=more), chip, weight_bits=weight_bits, graded_input=graded_input
    )


def usage_from_single_synapses(network, placement):
    """Counts each core's resources the slow way, from a list of every synapse."""
    homes = {
        layer.name: blocks.block_of_neuron + span.start
        for layer, blocks, span in zip(
            placement.layers, placement.blocks, placement.spans, strict=True
        )
    }
    usage = {name: np.zeros(placement.cores, int) for name in placement.layers[0].usage}
    usage["neurons"] = np.bincount(np.concatenate(list(homes.values())))
    for projection in network.projections:
        synapses, home = projection.synapses, homes[projection.target]
        unpooled = Synapses(
            synapses.weight, synapses.pooled_shape, (1, 1), synapses.stride, synapses.padding
        )
        axons, wires = listed_synapses(unpooled), listed_synapses(synapses)
        for core in np.unique(home):
            own = np.flatnonzero(home == core)
            usage["input_axons"][core] += axons[own].any(axis=0).sum()
            if projection.source in homes:
                np.add.at(usage["output_axons"], homes[projection.source], wires[own].any(axis=0))
            rows = np.unique(own // (len(home) // len(synapses.weight)))
            usage["synapse_bytes"][core] += 8 * math.ceil(synapses.weight[rows].size / 8)
    return usage


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    goal=st.sampled_from(["cores", "latency"]),
    limits=st.fixed_dictionaries(
        {
            "neurons_per_core": st.integers(4, 300),
            "synapse_bytes_per_core": st.integers(400, 5_000),
            "input_axons_per_core": st.none() | st.integers(60, 700),
            "output_axons_per_core": st.none() | st.integers(20, 500),
            "mesh_columns": st.integers(1, 3),
            "mesh_rows": st.integers(1, 3),
            "cores_per_tile": st.integers(1, 4),
        }
    ),
)
def test_no_placement_breaks_a_limit(seed, goal, limits):
    network, chip = case_for_loihi(seed).network, LOIHI1.model_copy(update=limits)
    try:
        placement = place(network, chip.placed_for(goal), weight_bits=8, graded_input=False)
    except TsslError:
        reject()
    for resource, used in usage_from_single_synapses(network, placement).items():
        assert used.max() <= (limits[f"{resource}_per_core"] or math.inf)
        assert used.tolist() == [n for cores in placement.layers for n in cores.usage[resource]]
    assert np.unique(placement.tiles, axis=0, return_counts=True)[1].max() <= chip.cores_per_tile
    assert placement.tiles[:, 1].max() < chip.mesh_rows
    assert placement.chips == math.ceil(placement.cores / chip.cores)
    assert placement.chips == place(network, chip, weight_bits=8, graded_input=False).chips


def test_the_binding_limit_is_named():
    """167 neurons of 784 one-byte weights fill 128 KB, and 327 of 400."""
    layers = [dense("a", 784, 400), dense("b", 400, 400), dense("c", 400, 10)]
    described = placed(LOIHI1, *layers).to_dict()["layers"]
    assert [each["cores"] for each in described] == [3, 2, 1]
    assert described[0]["binding_limit"] == "synapse_bytes"
    assert described[0]["fill"]["synapse_bytes"] == 134 * 784 / 2**17


def test_fewer_weight_bits_need_fewer_cores():
    assert placed(LOIHI1, dense("a", 784, 400), weight_bits=2).cores == 1


def test_loihi2_stores_what_the_lava_graph_holds():
    """16 bits for each dense weight, and each weight again for each source of its window."""
    pooled = ("a", Synapses(np.zeros((10, 16), np.int32), (1, 8, 8), pool=(2, 2)), neurons())
    stored = [placed(chip, pooled).layers[0].usage["synapse_bytes"] for chip in (LOIHI1, LOIHI2)]
    assert stored == [160, 160 * 2 * 4]


def test_a_kernel_is_stored_once_on_a_core():
    conv = ("conv", Synapses(np.zeros((15, 1, 5, 5), np.int32), (1, 28, 28)), neurons())
    (cores,) = placed(LOIHI1, conv).layers
    assert len(cores) == 9  # 8,640 neurons
    assert cores.usage["synapse_bytes"].max() <= 376


def test_a_convolution_too_wide_for_the_axons_is_refused_with_its_fan_in():
    """https://github.com/fangwei123456/spikingjelly/issues/543"""
    wide = ("wide", Synapses(np.zeros((8, 512, 3, 3), np.int32), (512, 8, 8)), neurons())
    with pytest.raises(TsslError, match=r"'wide': one neuron needs 4,608 input axons.*4,096"):
        placed(LOIHI1, wide)
    assert placed(LOIHI2, wide).cores == 1


def test_features_that_the_chip_lacks_are_named():
    layers = [dense("a", 4, 4)]
    assert not placed(LOIHI2, *layers, graded_input=True).missing_features
    narrow = LOIHI1.model_copy(update={"weight_bits": 4})
    graded, bits = placed(narrow, *layers, graded_input=True).missing_features
    assert "graded input" in graded
    assert "8-bit weights" in bits


def test_firing_at_the_threshold_needs_no_programmable_neuron():
    placement = placed(LOIHI1, dense("a", 4, 4, fires_at_threshold=True))
    assert placement.missing_features == placement.notes == ()


def test_a_programmable_neuron_and_a_long_delay_are_named():
    layer = dense("a", 4, 4, refractory_steps=2)
    assert not placed(LOIHI2, layer).missing_features
    neuron, delay = placed(
        LOIHI1, layer, more=[Projection("a", "a", layer[1], 100)]
    ).missing_features
    assert "Layer 'a' has a refractory period" in neuron
    assert "from 'a' to 'a' needs a delay of 99 steps" in delay
