"""Splits a network over Loihi cores within their limits, and lays the cores on the mesh."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hardware_models.costs.placement import LayerCores, Placement
from hardware_models.loihi.blocks import Blocks
from hardware_models.loihi.chip import LoihiChip
from hardware_models.loihi.cutting import Cutter
from hardware_models.loihi.spreading import spread
from hardware_models.loihi.timing import Lags, extra_delay, pipeline_lags
from hardware_models.network import Network


@dataclass(frozen=True, eq=False)
class LoihiPlacement(Placement):
    """A placement whose ``blocks`` say, for each population, which neurons each core holds."""

    chip: LoihiChip
    blocks: tuple[Blocks, ...] = ()


def place(
    network: Network, chip: LoihiChip, *, weight_bits: int, graded_input: bool
) -> LoihiPlacement:
    """Place for what ``chip.place_for`` says. It reads the weights' shapes, never their values.

    Raises:
        DoesNotFitError: Names each layer of which a single neuron is too much for a core, or a
            loop that is too short for the chip.
    """
    lags = pipeline_lags(network)
    cutter = Cutter(network, chip, weight_bits)
    cutter.cut_all()
    if chip.place_for == "latency":
        spread(cutter, graded_input)
    blocks = tuple(cutter.cuts[population.name] for population in network.populations)
    ends = np.cumsum([len(cut) for cut in blocks])
    tiles = np.split(_snake(ends[-1], chip), ends[:-1])
    layers = tuple(
        LayerCores(population.name, own_tiles, cutter.usage(population, cut))
        for population, own_tiles, cut in zip(network.populations, tiles, blocks, strict=True)
    )
    missing = _missing_features(network, lags, chip, weight_bits, graded_input)
    return LoihiPlacement(chip, layers, tuple(missing), tuple(_notes(network, lags)), blocks=blocks)


def _snake(cores: int, chip: LoihiChip) -> np.ndarray:
    """The tile of each core, as column and row.

    The path goes up one column and down the next, on into the next chip, so that each tile touches
    the one before.
    """
    column, row = np.divmod(np.arange(cores) // chip.cores_per_tile, chip.mesh_rows)
    return np.stack([column, np.where(column % 2, chip.mesh_rows - 1 - row, row)], axis=1)


def _missing_features(
    network: Network, lags: Lags, chip: LoihiChip, weight_bits: int, graded_input: bool
) -> Iterator[str]:
    if graded_input and not chip.graded_spikes:
        yield (
            f"The network takes graded input, which {chip.name} lacks, so it cannot run there as "
            "it is. The estimate costs each non-zero input as one binary spike at each step."
        )
    if weight_bits > chip.weight_bits:
        yield (
            f"The network has {weight_bits}-bit weights, and {chip.name} holds "
            f"{chip.weight_bits} bits. The estimate stores them at their full width."
        )
    for population in network.populations:
        features = population.neurons.features_once_rounded()
        if features and not chip.programmable_neurons:
            yield (
                f"Layer '{population.name}' has {', '.join(features)}. Lava's stock neuron lacks "
                f"that, and {chip.name} has no programmable one."
            )
    for projection in network.projections:
        delay = extra_delay(projection, lags)
        if chip.max_delay_steps is not None and delay > chip.max_delay_steps:
            yield (
                f"The projection {projection} needs a delay of {delay:,} steps, and {chip.name} "
                f"holds {chip.max_delay_steps:,}."
            )


def _notes(network: Network, lags: Lags) -> Iterator[str]:
    programmable = [
        f"'{each.name}'" for each in network.populations if each.neurons.features_once_rounded()
    ]
    if programmable:
        yield (
            f"The programmable neurons of {', '.join(programmable)} are placed and priced as stock "
            "ones, and several spikes in a step as one graded spike. Expect them to cost more."
        )
    if any(extra_delay(projection, lags) for projection in network.projections):
        yield "The memory that holds delayed spikes is not counted, so expect more cores than this."
