"""Fuses the linear stages between two populations into one set of synapses.

A chip has nothing between two neurons but a weight. Kernels stay shared wherever one convolution
equals the stages; anything else is unrolled into a dense matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from exporters.nir.rectangular_kernels import without_square_padding
from hardware_models.limits import check_limit
from hardware_models.synapses import Pair, Shape, Synapses, pooled_shape

MAX_UNROLLED = 2**26


@dataclass(frozen=True, eq=False)
class Gain:
    """One factor for each value, flat."""

    factors: np.ndarray

    def matrix(self) -> sparse.csr_matrix:
        return sparse.diags(self.factors, format="csr")

    def by_channel(self, channels: int) -> np.ndarray | None:
        """None if the factors differ within a channel."""
        factors = self.factors.reshape(channels, -1)
        return factors[:, 0] if (factors == factors[:, :1]).all() else None


@dataclass(frozen=True, eq=False)
class Pool:
    """Sums over windows that tile the image, written as a convolution."""

    synapses: Synapses

    def matrix(self) -> sparse.csr_matrix:
        return self.synapses.matrix()


Stage = Gain | Pool | Synapses


def synapses_of(stage: Pool | Synapses) -> Synapses:
    return stage.synapses if isinstance(stage, Pool) else stage


def fuse(name: str, stages: list[Stage], source: Shape, *, flat: bool = False) -> Synapses:
    """The stages, which end in a gain, as synapses from a population of shape ``source``.

    Args:
        flat: Give a dense matrix even where a convolution would do.
    """
    pool, stages = _leading_pool(stages, source)
    fused = None if flat else _one_convolution(name, stages, pooled_shape(source, pool))
    if fused is not None:
        return replace(fused, weight=fused.weight.astype(np.float32), input_shape=source, pool=pool)
    return Synapses(_one_matrix(name, stages).astype(np.float32), source, pool)


def _leading_pool(stages: list[Stage], source: Shape) -> tuple[Pair, list[Stage]]:
    """Take out the pooling that comes before any weights. Gains by channel may pass it."""
    pool, gain = (1, 1), Gain(np.ones(math.prod(source)))
    for index, stage in enumerate(stages):
        if isinstance(stage, Gain):
            gain = Gain(gain.factors * stage.factors)
            continue
        image, factors = pooled_shape(source, pool), gain.by_channel(source[0])
        if not isinstance(stage, Pool) or stage.synapses.input_shape != image or factors is None:
            return pool, [gain, *stages[index:]]
        pool = (pool[0] * stage.synapses.stride[0], pool[1] * stage.synapses.stride[1])
        gain = Gain(factors.repeat(math.prod(stage.synapses.output_shape[1:])))
    return pool, [gain]


def _one_convolution(name: str, stages: list[Stage], image: Shape) -> Synapses | None:
    if len(image) != 3 or any(isinstance(s, Synapses) and not s.is_conv for s in stages):
        return None
    _check_unrolled(name, image[0] ** 2)
    fused = Synapses(np.eye(image[0])[:, :, None, None], image)
    for stage in stages:
        if isinstance(stage, Gain):
            factors = stage.by_channel(len(fused.weight))
            if factors is None:
                return None
            fused = fused.with_weight(fused.weight * factors[:, None, None, None])
        elif both := _chained(name, fused, synapses_of(stage)):
            fused = both
        else:
            return None
    return fused


def _chained(name: str, first: Synapses, second: Synapses) -> Synapses | None:
    """One convolution that equals the two in a row, if there is one."""
    if second.input_shape != first.output_shape:
        return None
    if rectangular := without_square_padding(first, second):
        return rectangular
    (rows, columns), (step_y, step_x) = first.weight.shape[2:], first.stride
    pointwise = (rows, columns, step_y, step_x) == (1, 1, 1, 1)
    if second.padding != (0, 0) and not pointwise:
        return None  # the second sees zeros where a wider kernel would see the first's fringe
    taps_y, taps_x = second.weight.shape[2:]
    reach = (rows + step_y * (taps_y - 1), columns + step_x * (taps_x - 1))
    shape = (len(second.weight), first.weight.shape[1], *reach)
    _check_unrolled(name, math.prod(shape))
    kernel = np.zeros(shape)
    for y, x in np.ndindex(taps_y, taps_x):
        window = kernel[:, :, y * step_y : y * step_y + rows, x * step_x : x * step_x + columns]
        window += np.tensordot(second.weight[:, :, y, x], first.weight, axes=1)
    return Synapses(
        kernel,
        first.input_shape,
        stride=(step_y * second.stride[0], step_x * second.stride[1]),
        padding=(first.padding[0] + second.padding[0], first.padding[1] + second.padding[1]),
    )


def _one_matrix(name: str, stages: list[Stage]) -> np.ndarray:
    outputs = _sides(stages[-1])[0]
    already_dense = [s.weight.size for s in stages if isinstance(s, Synapses) and not s.is_conv]
    largest = outputs * max(_sides(stage)[1] for stage in stages)
    if largest > max(already_dense, default=0):
        _check_unrolled(name, largest)
    product = sparse.identity(outputs, format="csr")
    for stage in reversed(stages):
        if isinstance(stage, Synapses) and not stage.is_conv:
            product = product @ stage.weight
        else:
            product = product @ stage.matrix()
    return product.toarray() if sparse.issparse(product) else np.ascontiguousarray(product)


def _sides(stage: Stage) -> tuple[int, int]:
    """How many values leave a stage, and how many enter it."""
    if isinstance(stage, Gain):
        return len(stage.factors), len(stage.factors)
    synapses = synapses_of(stage)
    return math.prod(synapses.output_shape), math.prod(synapses.input_shape)


def _check_unrolled(name: str, weights: int) -> None:
    check_limit(
        f"The count of weights that the linear nodes into '{name}' multiply out to",
        weights,
        MAX_UNROLLED,
        "Put neurons between convolutions, and keep gains and thresholds equal within a channel.",
    )
