"""The CPU kernels for any neuron, also in a population that feeds itself.

Arrays are float32 ``(steps, batch, neurons)``. ``feedback`` holds the weights through which a
step's output drives the next step, and has no rows where there is no loop. ``numba_kernels.py`` is
the common neuron's faster path, and ``numba_neuron.py`` has the step.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange
from numpy import float32, int64, ndarray

from tssl_deploy.nn.kernels import numba_neuron as neuron
from tssl_deploy.nn.kernels import numba_rows as rows
from tssl_deploy.nn.kernels import registers
from tssl_deploy.nn.kernels.dynamics import Scalars

_IN_ANY_ORDER: dict[str, Any] = rows.NOT_INLINED | {"fastmath": {"reassoc"}}  # sums vectorize
_ONE = float32(1)
_GROUP = 4  # samples that go back through a loop together, and so read its weights once


class _Cells(NamedTuple):
    """A population's bias and :meth:`Dynamics.table`, each by neuron, and its scalars."""

    bias: ndarray
    table: ndarray
    scalars: Scalars


@njit(**rows.OPTIONS)
def _add_scaled(total: ndarray, factor: float32, values: ndarray) -> None:
    for j in range(len(total)):
        total[j] += factor * values[j]


@njit(**rows.OPTIONS)
def _list_senders(outputs: ndarray, senders: ndarray) -> int:
    """Lists and counts the neurons that are not silent. A branch here would be unpredictable."""
    count = np.uint64(0)
    for j in range(len(senders)):
        senders[count] = j
        count += np.uint64(outputs[j] != 0)
    return int(count)


@njit(**rows.OPTIONS)
def _output_row(cells: _Cells) -> int:
    return neuron.SPIKES if cells.scalars.spiking else neuron.VOLTAGE


@njit(cache=True)
def _states(n_steps: int, samples: int, size: int) -> ndarray:
    memory = rows.scratch(n_steps * samples * neuron.STATE_ROWS, size)
    return memory.reshape(n_steps, samples, neuron.STATE_ROWS, memory.shape[1])


@njit(parallel=True, cache=True)
def forward(
    drive: ndarray, bias: ndarray, table: ndarray, d: Scalars, feedback: ndarray, output: ndarray
) -> None:
    """``feedback`` has a row for each sender. What passes through it is added to ``drive``."""
    for sample in prange(drive.shape[1]):
        states, fed_back = _states(2, 1, len(bias)), np.empty(len(feedback), float32)
        cells, senders = _Cells(bias, table, d), np.empty(len(feedback), np.uint32)
        _forward_sample(int64(sample), drive, cells, feedback, output, states, fed_back, senders)


@njit(**rows.NOT_INLINED)
def _forward_sample(
    sample: int64,
    drive: ndarray,
    cells: _Cells,
    feedback: ndarray,
    output: ndarray,
    states: ndarray,
    fed_back: ndarray,
    senders: ndarray,
) -> None:
    for t in range(len(output)):
        arriving = drive[min(t, len(drive) - 1), sample]
        before, now = states[t & 1, 0], states[1 - (t & 1), 0]
        if len(feedback):
            rows.clear(fed_back)
            sent = before[_output_row(cells)]
            for sender in senders[: _list_senders(sent, senders)]:
                _add_scaled(fed_back, sent[sender], feedback[sender])
            _add_scaled(arriving, _ONE, fed_back)
        neuron.advance(arriving, cells.bias, cells.table, cells.scalars, before, now)
        rows.read(now[_output_row(cells)][: len(cells.bias)], output[t, sample])


@njit(parallel=True, cache=True)
def backward(
    grad_output: ndarray,
    drive: ndarray,
    bias: ndarray,
    table: ndarray,
    d: Scalars,
    feedback: ndarray,
    limits: ndarray,
    grad_drive: ndarray,
    by_neuron: ndarray,
    grad_feedback: ndarray,
) -> None:
    """Takes the steps again, and then the rule from the last to the first.

    Args:
        drive: With all that the loop has added.
        feedback: With a row for each receiver, of at least ``LANES`` columns.
        limits: For each sample, the largest norm that may come back through the loop.
        grad_drive, by_neuron, grad_feedback: Are added to. The second is ``(batch, GRADIENT_ROWS,
            neurons)``. The third has a matrix for each task, with a row for each sender.
    """
    (n_steps, batch, size), tasks = grad_output.shape, len(grad_feedback)
    group = _GROUP if len(feedback) else 1
    for task in prange(tasks):
        cells, history = _Cells(bias, table, d), _states(n_steps + 1, group, size)
        grads, returned = rows.scratch(group, size), rows.scratch(group, size)
        senders = np.empty(len(feedback), np.uint32)
        last = batch * (int64(task) + 1) // tasks
        for first in range(batch * int64(task) // tasks, last, group):
            samples = (first, min(first + group, last))
            _replay(samples, drive, cells, history)
            _backward_samples(
                samples, grad_output, cells, feedback, limits, history, grads, returned, senders,
                grad_drive, by_neuron, grad_feedback[task],
            )  # fmt: skip


@njit(**rows.NOT_INLINED)
def _replay(samples: tuple[int, int], drive: ndarray, cells: _Cells, history: ndarray) -> None:
    """``history[t + 1]`` becomes the state after step ``t``."""
    for t in range(len(history) - 1):
        for place in range(samples[1] - samples[0]):
            arriving = drive[min(t, len(drive) - 1), samples[0] + place]
            before, now = history[t, place], history[t + 1, place]
            neuron.advance(arriving, cells.bias, cells.table, cells.scalars, before, now)
            neuron.track_psc(len(cells.bias), cells.table, before, now)


@njit(**rows.NOT_INLINED)
def _backward_samples(
    samples: tuple[int, int],
    grad_output: ndarray,
    cells: _Cells,
    feedback: ndarray,
    limits: ndarray,
    history: ndarray,
    grads: ndarray,
    returned: ndarray,
    senders: ndarray,
    grad_drive: ndarray,
    by_neuron: ndarray,
    grad_feedback: ndarray,
) -> None:
    size, count = len(cells.bias), samples[1] - samples[0]
    for place in range(count):
        rows.clear(returned[place])
    for t in range(len(grad_output) - 1, -1, -1):
        for place in range(count):
            sample, grad = samples[0] + place, grads[place][:size]
            before, now = history[t, place], history[t + 1, place]
            rows.read(grad_output[t, sample], grad)
            if len(feedback):
                back = returned[place][:size]
                _add_scaled(grad, _shrinkage(back, limits[sample]), back)
            neuron.step_back(grad, cells.table, cells.scalars, before, now, by_neuron[sample])
            _add_scaled(grad_drive[min(t, len(grad_drive) - 1), sample], _ONE, grad)
            sent = before[_output_row(cells)]
            for sender in senders[: _list_senders(sent, senders)]:
                _add_scaled(grad_feedback[sender], sent[sender], grad)
        if len(feedback):
            registers.multiply(grads[:count], feedback, returned[:count, : feedback.shape[1]])


@njit(**_IN_ANY_ORDER)
def _shrinkage(values: ndarray, limit: float32) -> float32:
    """The factor that brings their norm down to the limit."""
    total = float32(0)
    for j in range(len(values)):
        total += values[j] * values[j]
    norm = np.sqrt(total)
    return limit / norm if norm > limit else _ONE
