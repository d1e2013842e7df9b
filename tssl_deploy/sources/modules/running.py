"""Runs a module on samples in the way that it was written for, and leaves it as it was."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from exporters.interface import Encoder
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS, check_limit
from hardware_models.synapses import Shape
from tssl_deploy.sources.modules.cells import Layout, LiveFramework, tensor_kind
from tssl_deploy.sources.modules.frames import Frame, Frames
from tssl_deploy.sources.modules.signals import Activity, Layer, Signal
from tssl_deploy.sources.modules.tracing import Misfit, Site, Tracer, mark_in_layout


@dataclass(frozen=True)
class Feeding:
    """One way to show samples to a module.

    Attributes:
        encoder: What turns them into the module's input, now and once it is deployed.
        layout: None for still samples in one call, to a module that repeats them itself.
        n_steps: None until such a module has shown how many it takes.
    """

    encoder: Encoder
    layout: Layout | None
    n_steps: int | None

    def __str__(self) -> str:
        kind = "still samples" if self.is_still else "sequences"
        if self.is_stepwise:
            return f"{kind}, a step in each call"
        return f"{kind} as {(self.layout or Layout.ONE_STEP).value}"

    @property
    def is_still(self) -> bool:
        return self.encoder.kind == "image"

    @property
    def is_stepwise(self) -> bool:
        return self.layout is Layout.ONE_STEP

    def time_first(self, samples: np.ndarray) -> np.ndarray:
        inputs = self.encoder.encode(samples, self.n_steps or 1)
        return np.broadcast_to(inputs, (self.n_steps or 1, *inputs.shape[1:]))

    def calls(self, module: nn.Module, samples: np.ndarray) -> list[Tensor]:
        """The input of each call to the module."""
        inputs = torch.tensor(self.time_first(samples), **tensor_kind(module))
        if self.layout is None:
            parts = Layout.ONE_STEP.from_time_first(inputs[:1])
        else:
            parts = self.layout.from_time_first(inputs)
        return [part.clone() for part in parts]


@dataclass(frozen=True)
class Trace:
    """What one batch has shown. ``returned`` is from the module's last call on ``samples``."""

    module: nn.Module
    framework: LiveFramework
    feeding: Feeding
    samples: np.ndarray
    sites: dict[nn.Module, Site]
    frames: Frames
    returned: Any

    @property
    def n_steps(self) -> int:
        assert self.feeding.n_steps
        return self.feeding.n_steps

    def record(self, samples: np.ndarray) -> tuple[Activity, Any]:
        """Run a batch with nothing followed. Gives each layer's output, and what was returned."""
        parts: dict[Layer | None, list[np.ndarray]] = {}

        def keep(site: Site, module: nn.Module, args: Any, result: Any) -> None:
            for layer, values in site.outputs(result, len(samples)).items():
                parts.setdefault(layer, []).append(values)

        with _at_rest(self.module, self.framework):
            for submodule, site in self.sites.items():
                submodule.register_forward_hook(partial(keep, site), prepend=True)
            returned = _call(self.module, self.feeding.calls(self.module, samples))
        activity = {layer: np.concatenate(values) for layer, values in parts.items()}
        if any(len(values) != self.n_steps for values in activity.values()):
            raise TsslError(
                "The module takes more steps for some samples than for others. "
                f"Let it take {self.n_steps} for all."
            )
        inputs = self.feeding.time_first(samples).reshape(self.n_steps, len(samples), -1)
        return {None: inputs, **activity}, returned


def feedings(
    shape: Shape, n_steps: int | None, mean: tuple[float, ...], std: tuple[float, ...]
) -> list[Feeding]:
    """What samples of this shape can be, the likeliest first."""
    still = Encoder("image", shape, mean, std)
    raster = Encoder("raster", shape[1:]).normalizing(mean, std)
    length = shape[0]
    can_be_sequences = len(shape) > 1 and (length == n_steps if n_steps else length > 1)
    sequences = [Feeding(raster, layout, length) for layout in Layout] if can_be_sequences else []
    if n_steps is None:
        ways = [Feeding(still, None, None), *sequences]
    else:
        ways = [*sequences, *(Feeding(still, layout, n_steps) for layout in (None, *Layout))]
    ways = [way for way in ways if {len(mean), len(std)} <= {1, way.encoder.shape[0]}]
    if not ways:
        raise TsslError(
            f"mean has {len(mean)} values and std has {len(std)}, for samples of shape {shape}. "
            "Give one number each, or one for each channel."
        )
    return ways


