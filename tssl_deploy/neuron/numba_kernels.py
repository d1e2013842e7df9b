"""The fused CPU kernels: the equations of ``plain.py``, a band of neurons at a time.

A band's whole history stays in cache, so the backward pass computes the potentials again instead
of reading them from memory. Inner loops run over one row with no branches, so that they vectorize.
Arrays are float32, or uint16 that holds bfloat16.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange, types
from numba.extending import overload
from numpy import float32, int32, ndarray, uint32

from hardware_models.loihi.network import DECAY_BITS, DECAY_ONE, INPUT_SHIFT, STATE_LIMIT
from tssl_deploy.neuron.dynamics import MAX_TIME_SHIFT, SURROGATE_REACH, SURROGATE_WIDTH, Dynamics

# No contraction where potentials are computed: the two passes must round alike to see the same spikes.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"nnan", "nsz"},
    "forceinline": True,
}
_CONTRACTED = _OPTIONS | {"fastmath": {"nnan", "nsz", "contract"}}
_ZERO, _ONE = float32(0), float32(1)


class Bands(NamedTuple):
    """How the flat, channels-last neuron axis is cut up.

    With pooling, a group is a sample and a band is the rows under one row of windows. Without,
    the batch is one group and a band is one row.

    Attributes:
        window_starts: For each pooled output of a band, where its window starts in a row.
        window_of: For each place in a row, its pooled output; one past the last if it is dropped.
    """

    groups: int
    group_size: int
    rows: int
    row_size: int
    channels: int
    window_width: int
    window_starts: ndarray
    window_of: ndarray


def _load(value: Any) -> Any:
    """An array element as float32."""


def _like(value: Any, array: ndarray) -> Any:
    """A float32 as an element of the array."""


@overload(_load, strict=False)
def _compile_load(value: Any) -> Any:
    if value == types.uint16:
        return lambda value: uint32(uint32(value) << uint32(16)).view(float32)
    return lambda value: value


@overload(_like, strict=False)
def _compile_like(value: Any, array: Any) -> Any:
    if array.dtype == types.uint16:
        return lambda value, array: np.uint16((float32(value).view(uint32) + 0x8000) >> 16)
    return lambda value, array: value


@njit(**_OPTIONS)
def _clear(values: ndarray) -> None:
    for j in range(len(values)):  # several times faster than values[:] = 0
        values[j] = 0


@njit(**_OPTIONS)
def _decay(value: int32, keep: int32) -> int32:
    """``value * keep / 4096`` towards zero, in halves so that it fits 32-bit lanes."""
    size = int32(abs(value))
    low = int32(int32(size & (DECAY_ONE - 1)) * keep) >> DECAY_BITS
    decayed = int32(int32(size >> DECAY_BITS) * keep + low)
    return int32(-decayed) if value < 0 else decayed


@njit(**_OPTIONS)
def _after_reset(u: float32, threshold: float32, kept: float32) -> float32:
    return kept * (u - threshold) if u > threshold else u


@njit(**_OPTIONS)
def _step(
    z: ndarray, bias: ndarray, current: ndarray, before: ndarray, after: ndarray, d: Dynamics
) -> None:
    threshold, kept = float32(d.threshold), float32(d.subtract)
    if d.integer:
        keep_i, keep_v = int32(d.current_keep * DECAY_ONE), int32(d.voltage_keep * DECAY_ONE)
        whole = current.view(int32)
        for j in range(len(z)):
            i = int32(_decay(whole[j], keep_i) + (int32(np.rint(_load(z[j]))) << INPUT_SHIFT))
            i = int32(i - 2 * STATE_LIMIT * (int32(i > STATE_LIMIT) - int32(i <= -STATE_LIMIT)))
            whole[j] = i
            m = int32(_after_reset(before[j], threshold, _ZERO))
            v = int32(_decay(m, keep_v) + i + int32(bias[j]))
            after[j] = min(max(v, int32(1 - STATE_LIMIT)), int32(STATE_LIMIT - 1))
    else:
        gain, ki, km = float32(d.input_gain), float32(d.current_keep), float32(d.voltage_keep)
        for j in range(len(z)):
            current[j] = ki * current[j] + gain * _load(z[j])
            after[j] = km * _after_reset(before[j], threshold, kept) + current[j] + bias[j]


@njit(**_OPTIONS)
def _emit(u: ndarray, threshold: float32, spikes: ndarray) -> None:
    for j in range(len(spikes)):
        spikes[j] = _like(_ONE if u[j] > threshold else _ZERO, spikes)


@njit(**_OPTIONS)
def _emit_pooled(u: ndarray, threshold: float32, b: Bands, sums: ndarray, pooled: ndarray) -> None:
    columns, windows = sums[0], sums[1]
    _clear(columns)
    _clear(windows)
    for row in range(b.rows):
        part = u[row * b.row_size :]
        for j in range(b.row_size):
            columns[j] += _ONE if part[j] > threshold else _ZERO
    for column in range(b.window_width):
        part = columns[column * b.channels :]
        for j in range(len(part)):
            windows[j] += part[j]
    starts = b.window_starts
    for k in range(len(pooled)):
        pooled[k] = _like(windows[starts[k]], pooled)


@njit(**_OPTIONS)
def _locate(band: int, b: Bands) -> tuple[int, int, int]:
    """A band's first neuron, its size, and its first output; -1 if pooling drops it."""
    width = b.rows * b.row_size
    group, index = divmod(band, -(-b.group_size // width))
    start, size = group * b.group_size + index * width, min(width, b.group_size - index * width)
    if len(b.window_starts) == 0:
        return start, size, start
    output = (group * (b.group_size // width) + index) * len(b.window_starts)
    return start, size, output if size == width else -1


@njit(**_OPTIONS)
def _share(task: int, tasks: int, b: Bands) -> tuple[int, int]:
    total = b.groups * -(-b.group_size // (b.rows * b.row_size))
    return total * task // tasks, total * (task + 1) // tasks


@njit(**_OPTIONS)
def _forward_share(
    task: int, tasks: int, drive: ndarray, bias: ndarray, d: Dynamics, b: Bands, output: ndarray
) -> None:
    current = np.empty(len(bias), float32)
    u = np.empty((2, len(bias)), float32)
    sums = np.empty((2, b.row_size), float32)
    threshold, windows = float32(d.threshold), len(b.window_starts)
    first, last = _share(task, tasks, b)
    for band in range(first, last):
        start, size, at = _locate(band, b)
        if at < 0:
            continue
        _clear(current)
        _clear(u[1])
        for t in range(len(output)):
            z = drive[t % len(drive)][start : start + size]
            _step(z, bias, current, u[1 - t % 2], u[t % 2], d)
            if windows:
                _emit_pooled(u[t % 2], threshold, b, sums, output[t][at : at + windows])
            else:
                _emit(u[t % 2], threshold, output[t][at : at + size])


@njit(parallel=True, **_OPTIONS)
def forward(
    tasks: int, drive: ndarray, bias: ndarray, d: Dynamics, b: Bands, output: ndarray
) -> None:
    for task in prange(tasks):
        _forward_share(np.int64(task), tasks, drive, bias, d, b, output)


@njit(**_CONTRACTED)
def _inverse_surrogate(distance: float32) -> float32:
    """1 over the sigmoid's slope: 4 w cosh(x / 2w)^2, by Taylor series, since np.exp is scalar."""
    half = distance * float32(0.5 / SURROGATE_WIDTH)
    y = min(half * half, float32(SURROGATE_REACH**2 / 4))
    y2 = y * y
    low = (_ONE + y * float32(1 / 2)) + y2 * (float32(1 / 24) + y * float32(1 / 720))
    high = float32(1 / 40320) + y * float32(1 / 3628800)
    high += y2 * (float32(1 / 479001600) + y * float32(1 / 87178291200))
    cosh = low + y2 * y2 * high
    return float32(4 * SURROGATE_WIDTH) * cosh * cosh


@njit(**_OPTIONS)
def _track_psc(u: ndarray, before: ndarray, after: ndarray, d: Dynamics) -> None:
    threshold, rate = float32(d.threshold), float32(d.psc_rate)
    for j in range(len(u)):
        after[j] = before[j] + rate * ((_ONE if u[j] > threshold else _ZERO) - before[j])


@njit(**_CONTRACTED)
def _step_back(
    grad: ndarray, u: ndarray, before: ndarray, own_psc: ndarray, c: ndarray, d: Dynamics
) -> None:
    """Turns ``grad`` from dL/ds into dL/di, in place."""
    threshold, kept, unit = float32(d.threshold), float32(d.subtract), float32(d.unit)
    km, leak_rate, quiet = float32(d.voltage_keep), float32(d.leak_rate), float32(d.warm_up_below)
    for j in range(len(grad)):
        fired, active = u[j] > threshold, own_psc[j] >= quiet
        rise = (u[j] - _after_reset(before[j], threshold, kept)) * unit
        # One division serves both cases: a neuron that fires is quiet only if all are.
        smooth = _inverse_surrogate((u[j] - threshold) * unit)
        slope = _ONE / (max(rise, float32(1 / MAX_TIME_SHIFT)) if active else smooth)
        shift = slope if fired & active & (rise >= _ZERO) else _ZERO
        dropped = (u[j] - kept * (u[j] - threshold)) * unit
        carry = (km * kept if fired else km) + dropped * shift * leak_rate
        exact = shift * grad[j] + c[j] * carry
        grad[j] = exact if active else slope * grad[j]
        c[j] = exact


@njit(**_OPTIONS)
def _read_gradient(source: ndarray, b: Bands, pooled: ndarray, grad: ndarray) -> None:
    target = pooled if len(b.window_starts) else grad
    for j in range(len(source)):
        target[j] = _load(source[j])
    if len(b.window_starts):
        window_of = b.window_of
        for j in range(b.row_size):
            grad[j] = pooled[window_of[j]]
        for row in range(1, b.rows):
            part = grad[row * b.row_size :]
            for j in range(b.row_size):
                part[j] = grad[j]


@njit(**_OPTIONS)
def _accumulate(total: ndarray, keep: float32, values: ndarray) -> None:
    for j in range(len(values)):
        total[j] = keep * total[j] + values[j]


@njit(**_OPTIONS)
def _write(values: ndarray, gain: float32, target: ndarray) -> None:
    for j in range(len(target)):
        target[j] = _like(values[j] * gain, target)


@njit(**_OPTIONS)
def _backward_share(
    task: int,
    tasks: int,
    grad_output: ndarray,
    drive: ndarray,
    bias: ndarray,
    d: Dynamics,
    b: Bands,
    grad_drive: ndarray,
    grad_bias: ndarray,
) -> None:
    n_steps, windows, still = len(grad_output), len(b.window_starts), len(drive) == 1
    u = np.zeros((n_steps + 1, len(bias)), float32)
    own_psc = np.zeros_like(u)
    scratch = np.empty((6, len(bias)), float32)
    current, c, filtered = scratch[0], scratch[1], scratch[2]
    drive_total, bias_total, grad = scratch[3], scratch[4], scratch[5]
    pooled = np.zeros(windows + 1, float32)
    gain = float32(d.input_gain * d.unit)
    first, last = _share(task, tasks, b)
    for band in range(first, last):
        start, size, at = _locate(band, b)
        stop = start + size
        if at < 0:
            grad_drive[:, start:stop] = 0
            continue
        _clear(scratch.reshape(-1))
        for t in range(n_steps):
            _step(drive[t % len(drive)][start:stop], bias, current, u[t], u[t + 1], d)
            _track_psc(u[t + 1][:size], own_psc[t], own_psc[t + 1], d)
        for t in range(n_steps - 1, -1, -1):
            _read_gradient(grad_output[t][at : at + (windows or size)], b, pooled, grad)
            _step_back(grad[:size], u[t + 1], u[t], own_psc[t + 1], c, d)
            _accumulate(filtered, float32(d.current_keep), grad[:size])
            if len(grad_bias):
                _accumulate(bias_total, _ONE, grad[:size])
            if still:
                _accumulate(drive_total, _ONE, filtered[:size])
            else:
                _write(filtered, gain, grad_drive[t][start:stop])
        if still:
            _write(drive_total, gain, grad_drive[0][start:stop])
        if len(grad_bias):
            _write(bias_total, float32(d.unit), grad_bias[start:stop])


@njit(parallel=True, **_OPTIONS)
def backward(
    tasks: int,
    grad_output: ndarray,
    drive: ndarray,
    bias: ndarray,
    d: Dynamics,
    b: Bands,
    grad_drive: ndarray,
    grad_bias: ndarray,
) -> None:
    for task in prange(tasks):
        _backward_share(
            np.int64(task), tasks, grad_output, drive, bias, d, b, grad_drive, grad_bias
        )
