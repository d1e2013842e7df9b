"""The encoder and the readout in the tables of format 1. As in ``layout.py``, these are frozen."""

from __future__ import annotations

import math

import numpy as np

from exporters.c.tables import Tables
from exporters.interface import SCORE_ONE, Encoder, Interface, Readout
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS, check_limit
from hardware_models.network import Population

MAX_BYTE_TABLES = 4  # each takes 512 bytes. With more channels, bytes are normalized one by one
MAX_RATE_STEPS = 2**15 - 1


def largest_input(encoder: Encoder) -> int:
    if encoder.scale is None:
        return 1
    if encoder.kind == "rate":
        graded_spike = int(np.rint(np.float32(encoder.scale)))
        return min(graded_spike, encoder.limit)
    return encoder.limit


def has_levels(interface: Interface) -> bool:
    """Whether a user's bytes count in 255ths. Otherwise they are the numbers that they say."""
    return interface.encoder.kind != "raster" and interface.intake.values != "numbers"


def add_encoder(tables: Tables, interface: Interface, channels: int) -> None:
    """Every kind of encoder becomes ``round((value - mean) / std * scale)``, clipped.

    For a rate code the scale is the count of steps, so that the result is a count of spikes.
    """
    encoder, n_steps = interface.encoder, interface.n_steps
    inputs, is_rate = math.prod(encoder.shape), encoder.kind == "rate"
    is_binary = encoder.scale is None and not is_rate
    mean, std = (encoder.mean, encoder.std) if encoder.normalizes else ((0.0,), (1.0,))
    scale, lowest, highest = encoder.scale or 1.0, -encoder.limit, encoder.limit
    if is_rate:
        check_limit("In C, the count of a rate code's steps", n_steps, MAX_RATE_STEPS, "Use fewer.")
        scale, lowest, highest = n_steps, 0, n_steps
    rows = np.stack(np.broadcast_arrays(mean, std, scale), axis=1).astype(np.float32)
    if len(rows) not in (1, channels) or not np.isfinite(rows).all() or not rows[:, 1].all():
        raise TsslError(
            f"The input has {channels} channels, a mean of {mean} and a std of {std}. Give one "
            "finite value, or one for each channel, and no std of 0."
        )
    tables.append("normalizations", "Mean, std and scale", rows.view(np.uint32))

    full_byte = 255 if has_levels(interface) else 1
    is_spikes = is_binary and not encoder.normalizes
    has_tables = len(rows) <= MAX_BYTE_TABLES and not is_spikes
    if has_tables:
        values = np.arange(256, dtype=np.float32) / np.float32(full_byte)
        for index, (own_mean, own_std, own_scale) in enumerate(rows):
            scaled = (values - own_mean) / own_std * own_scale
            codes = scaled != 0 if is_binary else np.rint(scaled).clip(lowest, highest)
            tables.append("byte_codes", f"Normalization {index}", codes)
    else:
        tables.append("byte_codes", "Not used", [0])
    tables.define(
        INPUTS=inputs,
        STEPS=n_steps,
        RASTER=encoder.kind == "raster",
        RATES=inputs if is_rate else 0,
        INPUT_CHANNELS=channels,
        BINARY_INPUT=is_binary,
        LOWEST_CODE=lowest,
        HIGHEST_CODE=highest,
        RATE_SPIKE=largest_input(encoder) if is_rate else 0,
        FULL_BYTE=full_byte,
        NORMALIZATIONS=len(rows),
        BYTE_TABLES=len(rows) if has_tables else 0,
    )


def add_readout(tables: Tables, readout: Readout, output: Population) -> None:
    # A step weighs more the more steps follow it, up to 1. The table ends there.
    weights = readout.step_weights(MAX_STEPS)[::-1]
    weights = weights[: np.count_nonzero(weights != SCORE_ONE) + 1]
    tables.append("step_weights", f"tau_s = {readout.tau_s:g}", weights)
    n_scores = output.size // readout.votes
    if readout.is_regression:
        rows = np.empty((n_scores, 3), np.float32)
        rows[:, 0], rows[:, 1], rows[:, 2] = readout.mean, readout.std, readout.unit
        tables.append("normalizations", "Each output's mean, std and scale", rows.view(np.uint32))
    tables.define(
        OUTPUTS=output.size,
        CLASSES=n_scores,
        BY_STEP=readout.by_step,
        REGRESSION=readout.is_regression,
        SCORE_KEEP=readout.psc_keep if readout.by_step else 0,
        SPIKING_OUTPUT=output.neurons.spiking,
        STEP_WEIGHTS=len(weights),
    )