def trace(
    module: nn.Module,
    framework: LiveFramework,
    samples: np.ndarray,
    batch: int,
    ways: list[Feeding],
) -> Trace:
    """Trace the module with the first feeding that shows each neuron its steps in order."""
    failures: dict[str, list[Feeding]] = {}
    cause = None
    some = filled(samples[:batch], batch)
    for feeding in ways:
        is_binary = np.isin(feeding.encoder.encode(samples, 1), (0, 1)).all()
        try:
            return _trace(module, framework, some, feeding, Frames(bool(is_binary)))
        except TsslError:
            raise
        except Misfit as misfit:
            failures.setdefault(str(misfit), []).append(feeding)
        except Exception as error:  # the user's code, on a shape that it was not written for
            summary = str(error).strip().partition("\n")[0]
            failures.setdefault(f"{type(error).__name__}: {summary}", []).append(feeding)
            cause = cause or error
    lines = [f"- With {' or '.join(map(str, ways))}: {why}" for why, ways in failures.items()]
    raise TsslError(
        "\n".join(
            [
                f"The module could not be followed on a batch of shape {some.shape}.",
                *lines,
                "Give still samples as (n, ...) with n_steps, or sequences as (n, steps, ...). "
                "If the module needs a certain batch size, pass batch_size.",
            ]
        )
    ) from cause


def filled(samples: np.ndarray, batch: int) -> np.ndarray:
    """The samples, repeated until they fill a batch."""
    return np.resize(samples, (batch, *samples.shape[1:]))


def _trace(
    module: nn.Module,
    framework: LiveFramework,
    samples: np.ndarray,
    feeding: Feeding,
    frames: Frames,
) -> Trace:
    batch, calls = len(samples), feeding.calls(module, samples)
    signal = Signal.of(None, math.prod(feeding.encoder.shape))
    layout = feeding.layout or Layout.ONE_STEP
    steps = 1 if layout is Layout.ONE_STEP else feeding.n_steps or 1
    for index, tensor in enumerate(calls):
        held = [
            Frame(signal, index + step if feeding.layout else None, sample)
            for step in range(steps)
            for sample in range(batch)
        ]
        mark_in_layout(frames, tensor, layout, batch, held)
    with _at_rest(module, framework):
        tracer = Tracer(module, framework, frames, batch)
        with tracer:
            returned = _call(module, calls)
        taken = tracer.finish()
    if feeding.n_steps is None and taken == 1:
        raise Misfit("it takes one step, and n_steps does not say how often to call it.")
    if feeding.n_steps not in (None, taken):
        raise Misfit(f"its neurons take {taken} steps, not {feeding.n_steps}.")
    check_limit("The module's number of steps", taken, MAX_STEPS, "Use fewer.")
    return Trace(
        module, framework, replace(feeding, n_steps=taken), samples, tracer.sites, frames, returned
    )


def _call(module: nn.Module, calls: list[Tensor]) -> Any:
    """Gives the last result. State that a module takes and returns is handed from call to call."""
    after_input = list(inspect.signature(module.forward).parameters.values())[1:]
    slots = [each for each in after_input if each.kind is each.POSITIONAL_OR_KEYWORD]
    state: list[Any] = [None for each in slots if each.default is each.empty]
    for tensor in calls:
        returned = module(tensor, *state)
        if isinstance(returned, tuple) and len(returned) - 1 == len(slots):
            state = list(returned[1:])
    return returned


@contextmanager
def _at_rest(module: nn.Module, framework: LiveFramework) -> Iterator[None]:
    """The module in eval mode and with its state cleared. Afterwards it is as it was.

    Each submodule works on copies of its attributes, hooks among them. A deep copy would not do:
    PyTorch refuses it for state that is part of a gradient's graph.
    """
    saved = [(submodule, dict(vars(submodule))) for submodule in module.modules()]
    try:
        for submodule, attributes in saved:
            vars(submodule).update({key: _copied(value) for key, value in attributes.items()})
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            module.eval()
            for submodule, _ in saved:
                framework.reset(submodule)
            yield
    finally:
        for submodule, attributes in saved:
            vars(submodule).clear()
            vars(submodule).update(attributes)


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        return value.detach().clone()
    if isinstance(value, set):
        return copy(value)
    if not isinstance(value, dict | list):
        return value
    duplicate = copy(value)
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        duplicate[key] = _copied(item)
    return duplicate
