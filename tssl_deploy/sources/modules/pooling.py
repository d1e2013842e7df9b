"""What pooling and sums over an axis do to frames. The arguments have PyTorch's names and order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import nir
import numpy as np
from torch import Tensor

from exporters.nir.fusion import synapses_of
from hardware_models.neurons import Neurons
from hardware_models.synapses import Pair, Shape
from tssl_deploy.sources.modules.frames import Frame, Frames, Obstacle, frame_sum
from tssl_deploy.sources.modules.operations import (
    Size,
    gain_stages,
    most_spikes,
    node_stage,
    unsupported,
)
from tssl_deploy.sources.modules.signals import Layer, Signal

# The maximum of zeros and ones is whether their sum is above one half.
ANY_SPIKE = Neurons(current_keep=0, voltage_keep=0, threshold=0.5)


class _Windows:
    """Sums over windows of an image, or of a signal as an image of one row."""

    def __init__(
        self, frames: Frames, shape: Shape, size: Size, stride: Size | None, padding: Size = 0
    ) -> None:
        self.frames, self.shape = frames, tuple(shape)
        axes = len(shape) - 1
        image = (shape[0], *_pair(shape[1:], axes, 1))
        window = _pair(size, axes, 1)
        settings = (window, _pair(stride or size, axes, 1), _pair(padding, axes, 0))
        stage = frames.shared(
            ("windows", image, settings),
            lambda: node_stage(nir.SumPool2d(*map(np.array, settings)), image),
        )
        self.stage = stage
        self.area = math.prod(window)
        self.output_shape: Shape = synapses_of(stage).output_shape

    def sums(self, input: Tensor, divisor: float = 1) -> list[Frame]:
        gain = gain_stages(self.frames, np.full(math.prod(self.output_shape), 1 / divisor))
        return self.frames.mapped(input, self.shape, lambda signal: signal.then(self.stage, *gain))

    def maximum(self, signal: Signal) -> Signal:
        count = most_spikes(self.frames, signal)
        if count is None:
            raise Obstacle(
                "no chip computes max pooling of currents, only of spikes. Put the pooling behind "
                "the neurons, or use average pooling, and train again."
            )
        if count > 1:
            raise Obstacle(
                "no chip computes max pooling of neurons that fire several spikes in a step. Use "
                "sum or average pooling, or neurons that fire once, and train again."
            )
        if not signal.paths:
            return signal.then(self.stage)
        [path] = signal.paths
        undelayed = replace(path, delay_steps=0)

        def layer() -> Layer:
            name = "input" if path.source is None else path.source.name
            made = Layer(f"{name}_pool", self.output_shape, ANY_SPIKE)
            made.drive = Signal((undelayed,), signal.bias).then(self.stage)
            return made

        pooled = self.frames.shared((undelayed, self.stage), layer)
        return pooled.output.delayed(path.delay_steps)


def avg_pool(
    axes: int,
    frames: Frames,
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> list[Frame]:
    if np.any(padding) and not count_include_pad:
        raise unsupported("average pooling with count_include_pad=False")
    windows = _Windows(frames, input.shape[-axes - 1 :], kernel_size, stride, padding)
    return windows.sums(input, divisor_override or windows.area)


def adaptive_avg_pool(axes: int, frames: Frames, input: Tensor, output_size: Any) -> list[Frame]:
    sizes = np.array(input.shape[-axes:])
    given = np.broadcast_to(output_size, axes)  # None keeps an axis as it is
    wanted = [asked or size for asked, size in zip(given, sizes, strict=True)]
    if (sizes % wanted).any():
        raise unsupported(f"adaptive pooling from {sizes.tolist()} with windows of unequal size")
    return avg_pool(axes, frames, input, (sizes // wanted).tolist())


def lp_pool2d(
    frames: Frames,
    input: Tensor,
    norm_type: float,
    kernel_size: Size,
    stride: Size | None = None,
    ceil_mode: bool = False,
) -> list[Frame]:
    """Sinabs' sum pooling is the norm of order 1."""
    if norm_type != 1:
        raise unsupported(f"pooling by a norm of order {norm_type:g}")
    return _Windows(frames, input.shape[-3:], kernel_size, stride).sums(input)


def max_pool(
    axes: int,
    frames: Frames,
    input: Tensor,
    kernel_size: Size,
    stride: Size | None = None,
    padding: Size = 0,
    dilation: Size = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> list[Frame]:
    if np.max(dilation) > 1:
        raise unsupported("max pooling with dilation")
    windows = _Windows(frames, input.shape[-axes - 1 :], kernel_size, stride, padding)
    return frames.mapped(input, windows.shape, windows.maximum)


def reduce(
    average: bool, frames: Frames, input: Tensor, dim: Size, keepdim: bool = False
) -> list[Frame]:
    """A sum or mean over the last axes of each frame, or over the axis of time."""
    axes = sorted(np.atleast_1d(dim) % input.ndim)
    shape = frames.frame_shape(input)
    count = math.prod(input.shape[axis] for axis in axes)
    divisor = count if average else 1
    first_inner = input.ndim - len(shape)  # the first axis that lies within a frame
    are_last_axes = axes[0] == input.ndim - len(axes)
    if are_last_axes and axes[0] >= first_inner and len(axes) <= 2:
        window = input.shape[axes[0] :]
        rows = math.prod(shape) // count
        return _Windows(frames, (rows, *window), window, None).sums(input, divisor)
    if len(axes) > 1 or axes[0] >= first_inner:
        raise Obstacle(
            f"it sums {tuple(input.shape)} over the axes {dim}. Sum over time or the last axes.",
            of_layout=True,
        )
    found = frames.read(input, shape)
    groups = np.moveaxis(np.arange(len(found)).reshape(input.shape[:first_inner]), axes[0], -1)
    gain = gain_stages(frames, np.full(math.prod(shape), 1 / divisor))
    totals = [frame_sum([found[index] for index in group]) for group in groups.reshape(-1, count)]
    return [total._replace(signal=total.signal.then(*gain)) for total in totals]


def _pair(values: Size, axes: int, neutral: int) -> Pair:
    """A setting for rows and columns. With one axis, that of the rows is ``neutral``."""
    sizes = [neutral, *np.broadcast_to(values, axes).tolist()]
    return (sizes[-2], sizes[-1])


POOLINGS: dict[str, Callable[..., list[Frame]]] = {
    "avg_pool1d": partial(avg_pool, 1),
    "avg_pool2d": partial(avg_pool, 2),
    "adaptive_avg_pool1d": partial(adaptive_avg_pool, 1),
    "adaptive_avg_pool2d": partial(adaptive_avg_pool, 2),
    "lp_pool2d": lp_pool2d,
    "max_pool1d": partial(max_pool, 1),
    "max_pool2d": partial(max_pool, 2),
    "sum": partial(reduce, False),
    "mean": partial(reduce, True),
}
