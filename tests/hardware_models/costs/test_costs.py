from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from hardware_models.arithmetics import get_arithmetic
from hardware_models.chips import load_chip
from hardware_models.network import INPUT
from hardware_models.quantized import POWER_OF_TWO_RESET
from tests.support.networks import (
    chain_of,
    dense,
    deployment_of,
    estimate_of,
    listed_synapses,
    neurons,
    random_spikes,
    with_neurons,
)
from tests.support.random_graphs import case_for_loihi, random_case

approx = partial(pytest.approx, rel=1e-9, abs=0)  # the default absolute tolerance is a picojoule
LOIHI1 = load_chip("loihi1")
SMALL_CORES = LOIHI1.model_copy(update={"neurons_per_core": 20, "mesh_columns": 1, "mesh_rows": 1})


def column(rows, key):
    return [row[key] for row in rows]


@pytest.fixture(scope="module")
def tiny():
    """Two inputs, three hidden neurons and one output, with no leak and a threshold of 3.

    Cores 0, 1 and 2 hold the hidden neurons and core 3 the output, at (0, 0), (0, 1), (1, 1) and
    (1, 0). The input is (1, 0), then (1, 1). Hidden voltages reach (4, 2, 0), then (4, 4, -2):
    neuron 0 fires twice, neuron 1 once. The output reaches 2, then 6, and fires once.
    """
    weights = {"hidden": [[4, 0], [2, 0], [0, -2]], "out": [[2, 2, 2]]}
    network = chain_of(
        *((name, dense(rows), neurons(3, 0, 4096)) for name, rows in weights.items())
    )
    chip = LOIHI1.model_copy(update={"neurons_per_core": 1, "cores_per_tile": 1, "mesh_rows": 2})
    inputs = np.array([[[1, 0]], [[1, 1]]], np.int16)
    return estimate_of(network, [inputs], 2, chip).to_dict()


def test_counts_equal_those_worked_out_on_paper(tiny):
    steps = tiny["steps"]
    assert column(steps, "synaptic_events") == [3, 6 + 1, 2, 0]
    assert column(steps, "messages") == [3, 6 + 1, 2, 0]
    assert column(steps, "hops") == [0 + 1 + 2, 6 + 1, 1 + 2, 0]
    assert column(steps, "spikes") == [0, 1, 2, 1]
    assert column(steps, "neuron_updates") == [4, 4, 4, 4]
    assert column(steps, "active_updates") == [0, 2, 3 + 1, 1 + 1]
    assert column(tiny["layers"], "synaptic_events") == [9, 3]


def test_energy_and_time_equal_those_worked_out_on_paper(tiny):
    picojoules = 12 * 35.5 + 12 * 111 + 6 * 3.0 + 7 * 4.2 + 4 * 69.3 + 16 * 51.2 + 8 * 21.6
    assert tiny["dynamic_joules"] * 1e12 == approx(picojoules)
    receive, fire = 16 + 3.8, 6 + 3.7 + 30
    nanoseconds = 1400 + np.array([receive, fire + 5.1, fire + 5.1, fire])
    assert np.array(column(tiny["steps"], "latency_seconds")) * 1e9 == approx(nanoseconds)
    assert tiny["static_joules"] * 1e9 == approx(0.104 * 4 / 16 * nanoseconds.sum())
    assert tiny["pipeline_fill_steps"] == 2
    assert tiny["pipeline_fill_seconds"] * 1e9 == approx(nanoseconds[:2].sum())
    assert tiny["throughput_per_second"] == approx(1e9 / (2 * (1400 + fire + 5.1)))
    streamed = picojoules - 8 * 51.2 - 21.6 + 0.104 * 4 / 16 * 1e12 / tiny["throughput_per_second"]
    assert tiny["streamed_energy_joules"] * 1e12 == approx(streamed)


