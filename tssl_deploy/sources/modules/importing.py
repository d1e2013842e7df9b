"""Traces a module, records it in its own framework, and holds our network to that recording."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from exporters.interface import Encoder
from hardware_models.errors import NotReproducedError, TsslError
from hardware_models.limits import MAX_STEPS, check_limit
from tssl_deploy.data import Split
from tssl_deploy.data.split import Kind
from tssl_deploy.model import Model
from tssl_deploy.sources.graphs import recorded_model
from tssl_deploy.sources.modules import norse, sinabs, snntorch, spikingjelly
from tssl_deploy.sources.modules.assembly import assemble
from tssl_deploy.sources.modules.cells import LiveFramework
from tssl_deploy.sources.modules.outputs import Output
from tssl_deploy.sources.modules.running import Trace, feedings, filled, trace
from tssl_deploy.sources.recording import Recording

logger = logging.getLogger(__name__)

FRAMEWORKS = tuple(each.FRAMEWORK for each in (snntorch, spikingjelly, norse, sinabs))
MAX_SAMPLES = 512
_LAYER_SAMPLES = 32  # hidden layers are compared on these, and the output on all
_TRACED_BATCH, _RECORDED_BATCH = 4, 32


def from_module(
    module: nn.Module,
    samples: ArrayLike | Tensor,
    *,
    n_steps: int | None = None,
    mean: float | Sequence[float] = 0.0,
    std: float | Sequence[float] = 1.0,
    batch_size: int | None = None,
) -> Model:
    """Take over a trained snnTorch, SpikingJelly, Norse or Sinabs network, and check the result.

    The module runs in eval mode, and is left as it was.

    Args:
        samples: Training samples to check and calibrate on: still ones ``(n, ...)``, or sequences
            ``(n, steps, ...)``. A still uint8 picture is shown as 0 to 1. Of more than 512, that
            many are drawn.
        n_steps: How long a still sample is shown, unless the module's ``forward`` settles that.
        mean, std: The module receives ``(value - mean) / std``. One number, or one by channel.
        batch_size: For a module that works with one size of batch only.

    Raises:
        TsslError: For what no chip can do, or if our network does not give the module's spikes.
    """
    framework = _framework_of(module)
    module = getattr(module, "_orig_mod", module)  # behind torch.compile
    for name, value in (("n_steps", n_steps), ("batch_size", batch_size)):
        if value is not None and not (isinstance(value, int | np.integer) and value > 0):
            raise TsslError(f"{name} is {value!r}. Give a whole number above 0.")
    check_limit("n_steps", n_steps or 0, MAX_STEPS, "Use fewer.")
    raw = _read_samples(samples)
    batch_size = batch_size or framework.batch_size(module)
    ways = feedings(raw.shape[1:], n_steps, *_moments(mean, std))
    traced = trace(module, framework, raw, batch_size or _TRACED_BATCH, ways)
    output = Output(traced)
    activity, _ = traced.record(traced.samples)
    output.check(activity)
    sites = traced.sites.values()
    order = [layer for site in sites for layer in (site.layer, site.integrator) if layer]
    network = assemble(output.layer, order, traced.feeding.encoder.shape)
    recording = _record(traced, output, raw, batch_size)
    dt_seconds = next((site.cell.dt_seconds for site in sites if site.cell.dt_seconds), None)
    try:
        model = recorded_model(network, recording, framework.title, dt_seconds)
    except NotReproducedError as error:
        caveats = dict.fromkeys(site.cell.caveat for site in sites if site.cell.caveat)
        advice = "Check that the module hands its state on from step to step, and changes none."
        raise NotReproducedError(" ".join([str(error), *caveats, advice])) from None
    _take_raw_samples(model, traced.feeding.encoder, raw)
    logger.info(
        "Read from %s with %s: %d layers, %d steps. The output, '%s', overlaps its own by %.4f.",
        framework.title,
        traced.feeding,
        len(network.populations),
        traced.n_steps,
        network.output.name,
        model.source_overlap,
    )
    return model


def _framework_of(module: nn.Module) -> LiveFramework:
    if not isinstance(module, nn.Module):
        raise TsslError(
            f"from_module takes a torch.nn.Module, not a {type(module).__name__}. Build the "
            "network, load its state dict, and pass the network."
        )
    submodules = list(module.modules())
    if any(isinstance(each, torch.jit.ScriptModule) for each in submodules):
        raise TsslError("TorchScript hides what a module calls. Pass it as it was before that.")
    found = [each for each in FRAMEWORKS if any(map(each.is_neuron, submodules))]
    if len(found) > 1:
        titles = " and ".join(each.title for each in found)
        raise TsslError(f"The module has neurons of {titles}. Use those of one framework.")
    if not found:
        raise TsslError(
            f"{type(module).__name__} holds no neuron module of "
            f"{', '.join(each.title for each in FRAMEWORKS)}. For a network of our own layers, use "
            "from_network. For another framework's, export a NIR file."
        )
    return found[0]


def _read_samples(samples: ArrayLike | Tensor) -> np.ndarray:
    """At most ``MAX_SAMPLES`` of them, as uint8 pictures or as float32."""
    if isinstance(samples, Tensor):
        samples = samples.detach().cpu()
        samples = samples.float() if samples.is_floating_point() else samples
    try:
        array = np.asarray(samples)
    except ValueError:
        array = np.zeros(0)
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        raise TsslError(
            f"The samples, a {type(samples).__name__}, are no batch of numbers. Give one array or "
            "tensor of (n, ...) or (n, steps, ...), without the labels."
        )
    chosen = np.random.default_rng(0).permutation(len(array))[:MAX_SAMPLES]
    array = array[np.sort(chosen)]
    if not np.isfinite(array).all():
        raise TsslError("The samples hold NaN or infinity. Leave those out.")
    is_picture = array.dtype == np.uint8 and array.max() > 1
    return array if is_picture else array.astype(np.float32)


def _moments(mean: ArrayLike, std: ArrayLike) -> tuple[tuple[float, ...], tuple[float, ...]]:
    means, stds = (tuple(np.ravel(values).astype(float).tolist()) for values in (mean, std))
    if not np.isfinite([*means, *stds]).all() or min(stds, default=0) <= 0:
        raise TsslError(
            f"mean is {list(means)} and std is {list(stds)}. Give numbers, with std above 0."
        )
    return means, stds


def _record(
    traced: Trace, output: Output, samples: np.ndarray, batch_size: int | None
) -> Recording:
    """Run the module on all samples, and keep its output and its first samples' hidden layers."""
    size = batch_size or _RECORDED_BATCH
    used = output.layer.output.layers()
    layers = [site.layer for site in traced.sites.values() if site.layer in used]
    hidden, outputs, other_answers = [], [], 0
    for start in range(0, len(samples), size):
        some = samples[start : start + size]
        # A module may squeeze away the axis of a lone sample.
        activity, returned = traced.record(filled(some, batch_size or max(len(some), 2)))
        values = output.values(activity)
        outputs.append(values[:, : len(some)])
        other_answers += int(output.other_answers(values, returned)[: len(some)].sum())
        if start < _LAYER_SAMPLES:
            count = min(len(some), _LAYER_SAMPLES - start)
            hidden.append([activity[layer][:, :count] for layer in layers])
    if other_answers:
        logger.warning(
            "The module takes its answer from a maximum or from one step. A deployed model sums "
            "its output over all steps, which names another class for %d of %d samples. Train on "
            "the sum or the mean to make the two agree.",
            other_answers,
            len(samples),
        )
    inputs = traced.feeding.time_first(samples)
    return Recording(
        inputs[0] if traced.feeding.is_still else inputs.swapaxes(0, 1),
        np.concatenate(outputs, axis=1),
        tuple(np.concatenate(parts, axis=1) for parts in zip(*hidden, strict=True)),
        name="The recording of the module",
    )


def _take_raw_samples(model: Model, used: Encoder, samples: np.ndarray) -> None:
    """The recording holds what the module received. The model takes what the user gave."""
    encoder = model.interface.encoder
    if max(len(used.mean), len(used.std)) not in (1, encoder.shape[0]):
        raise TsslError(
            f"mean and std go by channel, and the module's first layer sees {encoder.shape}. "
            "Give the samples in that shape."
        )
    model.interface = replace(model.interface, encoder=encoder.normalizing(used.mean, used.std))
    leading = samples.shape[: -len(used.shape)]
    kind: Kind = "image" if len(leading) == 1 else "raster"
    model.calibrate_on(Split.of(kind, samples.reshape(*leading, *encoder.shape), None))
