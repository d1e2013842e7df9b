"""Lays a network out as the tables of format 1.

Released bundles are held to what this module gives, so that must never change. Another layout is
a new format, with this one kept beside it.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from exporters.c.interface import add_encoder, add_readout, largest_input
from exporters.c.tables import Tables, inert
from exporters.deployment import Deployment
from hardware_models.arithmetics import get_formats
from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.network import INPUT, Network, Population, Projection, Source
from hardware_models.neurons import Parameter
from hardware_models.synapses import Synapses

MAX_STATE_BYTES = 2**31 - 1  # the largest object on a processor of 32 bits
ONE_VALUE, BY_CHANNEL, BY_NEURON = 0, 1, 2  # how a parameter varies, as in library/tables.h


def lay_out(deployment: Deployment) -> Tables:
    tables = _Layout(deployment).tables
    add_readout(tables, deployment.interface.readout, deployment.network.output)
    remedy = "Use smaller layers or shorter delays."
    check_limit("In C, the count of the state's bytes", tables.state_bytes, MAX_STATE_BYTES, remedy)
    return tables


class _Layout:
    """Fills the tables, in an order that does not depend on that of the network's projections."""

    def __init__(self, deployment: Deployment) -> None:
        self.network = network = deployment.network
        self.encoder = deployment.interface.encoder
        self.weight_bits = deployment.quantized.scheme.weight_bits
        self.formats = formats = get_formats(deployment.arithmetic)
        if self.weight_bits > 8:
            raise TsslError(
                f"The weights have {self.weight_bits} bits, and the C library holds up to 8. "
                "Export with --weight-bits 8."
            )
        self.sources: list[Source] = [INPUT, *(each.name for each in network.populations)]
        self.tables = Tables()
        # The length so far of each of the state's arrays, by the name of its macro.
        self.used = Counter(NEURONS=0, CURRENTS=0, WIDE_CURRENTS=0, RESTS=0)
        # The layers take turns with one stretch of live drives. Held drives follow it.
        self.used["DRIVES"] = max(
            (network[x.target].size for x in network.projections if not self._is_held(x)), default=0
        )
        self._add_sources()
        for population in network.populations:
            self._add_layer(population)
        self.tables.append("order", "Layers", _step_order(network))
        if 8 % self.weight_bits:
            self.tables.append("weights", "A spare byte, since two are read at a time", [0])
        add_encoder(self.tables, deployment.interface, self._channels(INPUT))
        largest_event = max(map(self._largest_event, network.projections))
        largest_drive = max(largest_event, *map(self._largest_drive, network.populations))
        drive_bits = 32 if largest_drive < 2**31 else 64
        self.tables.define(
            LAYERS=len(network.populations),
            WEIGHT_BITS=self.weight_bits,
            WEIGHT_UNIT=formats.weight_step * formats.drive_unit,
            DECAY_ONE=formats.decay_one,
            STATE_LIMIT=formats.state_limit,
            EVENT_BITS=16 if largest_event < 2**15 else drive_bits,
            DRIVE_BITS=drive_bits,
            **self.used,
        )

    def _reserve(self, array: str, count: int) -> int:
        """Takes a stretch of one of the state's arrays, and returns its start."""
        self.used[array] += count
        return self.used[array] - count

    def _add_sources(self) -> None:
        for source in self.sources:
            size = math.prod(self.network.shape_of(source))
            slots = 1 + max((each.delay_steps for each in self.network.out_of(source)), default=0)
            first = self._reserve("ACTIVITIES", size * slots)
            self.tables.append("sources", f"From {_label(source)}", [[first, size, slots]])

    def _add_layer(self, population: Population) -> None:
        projections = sorted(
            self.network.into(population.name),
            key=lambda x: (not self._is_held(x), self.sources.index(x.source), x.delay_steps),
        )
        indices = [self._add_projection(each) for each in projections]
        n_held = sum(map(self._is_held, projections))
        neurons, size, is_wide = population.neurons, population.size, self._is_wide(population)
        subtracts, rests = neurons.reset_by is not None, bool(np.any(neurons.refractory_steps))
        parameters = {
            "current_keep": neurons.current_keep,
            "voltage_keep": neurons.voltage_keep,
            "threshold": neurons.threshold,
            "bias": neurons.bias,
            "current_bias": neurons.current_bias,
            "reset": neurons.reset_to if neurons.reset_by is None else neurons.reset_by,
            "floor": -self.formats.state_limit if neurons.floor is None else neurons.floor,
            "refractory_steps": neurons.refractory_steps,
            "max_spikes": neurons.max_spikes,
        }
        label = f"Layer {inert(population.name)}"
        only_bias_varies = all(np.ndim(x) == 0 for name, x in parameters.items() if name != "bias")
        is_plain = only_bias_varies and not (
            subtracts
            or rests
            or neurons.floor is not None
            or neurons.most_spikes > 1
            or neurons.current_bias != 0
            or neurons.reset_to != 0
        )
        spans = []
        for name, values in parameters.items():
            # The loop for plain neurons reads the bias by channel or by neuron, never as one value.
            may_share = not (is_plain and name == "bias")
            spans.append(self._add_values(population, name, values, may_share))
        self.tables.append("parameters", label, spans)
        row = {  # the fields of snn_layer, in their order
            "channels": population.shape[0],
            "sites": size // population.shape[0],
            "first_voltage": self._reserve("NEURONS", size),
            "first_current": self._reserve("WIDE_CURRENTS" if is_wide else "CURRENTS", size),
            "first_rest": self._reserve("RESTS", size) if rests else 0,
            "first_projection": indices[0],
            "held_projections": n_held,
            "live_projections": len(projections) - n_held,
            "first_held_drive": self._reserve("DRIVES", size) if n_held else 0,
            "is_wide": is_wide,
            "is_plain": is_plain,
            "subtracts": subtracts,
            "rests": rests,
        }
        self.tables.append("layers", label, [list(row.values())])

    def _add_values(
        self, population: Population, name: str, values: Parameter, may_share: bool
    ) -> list[int]:
        """Returns an ``snn_parameter``: where the values start, and how they vary."""
        by_channel = np.broadcast_to(values, population.shape).reshape(population.shape[0], -1)
        if (by_channel != by_channel[:, :1]).any():
            varies, stored = BY_NEURON, by_channel.T.ravel()
        elif (by_channel != by_channel[0, 0]).any() or not may_share:
            varies, stored = BY_CHANNEL, by_channel[:, 0]
        else:
            varies, stored = ONE_VALUE, by_channel[0, :1]
        label = f"Layer {inert(population.name)}: {name}"
        return [self.tables.append("values", label, stored), varies]

    def _add_projection(self, projection: Projection) -> int:
        """Stores its weights and its ``snn_projection``. Returns the index of that."""
        synapses, bits = projection.synapses, self.weight_bits
        label = f"From {_label(projection.source)} to {_label(projection.target)}"
        stored = _in_stored_order(synapses, self._channels(projection.source))
        packed = _packed(stored // self.formats.weight_step, bits)
        first_weight = self.tables.append("weights", label, packed) * 8 // bits
        if synapses.is_spatial:
            channels, _, columns = synapses.input_shape
            pooled = synapses.pooled_shape[1:]
        else:  # as one site, whatever its shape
            channels, columns, pooled = synapses.weight.shape[1], 1, (1, 1)
        if synapses.is_conv:
            kernel, stride, padding = synapses.weight.shape[2:], synapses.stride, synapses.padding
            target_shape = synapses.output_shape
        else:
            kernel, stride, padding = (0, 0), (1, 1), (0, 0)
            target_shape = (len(synapses.weight), 1, 1)
        row = [self.sources.index(projection.source), projection.delay_steps, first_weight]
        row += [channels, columns, *synapses.pool, *pooled]
        row += [*kernel, *stride, *padding, *target_shape]
        return self.tables.append("projections", label, [row])

    def _channels(self, source: Source) -> int:
        if source is INPUT and not any(x.synapses.is_spatial for x in self.network.out_of(INPUT)):
            return self.encoder.shape[0]
        return self.network.shape_of(source)[0]

    def _is_held(self, projection: Projection) -> bool:
        """Whether it carries a still image, so that its drive is summed once for all steps."""
        is_still = self.encoder.kind == "image"
        return is_still and projection.source is INPUT and not projection.delay_steps

    def _largest_event(self, projection: Projection) -> int:
        """The largest value that one of its weights can be multiplied by."""
        area = math.prod(projection.synapses.pool)
        if projection.source is INPUT:
            return area * largest_input(self.encoder)
        return area * self.network[projection.source].neurons.most_spikes

    def _largest_drive(self, population: Population) -> int:
        """The largest sum that any input can give one of its neurons, in stored weights."""
        by_channel = np.zeros(population.shape[0], object)
        for projection in self.network.into(population.name):
            weight = projection.synapses.weight
            sums = np.abs(weight).reshape(len(weight), -1).sum(axis=1, dtype=np.int64)
            by_channel += sums.astype(object) * self._largest_event(projection)
        return int(by_channel.max()) // self.formats.weight_step

    def _is_wide(self, population: Population) -> bool:
        """Whether some input can take a current so far that one wrap does not bring it back."""
        neurons, formats = population.neurons, self.formats
        arriving = self._largest_drive(population) * formats.weight_step * formats.drive_unit
        arriving += int(np.abs(neurons.current_bias).max())
        leak = formats.decay_one - int(np.max(neurons.current_keep))
        if arriving * formats.decay_one // leak >= 2**62:
            raise population.refusal(
                "the largest input would take its current beyond the 64 bits of the C library. "
                "Give its neurons fewer inputs or a shorter synaptic time constant."
            )
        return arriving >= 2 * formats.state_limit


def _label(source: Source) -> str:
    return "the input" if source is INPUT else inert(source)


def _step_order(network: Network) -> list[int]:
    """Layers by number, each after those that it hears without a delay."""
    number = {each.name: index for index, each in enumerate(network.populations)}
    ranks = dict.fromkeys([INPUT, *number], 0)
    for name in (population.name for population in network.step_order):
        heard = [ranks[each.source] for each in network.into(name) if not each.delay_steps]
        ranks[name] = 1 + max(heard, default=0)
    return [number[name] for name in sorted(number, key=ranks.__getitem__)]


def _in_stored_order(synapses: Synapses, source_channels: int) -> np.ndarray:
    """All weights of one source side by side."""
    weight = synapses.weight
    if synapses.is_conv:
        return weight[..., ::-1].transpose(1, 2, 3, 0).ravel()
    return weight.reshape(len(weight), source_channels, -1).transpose(2, 1, 0).ravel()


def _packed(weights: np.ndarray, bits: int) -> np.ndarray:
    """Bytes, signed if each is one weight. Zeros fill up to a group of 8 weights."""
    if bits == 8:
        return weights
    fields = np.pad(weights, (0, -len(weights) % 8)).astype(np.uint8)
    digits = np.unpackbits(fields[:, None], axis=1, count=bits, bitorder="little")
    return np.packbits(digits.ravel(), bitorder="little")