def test_neurobench_metrics_equal_those_worked_out_on_paper(tiny):
    assert tiny["neurobench"] == {
        "activation_sparsity": 4 / 8,
        "connection_sparsity": 3 / 9,
        "effective_acs": 2 + 3 + 3,
        "effective_macs": 0,
        "dense_operations": 2 * 9,
        "footprint_bytes": 9 + 4 * 6,
    }


@pytest.mark.parametrize("seed", range(12))
def test_counts_equal_those_from_a_list_of_every_synapse(seed):
    case = case_for_loihi(seed)
    network, result = case.network, estimate_of(case.network, [case.inputs[:, :1]], 4, SMALL_CORES)
    sent = {
        name: x[:, 0].reshape(4, -1) for name, x in ({INPUT: case.inputs} | case.outputs).items()
    }
    cores = {
        x.name: (blocks, x.tiles)
        for x, blocks in zip(result.placement.layers, result.placement.blocks, strict=True)
    }
    homes = {name: tiles[blocks.block_of_neuron] for name, (blocks, tiles) in cores.items()}
    events = messages = hops = operations = 0
    for projection in network.projections:
        fired, wires = sent[projection.source] != 0, listed_synapses(projection.synapses)
        events += fired.sum(axis=0) @ wires.sum(axis=0)
        heard = fired[: max(4 - projection.delay_steps, 0)].sum(axis=0)
        operations += heard @ (projection.synapses.matrix().toarray() != 0).sum(axis=0)
        blocks, tiles = cores[projection.target]
        for block, tile in enumerate(tiles):
            each = fired.sum(axis=0) * wires[blocks.block_of_neuron == block].any(axis=0)
            messages += each.sum()
            source_tiles = homes.get(projection.source, np.zeros((len(each), 2)))
            hops += each @ abs(source_tiles - tile).sum(axis=1)
    totals, spiking = result.to_dict(), [x.name for x in network.populations if x.neurons.spiking]
    assert totals["spikes"] == sum(np.count_nonzero(sent[name]) for name in spiking) > 0
    assert totals["synaptic_events"] == events
    assert totals["messages"] == messages
    assert totals["hops"] == hops
    assert result.neurobench["effective_acs"] + result.neurobench["effective_macs"] == operations


@pytest.mark.parametrize("seed", range(12))
def test_a_chip_that_skips_zeros_counts_each_cores_other_weights(seed):
    case = case_for_loihi(seed)
    thinned = [
        replace(x, synapses=x.synapses.with_weight(x.synapses.weight * (x.synapses.weight % 3 > 0)))
        for x in case.network.projections
    ]
    case = replace(case, deployment=deployment_of(replace(case.network, projections=thinned), 4))
    chip = SMALL_CORES.model_copy(update={"skips_zero_weights": True})
    result = estimate_of(case.network, [case.inputs[:, :1]], 4, chip)
    sent, placement = {INPUT: case.inputs} | case.outputs, result.placement
    homes = {
        layer.name: blocks.block_of_neuron + span.start
        for layer, blocks, span in zip(
            placement.layers, placement.blocks, placement.spans, strict=True
        )
    }
    expected, found = np.zeros((2, placement.cores))
    for each in thinned:
        fired = np.count_nonzero(sent[each.source][:, 0].reshape(4, -1), axis=0)
        np.add.at(expected, homes[each.target], (each.synapses.matrix().toarray() != 0) @ fired)
    for row in result.core_steps():
        found[row["core"]] += row["synaptic_events"]
    assert found.tolist() == expected.tolist() and found.any()


def test_the_whole_chip_pays_all_static_power_and_each_figure_has_its_range(tiny):
    static = 0.104 * tiny["latency_seconds"]
    assert tiny["whole_chip_energy_joules"] == approx(tiny["dynamic_joules"] + static)
    idle_cores = 0.104 * 12 / 16 / tiny["throughput_per_second"]
    streamed = tiny["streamed_energy_joules"] + idle_cores
    assert tiny["streamed_whole_chip_energy_joules"] == approx(streamed)
    expected, seconds, dynamic = tiny["expected"], tiny["latency_seconds"], tiny["dynamic_joules"]
    assert expected["latency_seconds"] == approx((0.8 * seconds, 2.1 * seconds))
    assert expected["whole_chip_energy_joules"] == approx(
        (0.58 * dynamic + 0.28 * 0.8 * static, 1.14 * dynamic + 2.1 * static)
    )


