"""The fused CPU kernels: ``step.py`` for the neurons with a fast path, a row at a time.

A row's whole history stays in cache, so the backward pass computes the potentials again instead
of reading them from memory. Inner loops run over one row with no branches, so that they vectorize.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange
from numpy import float32, int32, ndarray

from tssl_deploy.nn.kernels import numba_rows as rows
from tssl_deploy.nn.kernels.dynamics import (
    MAX_TIME_SHIFT,
    SURROGATE_REACH,
    SURROGATE_WIDTH,
    Scalars,
)
from tssl_deploy.nn.kernels.numba_rows import OPTIONS

_CONTRACTED: dict[str, Any] = OPTIONS | {"fastmath": {"nnan", "nsz", "contract"}}
_ZERO, _ONE = float32(0), float32(1)


class Bands(NamedTuple):
    """How the flat, channels-last neuron axis is cut up.

    With pooling, a group is a sample and a band is the rows under one row of windows. Without,
    the batch is one group, a band is one row, and there are 0 windows.
    """

    groups: int
    group_size: int
    rows: int
    row_size: int
    channels: int
    window_width: int
    windows: int


@njit(**OPTIONS)
def _decay(value: int32, keep: int32, bits: int32) -> int32:
    """``value * keep / 2**bits`` towards zero, in halves so that it fits 32-bit lanes."""
    size = int32(abs(value))
    high = rows.shift_right(size, bits)
    low = rows.shift_right(int32(int32(size - rows.shift_left(high, bits)) * keep), bits)
    decayed = int32(high * keep + low)
    return int32(-decayed) if value < 0 else decayed


@njit(**OPTIONS)
def _after_reset(u: float32, threshold: float32, kept: float32) -> float32:
    return kept * (u - threshold) if u > threshold else u  # kept is 1 to subtract, 0 to zero


@njit(**OPTIONS)
def _step(
    z: ndarray, bias: ndarray, current: ndarray, before: ndarray, after: ndarray, d: Scalars
) -> None:
    threshold, kept = float32(d.threshold), float32(d.subtracts)
    if d.integer:
        bits, shift, limit = int32(d.decay_bits), int32(d.input_shift), int32(d.state_limit)
        keep_i, keep_v = int32(d.current_keep * (1 << bits)), int32(d.voltage_keep * (1 << bits))
        whole, span = current.view(int32), int32(2 * limit)
        lowest, highest = int32(1 - limit), int32(limit - 1)
        for j in range(len(z)):
            arriving = rows.shift_left(int32(np.rint(rows.load(z[j]))), shift)
            i = int32(_decay(whole[j], keep_i, bits) + arriving)
            i = int32(i - span) if i > limit else int32(i + span) if i < lowest else i
            whole[j] = i
            m = int32(_after_reset(before[j], threshold, kept))
            v = int32(_decay(m, keep_v, bits) + i + int32(bias[j]))
            after[j] = min(max(v, lowest), highest)
    else:
        gain, ki, km = float32(d.input_gain), float32(d.current_keep), float32(d.voltage_keep)
        for j in range(len(z)):
            current[j] = ki * current[j] + gain * rows.load(z[j])
            after[j] = km * _after_reset(before[j], threshold, kept) + current[j] + bias[j]


@njit(**OPTIONS)
def _emit(u: ndarray, threshold: float32, spikes: ndarray) -> None:
    for j in range(len(spikes)):
        spikes[j] = rows.like(_ONE if u[j] > threshold else _ZERO, spikes)


@njit(**OPTIONS)
def _count(u: ndarray, threshold: float32, counts: ndarray) -> None:
    for j in range(len(u)):
        counts[j] += _ONE if u[j] > threshold else _ZERO


@njit(**OPTIONS)
def _pool_columns(counts: ndarray, b: Bands, sums: ndarray, pooled: ndarray) -> None:
    """Adds up neighbouring columns of a row of spike counts, and clears the row."""
    size = (b.windows * b.window_width - b.window_width + 1) * b.channels
    rows.write(counts, _ONE, sums[:size])
    for column in range(1, b.window_width):
        rows.accumulate(sums, _ONE, counts[column * b.channels :][:size])
    for window in range(b.windows):
        for channel in range(0, b.channels, rows.LANES):
            at = window * b.channels + channel
            rows.copy_line(counts, at, sums, window * b.window_width * b.channels + channel)
    rows.write(counts, _ONE, pooled)
    rows.clear(counts)


@njit(**OPTIONS)
def _locate(band: int, b: Bands) -> tuple[int, int, int]:
    """A band's first neuron, its size, and its first output; -1 if pooling drops it."""
    width = b.rows * b.row_size
    group, index = divmod(band, -(-b.group_size // width))
    start, size = group * b.group_size + index * width, min(width, b.group_size - index * width)
    if b.windows == 0:
        return start, size, start
    output = (group * (b.group_size // width) + index) * b.windows * b.channels
    return start, size, output if size == width else -1


@njit(**OPTIONS)
def _share(task: int, tasks: int, b: Bands) -> tuple[int, int]:
    total = b.groups * -(-b.group_size // (b.rows * b.row_size))
    return total * task // tasks, total * (task + 1) // tasks


@njit(**OPTIONS)
def _forward_share(
    task: int,
    tasks: int,
    drive: ndarray,
    bias: ndarray,
    d: Scalars,
    b: Bands,
    output: ndarray,
    scratch: ndarray,
) -> None:
    n_steps, threshold, pooled_size = len(output), float32(d.threshold), b.windows * b.channels
    current, sums, counts = scratch[2], scratch[3], scratch[4:]
    first, last = _share(task, tasks, b)
    for band in range(first, last):
        start, size, at = _locate(band, b)
        if at < 0:
            continue
        size = min(size, b.row_size)
        for row in range(start, start + b.rows * size, size):
            rows.clear(current)
            rows.clear(scratch[1])
            for t in range(n_steps):
                u = scratch[t & 1][:size]
                z = drive[min(t, len(drive) - 1)][row : row + size]
                if t < len(drive):
                    rows.prefetch(z, size, size)
                _step(z, bias, current, scratch[1 - (t & 1)], u, d)
                if b.windows:
                    _count(u, threshold, counts[t])
                else:
                    _emit(u, threshold, output[t][at : at + size])
        for t in range(len(counts)):
            _pool_columns(counts[t], b, sums, output[t][at : at + pooled_size])


@njit(parallel=True, cache=True)
def forward(
    tasks: int, drive: ndarray, bias: ndarray, d: Scalars, b: Bands, output: ndarray
) -> None:
    for task in prange(tasks):
        scratch = rows.scratch(4 + (len(output) if b.windows else 0), b.row_size)
        _forward_share(np.int64(task), tasks, drive, bias, d, b, output, scratch)


@njit(**_CONTRACTED)
def inverse_surrogate(distance: float32) -> float32:
    """1 over the sigmoid's slope: 4 w cosh(x / 2w)^2, by Taylor series, since np.exp is scalar."""
    half = distance * float32(0.5 / SURROGATE_WIDTH)
    y = min(half * half, float32(SURROGATE_REACH**2 / 4))
    y2 = y * y
    low = (_ONE + y * float32(1 / 2)) + y2 * (float32(1 / 24) + y * float32(1 / 720))
    high = float32(1 / 40320) + y * float32(1 / 3628800)
    high += y2 * (float32(1 / 479001600) + y * float32(1 / 87178291200))
    cosh = low + y2 * y2 * high
    return float32(4 * SURROGATE_WIDTH) * cosh * cosh


@njit(**OPTIONS)
def _track_psc(u: ndarray, before: ndarray, after: ndarray, d: Scalars) -> None:
    threshold, rate = float32(d.threshold), float32(d.psc_rate)
    for j in range(len(u)):
        after[j] = before[j] + rate * ((_ONE if u[j] > threshold else _ZERO) - before[j])


@njit(**_CONTRACTED)
def _step_back(
    grad: ndarray, u: ndarray, before: ndarray, own_psc: ndarray, c: ndarray, d: Scalars
) -> None:
    """Turns ``grad`` from dL/ds into dL/di, in place."""
    threshold, kept, unit = float32(d.threshold), float32(d.subtracts), float32(d.unit)
    km, leak_rate, quiet = float32(d.voltage_keep), float32(d.leak_rate), float32(d.warm_up_below)
    past_spike = _ZERO if d.bounded else km * kept
    most_carry = _ONE - leak_rate / float32(2) if d.bounded else float32(1e30)
    for j in range(len(grad)):
        fired, active = u[j] > threshold, own_psc[j] >= quiet
        rise = (u[j] - _after_reset(before[j], threshold, kept)) * unit
        # One division serves both cases: a neuron that fires is quiet only if all are.
        smooth = inverse_surrogate((u[j] - threshold) * unit)
        least_rise = smooth if d.bounded else float32(1 / MAX_TIME_SHIFT)
        slope = _ONE / (max(rise, least_rise) if active else smooth)
        shift = slope if fired & active & (rise >= _ZERO) else _ZERO
        dropped = (u[j] - kept * (u[j] - threshold)) * unit
        carry = (past_spike if fired else km) + dropped * shift * leak_rate
        exact = shift * grad[j] + c[j] * (min(carry, most_carry) if fired else carry)
        grad[j] = exact if active else slope * grad[j]
        c[j] = exact


@njit(**OPTIONS)
def _spread_columns(pooled: ndarray, b: Bands, grad: ndarray) -> None:
    """Each window's gradient to each of its columns, and none to columns that pooling drops."""
    at = 0
    for window in range(b.windows):
        for _ in range(b.window_width):
            for channel in range(0, b.channels, rows.LANES):
                rows.copy_line(grad, at + channel, pooled, window * b.channels + channel)
            at += b.channels
    rows.clear(grad[at : b.row_size])


@njit(**OPTIONS)
def _backward_share(
    task: int,
    tasks: int,
    grad_output: ndarray,
    drive: ndarray,
    bias: ndarray,
    d: Scalars,
    b: Bands,
    grad_drive: ndarray,
    grad_bias: ndarray,
    scratch: ndarray,
) -> None:
    n_steps, still, gain = len(grad_output), len(drive) == 1, float32(d.input_gain * d.unit)
    u, own_psc = scratch[7 : 8 + n_steps], scratch[8 + n_steps :]
    current, c, filtered, drive_total = scratch[0], scratch[1], scratch[2], scratch[3]
    bias_total, grad, pooled = scratch[4], scratch[5], scratch[6]
    first, last = _share(task, tasks, b)
    for band in range(first, last):
        start, size, at = _locate(band, b)
        if at < 0:
            for t in range(len(grad_drive)):
                rows.clear(grad_drive[t][start : start + size])
            continue
        size = min(size, b.row_size)
        for row in range(start, start + b.rows * size, size):
            stop = row + size
            for state in range(5):
                rows.clear(scratch[state])
            for t in range(n_steps):
                _step(drive[0 if still else t][row:stop], bias, current, u[t], u[t + 1], d)
                _track_psc(u[t + 1][:size], own_psc[t], own_psc[t + 1], d)
            for t in range(n_steps - 1, -1, -1):
                outputs = b.windows * b.channels if b.windows else size
                if t < len(drive):
                    rows.prefetch(drive[t], stop, size)
                    rows.prefetch(grad_drive[t], stop, size)
                rows.prefetch(grad_output[t], at + outputs, outputs)
                rows.read(grad_output[t][at : at + outputs], pooled if b.windows else grad)
                if b.windows:
                    _spread_columns(pooled, b, grad)
                _step_back(grad[:size], u[t + 1], u[t], own_psc[t + 1], c, d)
                rows.accumulate(filtered, float32(d.current_keep), grad[:size])
                if len(grad_bias):
                    rows.accumulate(bias_total, _ONE, grad[:size])
                if still:
                    rows.accumulate(drive_total, _ONE, filtered[:size])
                else:
                    rows.write(filtered, gain, grad_drive[t][row:stop])
            if still:
                rows.write(drive_total, gain, grad_drive[0][row:stop])
            if len(grad_bias):
                rows.write(bias_total, float32(d.unit), grad_bias[row:stop])


@njit(parallel=True, cache=True)
def backward(
    tasks: int,
    grad_output: ndarray,
    drive: ndarray,
    bias: ndarray,
    d: Scalars,
    b: Bands,
    grad_drive: ndarray,
    grad_bias: ndarray,
) -> None:
    for task in prange(tasks):
        scratch = rows.scratch(7 + 2 * (len(grad_output) + 1), b.row_size)
        _backward_share(
            np.int64(task), tasks, grad_output, drive, bias, d, b, grad_drive, grad_bias, scratch
        )
