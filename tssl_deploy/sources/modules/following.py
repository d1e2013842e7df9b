"""Follows the values of the input through every PyTorch function that a module calls."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from tssl_deploy.sources.modules.frames import Frames, Obstacle
from tssl_deploy.sources.modules.operations import OPERATIONS, unsupported
from tssl_deploy.sources.modules.pooling import POOLINGS

_RULES = OPERATIONS | POOLINGS
# These change no value. The first keep each in its place, and the second move or copy them.
_CASTS = {
    *("clone", "contiguous", "data", "detach", "requires_grad", "cpu", "cuda"),
    *("double", "float", "to", "type", "type_as"),
}
_MOVES = {
    *("flatten", "unflatten", "reshape", "reshape_as", "view", "view_as", "squeeze", "unsqueeze"),
    *("permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t", "T", "mT"),
    *("expand", "expand_as", "broadcast_to", "repeat", "repeat_interleave", "tile", "flip"),
    *("cat", "concat", "concatenate", "stack", "chunk", "split", "unbind"),
    *("getitem", "select", "narrow"),
}
_DECODERS = {"softmax", "log_softmax", "sigmoid", "max", "amax", "argmax"}
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}  # PyTorch takes either


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


class Follower(TorchFunctionMode):
    """While it is entered, :attr:`frames` stays true of every tensor.

    Attributes:
        places: The submodules that are running, from the outermost in, as messages name them.
        pauses: While above 0, nothing is followed.
    """

    def __init__(self, frames: Frames) -> None:
        super().__init__()
        self.frames = frames
        self.places: list[str] = []
        self.pauses = 0

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.pauses += 1
        try:
            yield
        finally:
            self.pauses -= 1

    def __torch_function__(
        self, func: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, frames = kwargs or {}, self.frames
        if self.pauses or not any(tensor in frames for tensor in tensors_in([args, kwargs])):
            return func(*args, **kwargs)
        written = _written_name(func)
        name = written.strip("_")
        if name in ("setitem", "copy"):
            result = func(*args, **kwargs)
            index = args[1] if name == "setitem" else ...
            self._assign(args[0], index, args[-1])
            return result
        operands = args
        if name in _RULES and written == f"{name}_":  # the rule needs what it overwrites
            operands = (args[0].clone(), *args[1:])
            frames.set_addresses(operands[0], frames.addresses(args[0]).clone())
        result = func(*args, **kwargs)
        if not tensors_in(result) or name.endswith("_like") or name.startswith("new_"):
            return result
        try:
            self._follow(name, func, operands, kwargs, result)
        except Obstacle as obstacle:
            obstacle.place = obstacle.place or self.places[-1]
            for tensor in tensors_in(result):
                frames.block(tensor, obstacle if name in _DECODERS else obstacle.final())
        return result

    def _follow(self, name: str, func: Callable, args: Any, kwargs: Any, result: Any) -> None:
        frames = self.frames
        named = {_NUMPY_NAMES.get(key, key): value for key, value in kwargs.items()}
        if name in _CASTS and args:
            if args[0] in frames and result is not args[0]:
                frames.set_addresses(result, frames.addresses(args[0]).clone())
        elif name in _MOVES and args:
            self._move(func, args, kwargs, result)
        elif name in _RULES and _takes(_RULES[name], frames, *args, **named):
            frames.mark(result, _RULES[name](frames, *args, **named))
        else:
            raise self._obstacle(name, tensors_in([args, kwargs]))

    def _move(self, func: Callable, args: Any, kwargs: Any, result: Any) -> None:
        """Repeat on the addresses a function that only moves values."""
        frames = self.frames
        moved, *rest = args
        if func is Tensor.__getitem__ and any(index in frames for index in tensors_in(rest)):
            raise unsupported("an index that depends on the input")
        for obstacle in map(frames.obstacle, tensors_in(moved)):
            if obstacle and obstacle.undecoded is not None:
                raise obstacle
        if isinstance(moved, Tensor):
            addresses = func(frames.addresses(moved), *rest, **kwargs)
        else:
            addresses = func([frames.addresses(tensor) for tensor in moved], *rest, **kwargs)
        for tensor, its_own in zip(tensors_in(result), tensors_in(addresses), strict=True):
            frames.set_addresses(tensor, its_own)

    def _assign(self, target: Tensor, index: Any, value: Any) -> None:
        frames = self.frames
        if any(tensor in frames for tensor in tensors_in(index)):
            obstacle = unsupported("an index that depends on the input")
            obstacle.place = self.places[-1]
            frames.block(target, obstacle)
        else:
            frames.set_addresses(target, frames.addresses(target))
            frames.addresses(target)[index] = frames.addresses(value) if value in frames else 0

    def _obstacle(self, name: str, operands: list[Tensor]) -> Obstacle:
        """The obstacle that an operand has already met, or else a new one for this function."""
        followed = [tensor for tensor in operands if tensor in self.frames]
        for tensor in followed:
            if earlier := self.frames.obstacle(tensor):
                return earlier
        obstacle = unsupported(f"`{name}`")
        if name in _DECODERS and len(followed) == 1:
            obstacle.undecoded = followed[0]
        return obstacle


def _written_name(func: Any) -> str:
    """A property such as ``x.T`` arrives as its descriptor's ``__get__``."""
    name = getattr(func, "__name__", str(func))
    return func.__self__.__name__ if name == "__get__" else name


def _takes(rule: Callable, *args: Any, **kwargs: Any) -> bool:
    """Whether the rule can be called with these arguments."""
    try:
        inspect.signature(rule).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
