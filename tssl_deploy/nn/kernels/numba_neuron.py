"""One step of any neuron, forward and back, over a row of neurons: ``step.py`` in Numba.

``c`` is :meth:`Dynamics.table`. A state has the rows below and a column for each neuron. All are
float32, which holds a chip's integers exactly. The loops have no branches, so that they vectorize.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy import float32, float64, ndarray

from tssl_deploy.nn.kernels.dynamics import MAX_TIME_SHIFT, Constants, Scalars
from tssl_deploy.nn.kernels.numba_kernels import inverse_surrogate
from tssl_deploy.nn.kernels.numba_rows import NOT_INLINED, OPTIONS

# POTENTIAL is the voltage ahead of the reset, and RESET is the voltage ahead of the floor.
# An integer current that overflows wraps only once, and may then outgrow float32. REST holds the
# part of it that CURRENT cannot.
STATE_ROWS = 8
CURRENT, VOLTAGE, RESTING_STEPS, POTENTIAL, SPIKES, RESET, OWN_PSC, REST = range(STATE_ROWS)
# The gradients that pass back in time, that of the potential, and the sums over all steps.
GRADIENT_ROWS = 6
BY_VOLTAGE, BY_CURRENT, BY_POTENTIAL = range(3)
BY_BIAS, BY_CURRENT_KEEP, BY_VOLTAGE_KEEP = range(3, GRADIENT_ROWS)

_ROW = Constants(*range(len(Constants._fields)))
_ZERO, _ONE = float32(0), float32(1)
_NEGLIGIBLE = float32(1e-30)  # what decays further becomes subnormal, and slow


@njit(**NOT_INLINED)
def advance(
    drive: ndarray, bias: ndarray, c: ndarray, d: Scalars, before: ndarray, now: ndarray
) -> None:
    """Fills the state ``now``, but for its PSC."""
    if d.integer:
        _integrate_integers(drive, bias, c, d, before, now)
    else:
        _integrate_floats(drive, bias, c, d, before, now)
    _count_spikes(len(bias), c, d, now)
    _reset(len(bias), c, d, before, now)


@njit(**OPTIONS)
def _integrate_floats(
    drive: ndarray, bias: ndarray, c: ndarray, d: Scalars, before: ndarray, now: ndarray
) -> None:
    gain = float32(d.input_gain)
    for j in range(len(bias)):
        current = c[_ROW.current_keep, j] * before[CURRENT, j] + gain * drive[j]
        now[CURRENT, j] = current + c[_ROW.current_bias, j]
    for j in range(len(bias)):
        now[POTENTIAL, j] = c[_ROW.voltage_keep, j] * before[VOLTAGE, j] + now[CURRENT, j] + bias[j]


@njit(**OPTIONS)
def _integrate_integers(
    drive: ndarray, bias: ndarray, c: ndarray, d: Scalars, before: ndarray, now: ndarray
) -> None:
    """In float64, where the product of a state and a keep is exact."""
    per_keep, shift = 1 / (1 << d.decay_bits), float64(1 << d.input_shift)
    limit = float64(d.state_limit)
    for j in range(len(bias)):
        current = float64(before[CURRENT, j]) + before[REST, j]
        current = np.trunc(per_keep * c[_ROW.current_keep, j] * current)
        current += shift * np.rint(drive[j]) + c[_ROW.current_bias, j]
        if current > limit:
            current -= 2 * limit
        elif current <= -limit:
            current += 2 * limit
        now[CURRENT, j], now[REST, j] = current, current - float32(current)
    for j in range(len(bias)):
        voltage = np.trunc(per_keep * c[_ROW.voltage_keep, j] * before[VOLTAGE, j])
        voltage = voltage + now[CURRENT, j] + now[REST, j] + bias[j]
        now[POTENTIAL, j] = min(max(voltage, 1 - limit), limit - 1)


@njit(**OPTIONS)
def _count_spikes(size: int, c: ndarray, d: Scalars, now: ndarray) -> None:
    for j in range(size):
        u, threshold = now[POTENTIAL, j], c[_ROW.threshold, j]
        fires = (u > threshold) | (d.fires_at_threshold & (u == threshold))
        now[SPIKES, j] = _ONE if fires else _ZERO
    if not d.bursts:
        return
    for j in range(size):
        excess, spacing = now[POTENTIAL, j] - c[_ROW.threshold, j], c[_ROW.spike_spacing, j]
        spacings = float64(excess) / spacing if d.integer else excess / spacing
        count = np.floor(spacings) + 1 if d.fires_at_threshold else np.ceil(spacings)
        now[SPIKES, j] = min(count, c[_ROW.max_spikes, j]) if now[SPIKES, j] else 0.0


@njit(**OPTIONS)
def _reset(size: int, c: ndarray, d: Scalars, before: ndarray, now: ndarray) -> None:
    if d.rests:
        for j in range(size):
            left = before[RESTING_STEPS, j]
            if left:
                now[POTENTIAL, j], now[SPIKES, j] = before[VOLTAGE, j], _ZERO
            period = c[_ROW.refractory_steps, j]
            now[RESTING_STEPS, j] = period if now[SPIKES, j] else max(left - _ONE, _ZERO)
    for j in range(size):
        u, spikes, reset_to = now[POTENTIAL, j], now[SPIKES, j], c[_ROW.reset_to, j]
        subtracted = u - spikes * c[_ROW.spike_spacing, j]
        now[RESET, j] = subtracted if d.subtracts | (spikes == _ZERO) else reset_to
    for j in range(size):
        now[VOLTAGE, j] = max(now[RESET, j], c[_ROW.floor, j])


@njit(**NOT_INLINED)
def track_psc(size: int, c: ndarray, before: ndarray, now: ndarray) -> None:
    for j in range(size):
        own_psc = before[OWN_PSC, j] + c[_ROW.psc_rate, j] * (now[SPIKES, j] - before[OWN_PSC, j])
        now[OWN_PSC, j] = own_psc if own_psc > _NEGLIGIBLE else _ZERO


@njit(**NOT_INLINED)
def step_back(
    grad: ndarray, c: ndarray, d: Scalars, before: ndarray, now: ndarray, gradients: ndarray
) -> None:
    """Turns ``grad`` from the output's gradient into the drive's, and moves ``gradients`` on."""
    if d.spiking:
        _through_spikes(grad, c, d, before, now, gradients)
    else:
        _through_voltage(grad, c, d, now, gradients)
    per_keep, gain = float32(1 / (1 << d.decay_bits)), float32(d.input_gain * d.unit)
    for j in range(len(grad)):
        later = per_keep * c[_ROW.current_keep, j] * gradients[BY_CURRENT, j]
        current = gradients[BY_POTENTIAL, j] + (later if abs(later) > _NEGLIGIBLE else _ZERO)
        gradients[BY_CURRENT, j], grad[j] = current, gain * current
    for j in range(len(grad)):
        gradients[BY_BIAS, j] += gradients[BY_POTENTIAL, j]
    if d.learns_decays:
        for j in range(len(grad)):
            gradients[BY_CURRENT_KEEP, j] += gradients[BY_CURRENT, j] * before[CURRENT, j]
        for j in range(len(grad)):
            gradients[BY_VOLTAGE_KEEP, j] += gradients[BY_POTENTIAL, j] * before[VOLTAGE, j]


@njit(**OPTIONS)
def _through_spikes(
    grad: ndarray, c: ndarray, d: Scalars, before: ndarray, now: ndarray, gradients: ndarray
) -> None:
    """The equations of :class:`Slopes`."""
    per_keep, unit = float32(1 / (1 << d.decay_bits)), float32(d.unit)
    spikes_keep = d.subtracts and not d.bounded
    for j in range(len(grad)):
        u, fired = now[POTENTIAL, j], now[SPIKES, j] > _ZERO
        awake = before[RESTING_STEPS, j] == _ZERO
        rise = (u - before[VOLTAGE, j]) * unit
        smooth = inverse_surrogate((u - c[_ROW.threshold, j]) * unit)
        least_rise = smooth if d.bounded else float32(1 / MAX_TIME_SHIFT)
        shift = _ONE / max(rise, least_rise) if fired & (rise >= _ZERO) else _ZERO
        kept = (now[RESET, j] == now[VOLTAGE, j]) & (spikes_keep | (not fired))
        keep, leak_rate = per_keep * c[_ROW.voltage_keep, j], c[_ROW.leak_rate, j]
        carry = (keep if kept else _ZERO) + (u - now[RESET, j]) * unit * shift * leak_rate
        carry = min(carry, _ONE - leak_rate / float32(2)) if d.bounded & fired else carry
        later = (carry if awake else _ONE) * gradients[BY_VOLTAGE, j]
        voltage = shift * grad[j] + (later if abs(later) > _NEGLIGIBLE else _ZERO)
        is_active = now[OWN_PSC, j] >= c[_ROW.warm_up_below, j]
        own = voltage if is_active else grad[j] / smooth
        gradients[BY_VOLTAGE, j], gradients[BY_POTENTIAL, j] = voltage, own if awake else _ZERO


@njit(**OPTIONS)
def _through_voltage(
    grad: ndarray, c: ndarray, d: Scalars, now: ndarray, gradients: ndarray
) -> None:
    """A readout is linear above its floor."""
    per_keep, per_unit = float32(1 / (1 << d.decay_bits)), float32(1 / d.unit)
    for j in range(len(grad)):
        later = per_keep * c[_ROW.voltage_keep, j] * gradients[BY_VOLTAGE, j]
        voltage = per_unit * grad[j] + (later if abs(later) > _NEGLIGIBLE else _ZERO)
        voltage = voltage if now[RESET, j] == now[VOLTAGE, j] else _ZERO
        gradients[BY_VOLTAGE, j] = gradients[BY_POTENTIAL, j] = voltage
