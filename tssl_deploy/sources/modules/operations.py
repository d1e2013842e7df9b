"""What weights and arithmetic do to frames. The arguments have PyTorch's names and order."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor

from exporters.nir.fusion import Gain, Pool, Stage
from exporters.nir.linear import LinearPath
from exporters.nir.nodes import Node
from hardware_models.synapses import Shape, Synapses
from tssl_deploy.sources.modules.cells import numbers
from tssl_deploy.sources.modules.frames import Frame, Frames, Obstacle, frame_sum
from tssl_deploy.sources.modules.signals import Selection, Signal

Size = int | Sequence[int]


def unsupported(what: str) -> Obstacle:
    return Obstacle(
        f"{what} cannot be deployed. Build the network from Linear, Conv1d, Conv2d, "
        "batch normalization, pooling and sums, and encode the samples before they enter it."
    )


def gain_stages(frames: Frames, factors: np.ndarray) -> list[Stage]:
    if (factors == 1).all():
        return []
    return [frames.shared(("gain", factors.tobytes()), lambda: Gain(factors))]


def node_stage(node: nir.NIRNode, shape: Shape) -> Pool | Synapses:
    """A convolution or pooling as a stage, by way of NIR, whose settings mean what PyTorch's do."""
    [(_, [stage])] = LinearPath([Node(type(node).__name__, node)], shape, 0, None).terms
    assert not isinstance(stage, Gain)
    return stage


def most_spikes(frames: Frames, signal: Signal) -> int | None:
    """How many spikes each value can count, or None if the values are not plain spikes."""
    if signal.bias.any() or len(signal.paths) > 1:
        return None
    if not signal.paths:
        return 0
    [path] = signal.paths
    if not all(isinstance(stage, Selection) for stage in path.stages):
        return None
    if path.source is None:
        return 1 if frames.input_is_binary else None
    return path.source.neurons.most_spikes if path.source.neurons.spiking else None


def linear(frames: Frames, input: Tensor, weight: Tensor, bias: Any = None) -> list[Frame]:
    if math.prod(frames.frame_shape(input)) > input.shape[-1]:
        raise Obstacle(
            f"it gets {tuple(input.shape)}, and so acts on each row of a sample by itself. "
            "Flatten the sample first.",
            of_layout=True,
        )
    matrix, added = _constant(frames, weight), _constant(frames, bias)
    shape = matrix.shape[1:]
    synapses = frames.shared(("linear", shape, matrix.tobytes()), lambda: Synapses(matrix, shape))
    return frames.mapped(input, shape, lambda signal: signal.then(synapses, bias=added))


def matmul(frames: Frames, input: Tensor, other: Tensor) -> list[Frame]:
    if other in frames or other.ndim != 2:
        raise unsupported("a product other than `spikes @ matrix`")
    return linear(frames, input, other.T)


def convolution(
    frames: Frames,
    input: Tensor,
    weight: Tensor,
    bias: Any = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
) -> list[Frame]:
    kernel = _constant(frames, weight)
    settings = (stride, padding, dilation, groups)
    kind = nir.Conv2d if kernel.ndim == 4 else nir.Conv1d
    shape = tuple(input.shape[1 - kernel.ndim :])
    synapses = frames.shared(
        ("convolution", shape, str(settings), kernel.shape, kernel.tobytes()),
        lambda: node_stage(kind(None, kernel, *settings, None), shape),
    )
    assert isinstance(synapses, Synapses)
    added = np.broadcast_to(_constant(frames, bias).reshape(-1, 1, 1), synapses.output_shape)
    return frames.mapped(input, shape, lambda signal: signal.then(synapses, bias=added.ravel()))


def pad(
    frames: Frames, input: Tensor, pad: Sequence[int], mode: str = "constant", value: Any = None
) -> list[Frame]:
    if mode != "constant" or value or len(pad) != 4 or pad[::2] != pad[1::2] or min(pad) < 0:
        raise unsupported("padding other than as many zeros on both sides of an image")
    identity = torch.eye(input.shape[-3])[..., None, None]
    return convolution(frames, input, identity, padding=(pad[2], pad[0]))


