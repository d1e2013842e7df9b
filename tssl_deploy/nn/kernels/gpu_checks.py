"""Small random layers on which a GPU's kernels must match the plain ones on the CPU."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from hardware_models.formats import FixedPoint
from hardware_models.neurons import Neurons
from hardware_models.synapses import Pair
from tssl_deploy.nn.kernels import plain
from tssl_deploy.nn.kernels.dynamics import Decays, dynamics_of, rounded_dynamics

_CHECK_STEPS = 6
_CHANNELS = 7


def first_difference(
    kernels: ModuleType,
    device: torch.device,
    dtype: torch.dtype,
    formats: FixedPoint | None,
    fast: bool,
    pool: Pair,
) -> str | None:
    """What is wrong with a variant of the kernels without a loop, if anything is."""
    generator = torch.Generator().manual_seed(0)  # its own, to leave a seeded run undisturbed

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)

    tolerance = max(1e-4, 4 * torch.finfo(dtype).eps)
    for steps, rule, neurons in zip(
        (_CHECK_STEPS, 1), ("tsslbp", "pure"), _cases(fast), strict=True
    ):
        scale, d = 8, dynamics_of(neurons, rule, 1 / 3)
        if formats:
            if steps > 1:  # large enough to overflow the state
                scale = formats.state_limit // (11 * formats.drive_unit)
            d = rounded_dynamics(neurons, rule, scale, formats)
        drive = noise(steps, 2, _CHANNELS, 2 * pool[0] + 1, 3 * pool[1] + 1) * 2 + 0.5
        bias = noise(_CHANNELS) / 5
        if formats:
            drive, bias = (drive * scale).round(), (bias / d.unit).round()
        drive = drive.to(dtype)
        biases = bias if steps > 1 else None
        spikes = plain.forward(drive, biases, d, _CHECK_STEPS, pool)
        grad_output = noise(*spikes.shape).to(dtype)
        gradients = plain.backward(grad_output, drive, biases, d, pool)

        moved = (drive.to(device), None if biases is None else biases.to(device), d)
        if not torch.equal(kernels.forward(*moved, _CHECK_STEPS, pool).cpu(), spikes):
            return "their spikes differ from the plain version's"
        found = kernels.backward(grad_output.to(device), *moved, pool)
        for ours, expected in zip(found, gradients, strict=True):
            if expected is not None and not _is_close(ours.cpu(), expected, tolerance):
                return "their gradients differ from the plain version's"
    return None


def recurrent_difference(
    kernels: ModuleType,
    device: torch.device,
    formats: FixedPoint | None,
    fast: bool,
    block: int,
    learns_decays: bool,
) -> str | None:
    """What is wrong with a variant for loops or learned decays, if anything is."""
    generator = torch.Generator().manual_seed(0)
    size = block - block // 4 if block else _CHANNELS  # so that some of a block stays empty

    def levels(*shape: int) -> Tensor:
        """Few enough that their sums are exact in any order."""
        whole = torch.randint(-8, 10, shape, generator=generator, device="cpu")
        return whole.to(torch.float32) * (1 if formats else 1 / 8)

    neurons = Neurons(0.5, 0.75, 1.0, floor=None if fast else -2.0)
    d = dynamics_of(neurons, "bounded")
    if formats:
        d = rounded_dynamics(neurons, "bounded", 8, formats)
    tensors = [levels(_CHECK_STEPS, 2, size), levels(size), levels(_CHECK_STEPS, 2, size)]
    tensors += [levels(size).sigmoid(), levels(size).sigmoid()]
    feedback = levels(size, size) if block else None
    results = []
    for backend, place in ((plain, torch.device("cpu")), (kernels, device)):
        drive, bias, grad_output, *keeps = (tensor.to(place) for tensor in tensors)
        here = d.with_decays(Decays(*keeps)) if learns_decays else d
        loop, spikes = None, None
        if feedback is not None:
            loop = feedback.to(place)
            spikes, drive = backend.forward_recurrent(drive, bias, here, loop)
        found = backend.backward_recurrent(grad_output, drive, bias, here, loop)
        learned = [found.current_keep, found.voltage_keep] if learns_decays else []
        results.append((spikes, [found.drive, found.bias, found.feedback, *learned]))
    (spikes, gradients), (our_spikes, ours) = results
    if spikes is not None and our_spikes is not None and not torch.equal(our_spikes.cpu(), spikes):
        return "their spikes in a loop differ from the plain version's"
    pairs = zip(ours, gradients, strict=True)
    if not all(_is_close(x.cpu(), expected, 1e-4) for x, expected in pairs if expected is not None):
        return "their gradients differ from the plain version's"
    return None


def _cases(fast: bool) -> tuple[Neurons, Neurons]:
    """Between them, all that the variant computes."""
    common = Neurons(current_keep=2 / 3, voltage_keep=0.8, threshold=1.0)
    if fast:
        return common, replace(common, reset_by=1.0)
    varied = np.linspace(0.5, 0.9, _CHANNELS).reshape(-1, 1, 1)
    return (
        Neurons(varied, varied[::-1], varied, current_bias=0.1, reset_to=0.2, refractory_steps=1),
        replace(common, reset_by=varied, floor=-0.5, max_spikes=3, fires_at_threshold=True),
    )


def _is_close(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    return bool((found.float() - expected.float()).norm() <= tolerance * expected.float().norm())
