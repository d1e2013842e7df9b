"""Reads a run of linear nodes as lists of stages and as biases, each with its delay."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import nir
import numpy as np
from nir.ir.utils import calc_flatten_output

from exporters.nir.fusion import MAX_UNROLLED, Gain, Pool, Stage
from exporters.nir.nodes import Node, without_batch
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_PROJECTIONS, MAX_STEPS, check_limit
from hardware_models.synapses import Pair, Shape, Synapses

logger = logging.getLogger(__name__)

WHOLE_STEP_TOLERANCE = 1e-4  # relative
PORTS = (nir.Input, nir.Output)
LINEAR_NODES = (
    nir.Linear,
    nir.Affine,
    nir.Conv1d,
    nir.Conv2d,
    nir.SumPool2d,
    nir.AvgPool2d,
    nir.Flatten,
    nir.Scale,
    nir.Delay,
)


def check_size(node: Node, shape: Shape) -> None:
    what = f"The size of node '{node.name}'"
    check_limit(what, math.prod(shape), MAX_LAYER_NEURONS, "Use a smaller layer.")


class LinearPath:
    """Some linear nodes in a row, as the sum of their terms and their biases.

    Args:
        own_steps: Only the biases of so many of the first nodes count.

    Attributes:
        shape: Of the result, as the graph sees it.
        terms: A delay in steps with its stages. A ``Delay`` by element makes one for each value.
        biases: By delay, flat.
        widest: The most values at any point on the way.
    """

    def __init__(
        self, nodes: Sequence[Node], shape: Shape, own_steps: int, dt_seconds: float | None
    ) -> None:
        self.shape, self.widest = shape, math.prod(shape)
        self.terms: list[tuple[int, list[Stage]]] = [(0, [])]
        self.biases: dict[int, np.ndarray] = {}
        for index, node in enumerate(nodes):
            bias = None
            if isinstance(node.content, nir.Flatten):
                self._flatten(node)
            elif isinstance(node.content, nir.Scale):
                self._append(node, Gain(node.per_element("scale", self.shape)), self.shape)
            elif isinstance(node.content, nir.Linear | nir.Affine):
                bias = self._dense(node)
            elif isinstance(node.content, nir.Conv1d | nir.Conv2d):
                bias = self._conv(node)
            elif isinstance(node.content, nir.SumPool2d | nir.AvgPool2d):
                self._pool(node)
            elif isinstance(node.content, nir.Delay):
                self._delay(node, _whole_steps(node, self.shape, dt_seconds))
            if bias is not None and index < own_steps and bias.any():
                self.biases[0] = self.biases.get(0, 0) + bias

    def _append(self, node: Node, stage: Stage, shape: Shape) -> None:
        check_size(node, shape)
        self.biases = {delay: stage.matrix() @ bias for delay, bias in self.biases.items()}
        self.terms = [(delay, [*stages, stage]) for delay, stages in self.terms]
        self.shape, self.widest = shape, max(self.widest, math.prod(shape))

    def _delay(self, node: Node, steps: np.ndarray) -> None:
        values = np.unique(steps).tolist()
        what = f"The count of projections that the delays of node '{node.name}' make"
        check_limit(
            what, len(values) * len(self.terms), MAX_PROJECTIONS, "Use fewer different ones."
        )
        terms: list[tuple[int, list[Stage]]] = []
        biases: dict[int, np.ndarray] = {}
        for added in values:
            chosen = Gain((steps == added).astype(np.float64))
            terms += [(delay + added, [*stages, chosen]) for delay, stages in self.terms]
            for delay, bias in self.biases.items():
                biases[delay + added] = biases.get(delay + added, 0) + bias * chosen.factors
        self.terms, self.biases = terms, biases

    def _flatten(self, node: Node) -> None:
        """Values stay in order, so exporters' disagreement about the batch axis does no harm."""
        rank = len(self.shape)
        first, last = (node.integers(field, 1, -4)[0] % rank for field in ("start_dim", "end_dim"))
        if first < last:
            self.shape = tuple(int(size) for size in calc_flatten_output(self.shape, first, last))

    def _dense(self, node: Node) -> np.ndarray | None:
        """Gives the node's bias, as does :meth:`_conv`."""
        weight = node.numbers("weight")
        weight = weight.reshape(without_batch(weight.shape, 2))
        if weight.ndim != 2 or weight.shape[1] != math.prod(self.shape):
            raise self._misfit(node, weight)
        self._append(node, Synapses(weight, weight.shape[1:]), weight.shape[:1])
        if isinstance(node.content, nir.Affine):
            return node.per_element("bias", self.shape)
        return None

    def _conv(self, node: Node) -> np.ndarray | None:
        axes = 1 if isinstance(node.content, nir.Conv1d) else 2
        image, weight = self._image(node, axes), node.numbers("weight")
        (groups,) = node.integers("groups", 1, 1)
        if weight.ndim != axes + 2 or weight.shape[1] * groups != image[0] or len(weight) % groups:
            raise self._misfit(node, weight)
        weight = weight.reshape(*weight.shape[:2], -1, weight.shape[-1])
        kernel = _plain_kernel(node, weight, groups, _pair(node, "dilation", axes, 1))
        stride, padding = _pair(node, "stride", axes, 1), node.content.padding
        if not isinstance(padding, str):
            padding = _pair(node, "padding", axes, 0)
        elif padding == "valid":
            padding = (0, 0)
        elif stride == (1, 1):
            # 'same' puts an odd pixel of padding at the far end. A leading zero tap evens that.
            top, left = (1 if taps % 2 == 0 else 0 for taps in kernel.shape[2:])
            kernel = np.pad(kernel, [(0, 0), (0, 0), (top, 0), (left, 0)])
            padding = (kernel.shape[2] // 2, kernel.shape[3] // 2)
        else:
            raise node.refusal(f"padding 'same' is undefined at stride {stride}. Give a number.")
        synapses = _convolution(node, kernel, image, stride, padding)
        channels, *pixels = synapses.output_shape
        self._append(node, synapses, (channels, *pixels[-axes:]))
        if node.content.bias is None:
            return None
        return node.per_element("bias", (channels,)).repeat(math.prod(pixels))

    def _pool(self, node: Node) -> None:
        image, window = self._image(node, 2), _pair(node, "kernel_size", 2, 1)
        stride, padding = _pair(node, "stride", 2, 1), _pair(node, "padding", 2, 0)
        _check_kernel(node, (image[0], image[0], *window))
        kernel = np.eye(image[0])[:, :, None, None] * np.ones(window)
        synapses = _convolution(node, kernel, image, stride, padding)
        tiles = stride == window and padding == (0, 0)
        self._append(node, Pool(synapses) if tiles else synapses, synapses.output_shape)
        if isinstance(node.content, nir.AvgPool2d):
            average = Gain(np.full(math.prod(self.shape), 1 / math.prod(window)))
            self._append(node, average, self.shape)

    def _image(self, node: Node, axes: int) -> Shape:
        """The input as channels, rows and columns. A signal is one row."""
        shape = without_batch(self.shape, axes + 1)
        if len(shape) != axes + 1:
            raise node.refusal(
                f"it needs channels and {axes} more axes, and its input has shape {self.shape}. "
                "Check the shape of the Input node."
            )
        return shape if axes == 2 else (shape[0], 1, shape[1])

    def _misfit(self, node: Node, weight: np.ndarray) -> TsslError:
        remedy = "Check the shape of the Input node and the order of the edges."
        if weight.ndim == 2 and len(weight) == math.prod(self.shape):
            remedy = "They look transposed: NIR takes them as (outputs, inputs)."
        elif weight.ndim == 2 and weight.shape[1] == self.shape[-1]:
            remedy = (
                "The leading axes look like time or a batch. Export the graph with the input of "
                "one step of one sample."
            )
        return node.refusal(
            f"weights of shape {weight.shape} do not fit an input of shape {self.shape}. {remedy}"
        )


def _whole_steps(node: Node, shape: Shape, dt_seconds: float | None) -> np.ndarray:
    """A ``Delay`` node's times, for each element."""
    seconds = node.per_element("delay", shape)
    if not seconds.any():
        return seconds.astype(np.int64)
    if dt_seconds is None:
        raise node.without_dt("a delay in seconds")
    exact = seconds / dt_seconds
    if not 0 <= exact.min() <= exact.max() <= MAX_STEPS:
        worst = seconds[np.abs(exact).argmax() if exact.min() >= 0 else exact.argmin()]
        raise node.refusal(
            f"a delay is {worst:g} s, and must be from 0 to {MAX_STEPS:,} steps of "
            f"{dt_seconds:g} s. Check it and --dt."
        )
    steps = np.rint(exact)
    uneven = np.abs(steps - exact) > WHOLE_STEP_TOLERANCE * np.maximum(steps, 1)
    if uneven.any():
        logger.warning(
            "Node '%s': a delay of %g s is %.3g steps of %g s. Each is rounded to whole steps.",
            node.name,
            seconds[uneven][0],
            exact[uneven][0],
            dt_seconds,
        )
    return steps.astype(np.int64)


def _pair(node: Node, field: str, axes: int, neutral: int) -> Pair:
    values = node.integers(field, axes, neutral)
    return (values[0], values[1]) if axes == 2 else (neutral, values[0])


def _check_kernel(node: Node, shape: Shape) -> None:
    what = f"The count of weights in the full kernel of node '{node.name}'"
    check_limit(what, math.prod(shape), MAX_UNROLLED, "Use a smaller kernel.")


def _plain_kernel(node: Node, weight: np.ndarray, groups: int, dilation: Pair) -> np.ndarray:
    """The kernel with zeros between its dilated taps and between its groups."""
    outputs, inputs = len(weight) // groups, weight.shape[1]
    reach = ((taps - 1) * gap + 1 for taps, gap in zip(weight.shape[2:], dilation, strict=True))
    shape = (len(weight), inputs * groups, *reach)
    _check_kernel(node, shape)
    kernel = np.zeros(shape)
    taps = kernel[:, :, :: dilation[0], :: dilation[1]]
    for group in range(groups):
        rows = slice(group * outputs, (group + 1) * outputs)
        taps[rows, group * inputs : (group + 1) * inputs] = weight[rows]
    return kernel


def _convolution(
    node: Node, kernel: np.ndarray, image: Shape, stride: Pair, padding: Pair
) -> Synapses:
    try:
        return Synapses(kernel, image, stride=stride, padding=padding)
    except TsslError as error:
        raise node.refusal(f"{error} Check the shape of the Input node.") from error
