"""The compiled loops of the native simulator.

Indices in inner loops are unsigned: Numba's check for negative ones would stop vectorization.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from hardware_models.loihi.fanout import Fanout
from hardware_models.loihi.network import DECAY_BITS, DECAY_ONE, INPUT_SHIFT, STATE_LIMIT

EVENTS_AT_ONCE = 4


class Neurons(NamedTuple):
    """The fields of a ``LoihiLayer``, with the bias in channels-last order."""

    current_keep: int
    voltage_keep: int
    threshold: int
    bias: np.ndarray


@njit(cache=True, parallel=True)
def run_layer(
    inputs: np.ndarray,
    forward: Fanout,
    recurrent: Fanout,
    neurons: Neurons,
    no_drive: np.ndarray,
    spikes: np.ndarray,
    voltages: np.ndarray,
) -> None:
    """Fill ``spikes`` and ``voltages``, which like ``inputs`` are ``(batch, steps, neurons)``.

    ``inputs`` of one step stand for all steps. ``voltages`` of no steps are not recorded, and
    ``recurrent`` without runs is no connection. ``no_drive`` is zeros of the type to sum in.
    """
    for i in prange(len(inputs)):
        _run_sample(inputs[i], forward, recurrent, neurons, no_drive, spikes[i], voltages[i])


@njit(cache=True)
def _run_sample(
    inputs: np.ndarray,
    forward: Fanout,
    recurrent: Fanout,
    neurons: Neurons,
    no_drive: np.ndarray,
    spikes: np.ndarray,
    voltages: np.ndarray,
) -> None:
    current = np.zeros(len(no_drive), np.int64)
    voltage = np.zeros(len(no_drive), np.int32)
    input_drive = no_drive
    for step in range(len(spikes)):
        if step < len(inputs):
            input_drive = no_drive.copy()
            _deliver(inputs[step], forward, input_drive)
        drive = input_drive
        if step and len(recurrent.runs):
            drive = input_drive.copy()
            _deliver(spikes[step - 1], recurrent, drive)
        _update(neurons, drive, current, voltage, spikes[step])
        if len(voltages):
            for i in range(len(voltage)):
                voltages[step, i] = voltage[i]


@njit(inline="always")
def _decay(state: int, keep: int) -> int:
    product = state * keep
    return (product + (DECAY_ONE - 1 if product < 0 else 0)) >> DECAY_BITS


@njit(cache=True)
def _update(
    neurons: Neurons,
    drive: np.ndarray,
    current: np.ndarray,
    voltage: np.ndarray,
    spikes: np.ndarray,
) -> None:
    """One step of the equations in ``LoihiLayer``."""
    current_keep, voltage_keep, threshold, bias = neurons
    for i in range(len(drive)):
        u = _decay(current[i], current_keep) + (drive[i] << INPUT_SHIFT)
        u += (2 * STATE_LIMIT if u <= -STATE_LIMIT else 0) - (
            2 * STATE_LIMIT if u > STATE_LIMIT else 0
        )
        v = _decay(voltage[i], voltage_keep) + u + bias[i]
        v = min(max(v, 1 - STATE_LIMIT), STATE_LIMIT - 1)
        fires = v > (threshold << INPUT_SHIFT)
        current[i] = u
        voltage[i] = 0 if fires else v
        spikes[i] = fires


@njit(cache=True)
def _pool(activity: np.ndarray, pooling: np.ndarray) -> np.ndarray:
    """Sums over windows: whole rows first, since they are long enough to vectorize."""
    rows, columns, channels = pooling[0], pooling[1], pooling[2]
    window_rows, window_columns = pooling[3], pooling[4]
    width = columns * channels
    sums = np.zeros(rows // window_rows * width, np.int32)
    for row in range(rows - rows % window_rows):
        _add_run(sums, row // window_rows * width, activity, row * width, width)
    if window_columns == 1:
        return sums
    pooled = np.zeros(rows // window_rows * (columns // window_columns) * channels, np.int32)
    site = 0
    for row in range(rows // window_rows):
        for left in range(0, columns - window_columns + 1, window_columns):
            for column in range(left, left + window_columns):
                _add_run(pooled, site * channels, sums, row * width + column * channels, channels)
            site += 1
    return pooled


@njit(inline="always")
def _add_run(total: np.ndarray, at: int, values: np.ndarray, start: int, length: int) -> None:
    for i in range(np.uint64(length)):
        total[np.uint64(at) + i] += values[np.uint64(start) + i]


@njit(cache=True)
def _deliver(activity: np.ndarray, fanout: Fanout, drive: np.ndarray) -> None:
    """Add the weights of each active source to the drive."""
    pooled = _pool(activity, fanout.pooling)
    runs, site_runs = fanout.runs, fanout.site_runs
    channels, row_length = fanout.weights.shape
    weights = fanout.weights.ravel()
    rows = np.zeros(channels + EVENTS_AT_ONCE, np.uint64)
    values = np.zeros(channels + EVENTS_AT_ONCE, drive.dtype)
    for site in range(len(site_runs) - 1):
        events = np.uint64(0)
        for channel in range(channels):  # written without a branch, which would be mispredicted
            value = pooled[np.uint64(site * channels + channel)]
            rows[events], values[events] = channel * row_length, value
            events += np.uint64(value != 0)
        for spare in range(np.uint64(EVENTS_AT_ONCE)):
            values[events + spare] = 0
        for event in range(0, np.int64(events), EVENTS_AT_ONCE):
            a, b, c, d = values[event], values[event + 1], values[event + 2], values[event + 3]
            p, q, r, s = rows[event], rows[event + 1], rows[event + 2], rows[event + 3]
            for run in range(site_runs[site], site_runs[site + 1]):
                neuron, first = runs[run, 0], runs[run, 1]
                for i in range(np.uint64(runs[run, 2])):
                    w = first + i
                    drive[neuron + i] += (
                        a * weights[p + w]
                        + b * weights[q + w]
                        + c * weights[r + w]
                        + d * weights[s + w]
                    )
