"""A model from a network that the user trained in a loop of their own."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from torch import nn

from exporters.interface import Encoder, Interface, Readout, Task
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data import DataSource, Split, canonical_name, describe
from tssl_deploy.data.memory import as_array
from tssl_deploy.model import Model
from tssl_deploy.nn.layers import SpikingLayer
from tssl_deploy.nn.spiking_network import SpikingNetwork

logger = logging.getLogger(__name__)


def from_network(
    network: nn.Module,
    samples: Any,
    *,
    dataset: str = "npz",
    mean: float | Sequence[float] = 0.0,
    std: float | Sequence[float] = 1.0,
    n_steps: int | None = None,
    classes: Sequence[str] = (),
    task: Task = "classification",
    by_step: bool = False,
) -> Model:
    """Wrap a trained network, so that it can be saved and exported.

    Args:
        network: A ``SpikingNetwork``, or an ``nn.Sequential`` of the same layers.
        samples: Training samples to calibrate on, just as the network received them but for
            ``mean`` and ``std``: images ``(n, *input_shape)``, where uint8 counts in 255ths, or
            rasters ``(n, steps, *input_shape)``.
        dataset: The name of a known data set, for commands that are given no ``--data``.
        mean, std: The network receives ``(value - mean) / std``, for pixels from 0 to 1.
        n_steps: How long an ``nn.Sequential`` holds a still sample, if its layers do not say.
        classes: The name of each class.
        task: With ``regression``, the voltages of a ``LeakyReadout`` are the answers.
        by_step: The network answers at each step, and not once for each sample.
    """
    array = _calibration(samples)
    source = DataSource(canonical_name(dataset))
    given = network
    if not isinstance(network, SpikingNetwork):
        network = _as_network(network, array.shape, n_steps)
    _warn_of_own_code(given)
    shape, n_steps = network.input_shape, network.n_steps
    if array.shape[1:] not in (shape, (n_steps, *shape)) or not array.size:
        raise TsslError(
            f"The samples have shape {array.shape}. The network takes n images of {shape}, "
            f"or n rasters of {(n_steps, *shape)}."
        )
    split = Split.of("image" if array.shape[1:] == shape else "raster", array, None)
    means, stds = (
        tuple(as_array(x, "A moment").astype(float).ravel().tolist()) for x in (mean, std)
    )
    counts = (1, shape[0])
    if len(means) not in counts or len(stds) not in counts or min(stds) <= 0:
        raise TsslError(
            f"mean and std need one value, or one for each of the {shape[0]} channels, and std "
            "must be above 0."
        )
    is_spiking = network.outline().output.neurons.spiking
    if task not in get_args(Task):
        raise TsslError(f"The task is {task!r}. Choose classification or regression.")
    if task == "regression" and is_spiking:
        raise TsslError("Output spikes cannot give real values. End with a LeakyReadout.")
    interface = Interface(
        Encoder(split.kind, shape).normalizing(means, stds),
        Readout(network.readout_tau_s, task=task, by_step=by_step),
        n_steps,
        describe(dataset).bin_seconds or Interface.dt_seconds,
        classes=tuple(map(str, classes)),
    )
    model = Model(network, interface, source)
    if len(classes) not in (0, model.n_classes):
        raise TsslError(
            f"There are {len(classes)} names for {model.n_classes} classes. Give one for each."
        )
    model.calibrate_on(split)
    intake = model.input.expected.intake
    if by_step or not is_spiking:  # padding would change the answers
        intake = replace(intake, own_lengths=True, fixed_steps=False)
    model.interface = replace(interface, intake=intake)
    return model


def _calibration(samples: Any) -> np.ndarray:
    array = samples.read() if isinstance(samples, Split) else as_array(samples, "The samples")
    if array.dtype.kind not in "buif":
        raise TsslError(
            f"The samples are of the type {type(samples).__name__}. Give an array or a tensor of "
            "numbers, such as one batch of the training data."
        )
    if not np.isfinite(array).all():
        raise TsslError("The samples hold NaN or infinite values. Remove or replace them.")
    return array if array.dtype == np.uint8 else array.astype(np.float32)


def _warn_of_own_code(network: nn.Module) -> None:
    """Only the layers and their order are read, so a subclass's ``forward`` or a hook is lost."""
    for module in network.modules():
        if not type(module).forward.__module__.startswith(("torch.", "tssl_deploy.")):
            own_code = "a forward() of its own"
        elif module._forward_hooks or module._forward_pre_hooks:
            own_code = "a forward hook"
        else:
            continue
        logger.warning(
            "%s has %s, which is not exported. The model runs the plain layers in their order. "
            "If that code changes their spikes, the model differs.",
            type(module).__name__,
            own_code,
        )


def _as_network(module: nn.Module, samples_shape: Shape, n_steps: int | None) -> SpikingNetwork:
    """The layers themselves are shared, and the samples tell the input's shape."""
    if not isinstance(module, nn.Sequential | SpikingLayer):
        raise TsslError(
            f"The network is of the type {type(module).__name__}, whose order of layers cannot be "
            "seen. Put its layers into an nn.Sequential or a SpikingNetwork."
        )
    # Not named_children(), which leaves out the second use of a layer.
    children = module._modules if isinstance(module, nn.Sequential) else {"0": module}
    layers = {
        name: layer
        for name, layer in children.items()
        if layer is not None and not isinstance(layer, nn.Flatten)
    }
    spiking = [layer for layer in layers.values() if isinstance(layer, SpikingLayer)]
    starts_dense = bool(spiking) and spiking[0].weight.ndim == 2
    is_flat = starts_dense and samples_shape[-1:] == spiking[0].weight.shape[1:]
    input_axes = 1 if is_flat else 3
    if len(samples_shape) == input_axes + 2:  # (n, steps, *input_shape)
        n_steps = samples_shape[1]
    n_steps = n_steps or next((layer.n_steps for layer in spiking if layer.n_steps), None)
    if n_steps is None:
        raise TsslError("The samples are still, and nothing says for how long. Pass n_steps.")
    return SpikingNetwork(layers, samples_shape[-input_axes:], n_steps)
