"""The CPU backend: hands tensors to the Numba kernels, channels last and without copies."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hardware_models.synapses import Pair, Shape, pooled_shape
from tssl_deploy.nn.kernels import numba_general, numba_kernels, numba_neuron
from tssl_deploy.nn.kernels.dynamics import Dynamics, Scalars, takes_fast_path
from tssl_deploy.nn.kernels.numba_kernels import Bands
from tssl_deploy.nn.kernels.numba_rows import LANES
from tssl_deploy.nn.kernels.pooling import NO_POOL, spread_over_windows, sum_pool
from tssl_deploy.nn.kernels.step import Gradients, bias_like, loop_limits, sum_to_bias
from tssl_deploy.nn.kernels.threads import threads

DTYPES = (torch.float32, torch.bfloat16)
_BAND_NEURONS = 512
_NO_LOOP = np.zeros((0, 0), np.float32)


def forward(drive: Tensor, bias: Tensor | None, d: Dynamics, n_steps: int, pool: Pair) -> Tensor:
    if not takes_fast_path(d, bias):
        return sum_pool(_forward_general(drive, bias, d, n_steps, _NO_LOOP), pool)
    batch, *shape = drive.shape[1:]
    bands = _bands(batch, tuple(shape), pool, bias is not None)
    output = _channels_last((n_steps, batch, *pooled_shape(tuple(shape), pool)), drive.dtype)
    numba_kernels.forward(
        threads(), _flat(drive), _band_bias(bias, bands), d.scalars, bands, _flat(output)
    )
    return output


def backward(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, pool: Pair
) -> tuple[Tensor, Tensor | None]:
    if not takes_fast_path(d, bias):
        unpooled = spread_over_windows(grad_output, pool, drive.shape)
        found = backward_recurrent(unpooled, drive, bias, d, None)
        return found.drive.to(drive.dtype), None if bias is None else sum_to_bias(found.bias, bias)
    bands = _bands(drive.shape[1], tuple(drive.shape[2:]), pool, bias is not None)
    grad_drive = _channels_last(tuple(drive.shape), drive.dtype)
    grad_bias = np.zeros(0 if bias is None else drive[0].numel(), np.float32)
    numba_kernels.backward(
        threads(),
        _flat(grad_output),
        _flat(drive),
        _band_bias(bias, bands),
        d.scalars,
        bands,
        _flat(grad_drive),
        grad_bias,
    )
    if bias is None:
        return grad_drive, None
    return grad_drive, torch.from_numpy(grad_bias).view(-1, len(bias)).sum(0)


def forward_recurrent(
    drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor
) -> tuple[Tensor, Tensor]:
    total = drive.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    by_sender = feedback.detach().T.float().contiguous().numpy()
    return _forward_general(total, bias, d, len(drive), by_sender).to(drive.dtype), total


def backward_recurrent(
    grad_output: Tensor, drive: Tensor, bias: Tensor | None, d: Dynamics, feedback: Tensor | None
) -> Gradients:
    batch, *shape = drive.shape[1:]
    by_receiver, limits = _NO_LOOP, np.zeros(0, np.float32)
    if feedback is not None:
        padding = (0, max(LANES - len(feedback), 0))
        by_receiver = functional.pad(feedback.detach().float(), padding).contiguous().numpy()
        limits = loop_limits(d, grad_output).float().numpy()
    grad_drive = _channels_last(tuple(drive.shape), torch.float32).zero_()
    by_neuron = _channels_last((batch, numba_neuron.GRADIENT_ROWS, *shape), torch.float32).zero_()
    by_task = torch.zeros(threads(), len(by_receiver), len(by_receiver), dtype=torch.float32)
    found = (_by_sample(grad_drive), _by_sample(by_neuron), by_task.numpy())
    constants = _constants(drive, bias, d)
    numba_general.backward(
        _by_sample(grad_output), _by_sample(drive), *constants, by_receiver, limits, *found
    )
    grad_bias, *grad_keeps = (by_neuron[:, numba_neuron.BY_BIAS :] * d.unit).unbind(1)
    grad_feedback = None if feedback is None else by_task.sum(0).T
    return Gradients(grad_drive, grad_bias, grad_keeps[0], grad_keeps[1], grad_feedback)


def _forward_general(
    drive: Tensor, bias: Tensor | None, d: Dynamics, n_steps: int, by_sender: np.ndarray
) -> Tensor:
    output = _channels_last((n_steps, *drive.shape[1:]), torch.float32)
    threads()  # sets Numba's count
    constants = _constants(drive, bias, d)
    numba_general.forward(_by_sample(drive), *constants, by_sender, _by_sample(output))
    return output.to(drive.dtype)


def _constants(
    drive: Tensor, bias: Tensor | None, d: Dynamics
) -> tuple[np.ndarray, np.ndarray, Scalars]:
    """The bias for each neuron, the table and the scalars, as the general kernels take them."""
    one_sample = torch.zeros(1, *drive.shape[2:], dtype=torch.float32)
    by_neuron = _by_sample((one_sample + bias_like(bias, one_sample))[None])[0, 0]
    return by_neuron, d.table(tuple(drive.shape[2:]), drive.device).numpy(), d.scalars


def _by_sample(tensor: Tensor) -> np.ndarray:
    return _flat(tensor.float()).reshape(*tensor.shape[:2], -1)


def _bands(batch: int, shape: Shape, pool: Pair, has_bias: bool) -> Bands:
    if pool == NO_POOL:
        period = shape[0] if has_bias else 1
        row_size = period * max(1, _BAND_NEURONS // period)
        return Bands(
            groups=1,
            group_size=batch * math.prod(shape),
            rows=1,
            row_size=row_size,
            channels=period,
            window_width=1,
            windows=0,
        )
    channels, _, width = shape
    return Bands(
        groups=batch,
        group_size=math.prod(shape),
        rows=pool[0],
        row_size=width * channels,
        channels=channels,
        window_width=pool[1],
        windows=width // pool[1],
    )


def _band_bias(bias: Tensor | None, bands: Bands) -> np.ndarray:
    if bias is None:
        return np.zeros(bands.row_size, np.float32)
    return np.tile(bias.detach().float().numpy(), bands.row_size // len(bias))


def _channels_last(shape: Shape, dtype: torch.dtype) -> Tensor:
    order = (0, 1, *range(3, len(shape)), 2)
    return torch.empty_permuted(shape, order, dtype=dtype)


def _flat(tensor: Tensor) -> np.ndarray:
    """A row for each step, channels last. NumPy has no bfloat16, so that becomes uint16."""
    if tensor.ndim > 3:
        tensor = tensor.movedim(2, -1)
    tensor = tensor.detach().contiguous()
    array = (tensor.view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor).numpy()
    return array.reshape(len(array), -1)