def batch_norm(
    frames: Frames,
    input: Tensor,
    running_mean: Tensor,
    running_var: Tensor,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> list[Frame]:
    if training:
        raise Obstacle(
            "it normalizes by the batch at hand, and a chip sees one sample at a time. "
            "Train with track_running_stats=True."
        )
    gain = (1 if weight is None else numbers(weight)) / np.sqrt(numbers(running_var) + eps)
    pixels = math.prod(input.shape[2:])
    added = (_constant(frames, bias) - gain * numbers(running_mean)).repeat(pixels)
    stages = gain_stages(frames, gain.repeat(pixels))
    return frames.mapped(input, input.shape[1:], lambda signal: signal.then(*stages, bias=added))


def dropout(
    frames: Frames, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> list[Frame]:
    if training and p:
        raise Obstacle("it drops values at random even in eval mode. Pass training=self.training.")
    return frames.read(input, frames.frame_shape(input))


def relu(frames: Frames, input: Tensor, inplace: bool = False) -> list[Frame]:
    """It leaves spikes as they are."""
    found = frames.read(input, frames.frame_shape(input))
    if any(most_spikes(frames, frame.signal) is None for frame in found):
        raise Obstacle("no chip computes ReLU of currents. Put a spiking neuron in its place.")
    return found


def add(frames: Frames, input: Any, other: Any, *, alpha: float = 1) -> list[Frame]:
    @cache
    def scaled(signal: Signal) -> Signal:
        return signal.then(*gain_stages(frames, np.full(signal.size, float(alpha))))

    pairs = _pairs(frames, input, other)
    return [frame_sum([a, b._replace(signal=scaled(b.signal))]) for a, b in pairs]


def sub(frames: Frames, input: Any, other: Any, *, alpha: float = 1) -> list[Frame]:
    return add(frames, input, other, alpha=-alpha)


def mul(frames: Frames, input: Any, other: Any) -> list[Frame]:
    @cache
    def scaled(signal: Signal, factors: Signal) -> Signal:
        if factors.paths:
            raise Obstacle(
                "it multiplies two layers, and a chip's neurons only add what arrives. "
                "Join them with + and train again."
            )
        return signal.then(*gain_stages(frames, factors.bias))

    pairs = [(a, b) if a.signal.paths else (b, a) for a, b in _pairs(frames, input, other)]
    return [a._replace(signal=scaled(a.signal, b.signal)) for a, b in pairs]


def div(frames: Frames, input: Any, other: Any) -> list[Frame]:
    if other in frames:
        raise unsupported("a division by a layer's output")
    return mul(frames, input, 1 / torch.as_tensor(other, dtype=torch.float64, device="cpu"))


def _constant(frames: Frames, tensor: Tensor | None) -> np.ndarray:
    if tensor in frames:
        raise unsupported("weights that depend on the input")
    return numbers(0 if tensor is None else tensor)


def _pairs(frames: Frames, *operands: Any) -> list[tuple[Frame, Frame]]:
    """The frames of two operands, broadcast against each other."""
    tensors = [torch.as_tensor(operand) for operand in operands]
    whole = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))
    wide = [tensor.expand(whole) for tensor in tensors]
    for tensor, expanded in zip(tensors, wide, strict=True):
        if tensor in frames:
            frames.set_addresses(expanded, frames.addresses(tensor).expand(whole))
    shape = max((frames.frame_shape(tensor) for tensor in wide if tensor in frames), key=len)
    first, second = wide
    return list(zip(frames.read(first, shape), frames.read(second, shape), strict=True))


OPERATIONS: dict[str, Callable[..., list[Frame]]] = {
    "linear": linear,
    "matmul": matmul,
    "mm": matmul,
    "conv1d": convolution,
    "conv2d": convolution,
    "pad": pad,
    "batch_norm": batch_norm,
    **dict.fromkeys(("dropout", "dropout1d", "dropout2d", "alpha_dropout"), dropout),
    "relu": relu,
    "add": add,
    "sub": sub,
    "rsub": lambda frames, input, other: sub(frames, other, input),
    "neg": lambda frames, input: mul(frames, input, -1),
    "mul": mul,
    "multiply": mul,
    "div": div,
}