def test_padding_costs_throughput_and_no_steps_of_latency():
    network = chain_of(("out", dense(np.full((3, 4), 2)), neurons(3, 0, 4096)))
    plain, ones = deployment_of(network, 5).quantized, np.ones((1, 1, 4), np.int16)
    padded = replace(plain, scheme=replace(plain.scheme, layout={POWER_OF_TWO_RESET: True}))
    before, after = (
        get_arithmetic("loihi").estimate(x, [ones], 5, LOIHI1).to_dict() for x in (plain, padded)
    )
    assert (after["steps"], after["neurobench"]) == (before["steps"], before["neurobench"])
    extra_seconds = 1 / after["throughput_per_second"] - 1 / before["throughput_per_second"]
    assert extra_seconds == pytest.approx(3 * LOIHI1.barrier(1), rel=0.1)


def test_a_silent_input_costs_only_idle_and_static_energy():
    network = random_case(7, ["conv", "skip"]).network
    totals = estimate_of(network, [random_spikes(network, 5, 2, rate=0)], 5, LOIHI1).to_dict()
    updates = network.size * (5 + len(network.populations))
    static = 0.104 * totals["cores"] / 128 * totals["latency_seconds"]
    assert totals["energy_joules"] == approx(updates * 51.2e-12 + static)
    assert totals["synaptic_events"] == totals["messages"] == totals["active_updates"] == 0


def test_steps_layers_cores_and_samples_add_up_to_the_total():
    network = random_case(7, ["conv", "skip", "loop", "delay"]).network
    inputs = random_spikes(network, 5, 6)
    result = estimate_of(network, [inputs[:, :1], inputs[:, 1:]], 5, SMALL_CORES)
    totals = result.to_dict()
    port = [totals["input_port"]]
    for rows in (totals["steps"], totals["layers"] + port, result.core_steps() + port):
        assert sum(column(rows, "energy_joules")) == approx(result.energy_joules)
    assert totals["energy_joules"] == approx(result.energy_joules)
    assert sum(column(totals["steps"], "latency_seconds")) == approx(result.latency_seconds)
    singles = [estimate_of(network, [inputs[:, [i]]], 5, SMALL_CORES) for i in range(6)]
    spread = np.std([single.energy_joules for single in singles])
    assert totals["spread"]["energy_joules"]["std"] == approx(spread)
    step_spread = np.std([single.steps[2]["energy_joules"] for single in singles])
    assert totals["steps"][2]["energy_std_joules"] == approx(step_spread) != 0
    assert f"spans {totals['chips']} chips" in totals["notes"][-1]


def test_a_still_graded_input_is_sent_at_every_step_and_counts_as_macs():
    network = chain_of(("out", dense(np.full((3, 4), 2)), neurons(3, 0, 4096)))
    image = np.array([[[7, 0, -2, 1]]], np.int16)
    result = estimate_of(network, [image], 5, LOIHI1, graded=True)
    assert column(result.steps, "synaptic_events") == [9] * 5 + [0]
    assert (result.neurobench["effective_macs"], result.neurobench["effective_acs"]) == (45, 0)
    assert "graded input" in result.notes[0]


def test_what_the_estimate_leaves_out_of_a_graph_is_said():
    network = with_neurons(random_case(0, ["skip"]).network, reset_by=640)
    notes = " ".join(estimate_of(network, [random_spikes(network, 4, 1)], 4, LOIHI1).notes)
    assert "Layer 'layer0' has reset by subtraction" in notes
    assert "priced as stock" in notes and "delayed spikes is not counted" in notes
