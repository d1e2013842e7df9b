"""Cores as the JSON of RANC, the open simulator (github.com/UA-RCL/RANC), and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.truenorth.cores import OUTPUT_BUS, Cores, Neurons, Reset
from hardware_models.truenorth.profile import Profile

STRICT_NEGATIVE_THRESHOLD = 0  # RANC's other choice, and its shipped one, tests with <=
# RANC's name and ours, for each of a neuron's fields whose value needs no conversion.
SAME_VALUE = {
    "leak": "leak",
    "positive_threshold": "threshold",
    "reset_potential": "reset_potential",
    "reset_mode": "reset",
    "current_potential": "initial_potential",
    "destination_axon": "target_axon",
}


def ranc_config(cores: Cores) -> dict[str, int]:
    columns, rows = (np.vstack([cores.positions, cores.bus_position]).max(axis=0) + 1).tolist()
    return {
        "num_neurons": cores.profile.neurons,
        "num_axons": cores.profile.axons,
        "num_weights": cores.profile.axon_types,
        "num_cores_x": columns,
        "num_cores_y": rows,
        "max_tick_offset": cores.profile.max_delay_ticks + 1,
        "neuron_reset_type": STRICT_NEGATIVE_THRESHOLD,
        "neuron_block_trace_verbosity": 0,
        "core_controller_trace_verbosity": 0,
        "scheduler_trace_verbosity": 0,
    }


def ranc_input(cores: Cores, sample: np.ndarray) -> dict[str, Any]:
    """The cores, and the packets of a ``sample`` of ``(steps, input lines)``."""
    neurons = cores.neurons
    if neurons.leak_reversal.any() or neurons.saturates.any() or Reset.NONE in neurons.reset:
        raise TsslError("RANC has no leak reversal, no saturation and no neuron without reset.")
    columns = {theirs: getattr(neurons, ours) for theirs, ours in SAME_VALUE.items()} | {
        "weights": cores.weights,
        "negative_threshold": -neurons.negative_threshold,
        "destination_core_offset": cores.offsets(),
        "destination_tick": neurons.delay_ticks - 1,
    }
    return {
        "packets": [_packets(cores, step) for step in sample],
        "output_bus": {"coordinates": list(cores.bus_position), "num_outputs": cores.n_outputs},
        "cores": [_core(cores, number, columns) for number in range(len(cores))],
    }


def _packets(cores: Cores, step: np.ndarray) -> list[dict[str, Any]]:
    places = cores.positions.tolist()
    is_active = step[cores.inputs[:, 0]] != 0
    return [
        {"destination_core": places[core], "destination_axon": axon, "destination_tick": 0}
        for _line, core, axon in cores.inputs[is_active].tolist()
    ]


def _core(cores: Cores, number: int, columns: dict[str, np.ndarray]) -> dict[str, Any]:
    own = np.flatnonzero(cores.neurons.core == number)
    rows = zip(*(values[own].tolist() for values in columns.values()), strict=True)
    return {
        "coordinates": cores.positions[number].tolist(),
        "axons": cores.axon_types[number].tolist(),
        "connections": cores.crossbar[own].astype(np.uint8).tolist(),
        "neurons": [dict(zip(columns, row, strict=True)) for row in rows],
    }


def cores_from_ranc(
    content: dict[str, Any], inputs: np.ndarray, n_inputs: int, profile: Profile
) -> Cores:
    """The opposite of :func:`ranc_input`. RANC's file does not say where ``inputs`` go."""
    listed = content["cores"]
    neurons = [neuron for core in listed for neuron in core["neurons"]]

    def column(key: str) -> np.ndarray:
        return integers([neuron[key] for neuron in neurons])

    if (column("reset_mode") == Reset.NONE).any():
        raise TsslError("A neuron has reset_mode 2, and RANC has 0 and 1.")
    positions = integers([core["coordinates"] for core in listed])
    home = np.arange(len(listed)).repeat([len(core["neurons"]) for core in listed])
    bus_x, bus_y = integers(content["output_bus"]["coordinates"]).tolist()
    core_at = {(x, y): number for number, (x, y) in enumerate(positions.tolist())}
    core_at[bus_x, bus_y] = OUTPUT_BUS
    targets = list(map(tuple, (positions[home] + column("destination_core_offset")).tolist()))
    if lost := set(targets) - core_at.keys():
        raise TsslError(f"A neuron sends to {min(lost)}, where there is no core.")
    return Cores(
        positions,
        _rows([core["axons"] for core in listed], profile.axons, np.int32),
        np.concatenate([_rows(core["connections"], profile.axons, np.int8) for core in listed]),
        _rows([neuron["weights"] for neuron in neurons], profile.axon_types, np.int32),
        Neurons.of(
            len(neurons),
            core=home,
            negative_threshold=-column("negative_threshold"),
            target_core=np.array([core_at[target] for target in targets]),
            delay_ticks=column("destination_tick") + 1,
            **{ours: column(theirs) for theirs, ours in SAME_VALUE.items()},
        ),
        inputs,
        n_inputs,
        int(content["output_bus"]["num_outputs"]),
        (bus_x, bus_y),
        profile,
    )


def integers(values: list[Any]) -> np.ndarray:
    """JSON's numbers as an array. A fraction is an error, where a cast would drop it."""
    array = np.array(values)
    if array.size and array.dtype.kind != "i":
        raise ValueError("a number is not an integer")
    return array.astype(np.int64)


def _rows(rows: list[list[int]], length: int, dtype: type[np.signedinteger]) -> np.ndarray:
    """RANC fills short rows with zeros."""
    full = integers([row + [0] * (length - len(row)) for row in rows])
    return full.clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
