"""From a program to placed cores that fire the same spikes, one tick later for each layer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hardware_models.errors import TsslError
from hardware_models.network import Population
from hardware_models.truenorth.compiled import CompiledNetwork, PlacedLayer
from hardware_models.truenorth.cores import OUTPUT_BUS, Cores, Neurons, Reset
from hardware_models.truenorth.packing import SIGNS, PackedCore, axon_needs, pack
from hardware_models.truenorth.profile import Profile
from hardware_models.truenorth.program import Program


@dataclass(frozen=True, eq=False)
class _Stage:
    """A layer in cores. ``needs`` and ``weights`` are those of :func:`axon_needs`."""

    layer: Population
    needs: sparse.csr_matrix
    weights: np.ndarray
    cores: list[PackedCore]

    @property
    def slots(self) -> np.ndarray:
        """Which of the layer's neurons each neuron on its cores is a copy of."""
        return np.concatenate([core.neurons for core in self.cores])

    def axons(self, first_core: int = 0) -> np.ndarray:
        """Rows of (source, core, axon)."""
        rows = []
        for number, core in enumerate(self.cores, first_core):
            sources, count = core.axons // SIGNS, len(core.axons)
            rows.append(np.stack([sources, np.full(count, number), np.arange(count)], axis=1))
        return np.concatenate(rows).astype(np.intp)


def compile_program(program: Program) -> CompiledNetwork:
    n_steps, profile = program.n_steps, program.profile
    stages = _pack_backwards(program)
    first_core = np.cumsum([0, *(len(stage.cores) for stage in stages)])
    first_neuron = np.cumsum([0, *(len(stage.slots) for stage in stages)])
    packed = [core for stage in stages for core in stage.cores]

    targets = [
        _targets(stages[i], stages[i + 1], first_core[i + 1]) for i in range(len(stages) - 1)
    ]
    targets.append(np.stack(np.broadcast_arrays(OUTPUT_BUS, stages[-1].slots), axis=1))
    target_core, target_axon = np.concatenate(targets).T
    # Hidden neurons that nothing listens to get lines of the bus after those of the last layer.
    unheard = np.flatnonzero(target_core[: first_neuron[-2]] == OUTPUT_BUS)
    n_outputs = len(stages[-1].slots)
    target_axon[unheard] = n_outputs + np.arange(len(unheard))

    settings = [
        _neuron_settings(stage, depth, n_steps, profile) for depth, stage in enumerate(stages)
    ]
    neurons = Neurons.of(
        len(target_core),
        core=np.arange(len(packed)).repeat([len(core.neurons) for core in packed]),
        target_core=target_core,
        target_axon=target_axon,
        **{name: np.concatenate([each[name] for each in settings]) for name in settings[0]},
    )
    weights = np.concatenate([stage.weights[stage.slots] for stage in stages])
    positions = _positions(len(packed), profile)
    cores = Cores(
        positions,
        np.stack([_padded(core.axons % SIGNS, profile.axons) for core in packed]),
        np.concatenate([_crossbars(stage, profile) for stage in stages]),
        _padded(weights, profile.axon_types),
        neurons,
        inputs=stages[0].axons(),
        n_inputs=math.prod(program.network.input_shape),
        n_outputs=n_outputs + len(unheard),
        bus_position=(int(positions[:, 0].max()) + 1, 0),
        profile=profile,
    )
    placed = (
        PlacedLayer(
            stage.layer.name,
            stage.layer.shape,
            cores=np.arange(first_core[i], first_core[i + 1]),
            neurons=first_neuron[i] + np.unique(stage.slots, return_index=True)[1],
        )
        for i, stage in enumerate(stages)
    )
    return CompiledNetwork(cores, tuple(placed), n_steps)


def _pack_backwards(program: Program) -> list[_Stage]:
    """The axons of each layer say how many copies the layer before it needs."""
    stages: list[_Stage] = []
    network, profile = program.network, program.profile
    for layer in reversed(network.populations):
        (projection,) = network.into(layer.name)
        needs, weights = axon_needs(layer, projection.synapses)
        heard = stages[0].axons()[:, 0] if stages else np.zeros(0, np.intp)
        copies = np.bincount(heard, minlength=len(weights)).clip(min=1)
        groups, is_first = program.groups[layer.name], layer is network.populations[0]
        cores = pack(layer, groups, needs, copies, profile, fed_by_host=is_first)
        stages.insert(0, _Stage(layer, needs, weights, cores))
        if sum(len(stage.cores) for stage in stages) > profile.cores:
            raise TsslError(
                f"Layer '{layer.name}' needs {copies.sum():,} neurons with its copies. With the "
                f"layers after it that is more than the chip's {profile.cores:,} cores. "
                "Use fewer channels, smaller kernels or larger strides."
            )
    return stages


