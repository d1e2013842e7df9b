"""Which inputs each neuron of a layer may listen to, so that it fits a core."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_WEIGHTS, check_limit
from hardware_models.synapses import Pair, Shape, Synapses, conv_shape
from hardware_models.truenorth.profile import Profile

AXONS_PER_INPUT = 2  # one excites and one inhibits
BLOCKS_PER_CORE = 4  # a block's neurons leave room on their core for this many copies of each


def max_fan_in(profile: Profile) -> int:
    return profile.axons // AXONS_PER_INPUT


@dataclass(frozen=True)
class Wiring:
    """A convolution or a dense layer, cut into groups that each see a part of the input.

    Output channel ``c`` belongs to group ``c % groups``. Neighbouring channels thus come from
    different groups, and the next layer mixes the groups by taking a run of them.

    Attributes:
        seen: For each group, its input channels (convolution) or its inputs (dense).
        width: Output channels in each group.
        kernel: None for a dense layer.
    """

    input_shape: Shape
    seen: tuple[tuple[int, ...], ...]
    width: int
    kernel: Pair | None = None
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)

    def __post_init__(self) -> None:
        arriving = self._arriving
        if min(map(min, self.seen)) < 0 or max(map(max, self.seen)) >= arriving:
            raise TsslError(f"A layer listens to inputs beyond the {arriving:,} that it has.")
        for what, shape in (("input", self.input_shape), ("output", self.shape)):
            check_limit(f"A layer's {what}", math.prod(shape), MAX_LAYER_NEURONS, "Shrink it.")
        synapses = math.prod(self.shape) * self.fan_in
        check_limit("A layer's count of synapses", synapses, MAX_WEIGHTS, "Shrink it.")

    @property
    def groups(self) -> int:
        return len(self.seen)

    @property
    def channels(self) -> int:
        return self.groups * self.width

    @property
    def fan_in(self) -> int:
        return len(self.seen[0]) * math.prod(self.kernel or ())

    @property
    def shape(self) -> Shape:
        if self.kernel is None:
            return (self.channels,)
        return conv_shape(self.input_shape, self.channels, self.kernel, self.stride, self.padding)

    @property
    def _arriving(self) -> int:
        """The count of input channels (convolution) or of inputs (dense)."""
        return self.input_shape[0] if self.kernel else math.prod(self.input_shape)

    def sources(self) -> np.ndarray:
        """Flat input numbers ``(groups, fan_in, positions)``. Padding is one past the last."""
        if self.kernel is None:
            return np.array(self.seen)[:, :, None]
        count = math.prod(self.input_shape)
        margins = [(0, 0), *((margin, margin) for margin in self.padding)]
        numbers = np.pad(np.arange(count).reshape(self.input_shape), margins, constant_values=count)
        windows = np.lib.stride_tricks.sliding_window_view(numbers, self.kernel, axis=(1, 2))
        windows = windows[:, :: self.stride[0], :: self.stride[1]].transpose(0, 3, 4, 1, 2)
        return windows[np.array(self.seen)].reshape(self.groups, self.fan_in, -1)

    def synapses(self, weight: np.ndarray) -> Synapses:
        """The whole layer, zeros included, from weights of ``(groups, width, fan_in)``."""
        kernel = self.kernel or ()
        whole = np.zeros((self.channels, self._arriving, *kernel), weight.dtype)
        for group, seen in enumerate(self.seen):
            whole[group :: self.groups, list(seen)] = weight[group].reshape(self.width, -1, *kernel)
        return Synapses(whole, self.input_shape, stride=self.stride, padding=self.padding)

    def select(self, whole: np.ndarray) -> np.ndarray:
        """The opposite of :meth:`synapses`: the weights that have a connection to lie on."""
        parts = [whole[group :: self.groups, list(seen)] for group, seen in enumerate(self.seen)]
        return np.stack(parts).reshape(self.groups, self.width, self.fan_in)


def convolution(
    name: str,
    shape: Shape,
    channels: int,
    kernel: Pair,
    stride: Pair,
    padding: Pair,
    profile: Profile,
) -> Wiring:
    """As few groups as let every input channel be seen."""
    fitting = max_fan_in(profile) // math.prod(kernel)
    if not fitting:
        raise TsslError(
            f"Layer '{name}': a window of {kernel[0]} x {kernel[1]} has {math.prod(kernel)} "
            f"inputs, and a neuron takes at most {max_fan_in(profile)}. Use a smaller kernel."
        )
    groups = math.ceil(shape[0] / fitting)
    seen = _runs(shape[0], fitting, groups)
    return Wiring(shape, _frozen(seen), math.ceil(channels / groups), kernel, stride, padding)


def pooling(name: str, shape: Shape, window: Pair, profile: Profile) -> Wiring:
    """Neurons that each see one window of one channel."""
    one = convolution(name, (1, *shape[1:]), 1, window, window, (0, 0), profile)
    return Wiring(shape, _frozen(np.arange(shape[0])[:, None]), 1, one.kernel, one.stride)


def dense(
    shape: Shape, neurons: int, profile: Profile, *, patches: bool, multiple_of: int = 1
) -> Wiring:
    """Blocks of neurons that between them see every input, each block on a core.

    Args:
        patches: Give each block a square of an image, not a run of inputs.
        multiple_of: What the neurons in a block must be a multiple of.
    """
    count, fan_in = math.prod(shape), max_fan_in(profile)
    blocks = math.ceil(neurons * BLOCKS_PER_CORE / profile.neurons) if count > fan_in else 1
    if patches and len(shape) == 3 and shape[0] <= fan_in < count:
        seen = _patches(shape, fan_in, blocks)
    else:
        seen = _runs(count, fan_in, max(blocks, math.ceil(count / fan_in)))
    width = math.ceil(neurons / len(seen) / multiple_of) * multiple_of
    return Wiring(shape, _frozen(seen), width)


def _runs(total: int, longest: int, count: int) -> np.ndarray:
    """``count`` runs of neighbours, evenly spread from the first to the last."""
    length = min(longest, total)
    starts = np.linspace(0, total - length, count).round().astype(int)
    return starts[:, None] + np.arange(length)


def _patches(shape: Shape, fan_in: int, wanted: int) -> np.ndarray:
    """About ``wanted`` squares that cover an image, each as a row of flat input numbers."""
    side = math.isqrt(fan_in // shape[0])
    rows, columns = (
        _runs(size, side, max(math.ceil(size / side), math.isqrt(wanted))) for size in shape[1:]
    )
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.array([numbers[:, y][:, :, x].ravel() for y in rows for x in columns])


def _frozen(rows: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(map(tuple, rows.tolist()))