def _targets(stage: _Stage, following: _Stage, first_core: int) -> np.ndarray:
    """Rows of (core, axon), one for each slot. A neuron that none listens to gets the bus."""
    slots, axons = stage.slots, following.axons(first_core)
    targets = np.full((len(slots), 2), OUTPUT_BUS)
    by_neuron = np.argsort(slots, kind="stable")
    heard = by_neuron[np.isin(slots[by_neuron], axons[:, 0])]
    targets[heard] = axons[np.argsort(axons[:, 0], kind="stable"), 1:]
    return targets


def _neuron_settings(
    stage: _Stage, depth: int, n_steps: int, profile: Profile
) -> dict[str, np.ndarray]:
    """Thresholds, leak, reset and initial potential for each slot."""
    layer, linear = stage.layer, stage.layer.neurons.reset_by is not None
    leak, own_threshold = (
        np.broadcast_to(values, layer.shape).ravel().astype(np.int64)
        for values in (layer.neurons.bias, layer.neurons.threshold)
    )
    # The chip fires on >= and the layer on >. A linear reset must subtract the layer's own
    # threshold, so there the potential starts one lower instead of the threshold one higher.
    threshold, start = (own_threshold, -1) if linear else (own_threshold + 1, 0)

    connected = [stage.needs[:, kind::SIGNS].getnnz(axis=1) for kind in range(SIGNS)]
    # The most that the synapses can add to a potential in one step, and take from it.
    rise, fall = (np.stack(connected, axis=1).astype(np.int64) * np.abs(stage.weights)).T
    out_of_reach = n_steps * fall + (n_steps + depth) * np.abs(leak) + 1
    peak = threshold + (n_steps if linear else 1) * (rise + leak.clip(min=0))
    _check_swing(layer, n_steps, int(max(out_of_reach.max(), peak.max())), profile)

    # The leak runs for `depth` ticks before the first input comes. A rising neuron starts that
    # much lower. A falling one would fire if it started that much higher, so it starts where
    # it falls 1 below the negative threshold in the last idle tick, which resets it to `start`.
    falls_idle = (leak < 0) & (depth > 0)
    after_idling = np.where(falls_idle, -out_of_reach - 1, start)
    settings = {
        "threshold": threshold,
        "negative_threshold": out_of_reach,
        "leak": leak,
        "reset": np.full(len(leak), Reset.LINEAR if linear else Reset.NORMAL),
        "initial_potential": after_idling - depth * leak,
    }
    slots = stage.slots
    return {name: values[slots] for name, values in settings.items()}


def max_swing(profile: Profile) -> int:
    """How far a potential may move from 0 and still be held, and fenced by a threshold."""
    return min(profile.max_threshold, profile.potential_range[1])


def _check_swing(layer: Population, n_steps: int, swing: int, profile: Profile) -> None:
    if swing > max_swing(profile):
        raise TsslError(
            f"Layer '{layer.name}': in {n_steps:,} steps a potential can move by {swing:,}, and "
            f"the chip holds {max_swing(profile):,}. Train with fewer steps."
        )


def _crossbars(stage: _Stage, profile: Profile) -> np.ndarray:
    blocks = (stage.needs[core.neurons][:, core.axons].toarray() for core in stage.cores)
    return np.concatenate([_padded(block, profile.axons) for block in blocks])


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    """With zeros appended along the last axis, up to ``length``."""
    margins = [(0, 0)] * values.ndim
    margins[-1] = (0, length - values.shape[-1])
    return np.pad(values, margins)


def _positions(count: int, profile: Profile) -> np.ndarray:
    """A near-square, filled column by column, so that spikes flow east, towards the bus."""
    rows = max(math.ceil(math.sqrt(count)), math.ceil(count / profile.mesh_width))
    return np.stack(np.divmod(np.arange(count), min(rows, profile.mesh_height)), axis=1)
