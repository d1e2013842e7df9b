"""The encoder and the readout in ONNX operators, operation for operation as NumPy does them."""

from __future__ import annotations

import numpy as np

from exporters.interface import SCORE_ONE, Encoder, Readout
from exporters.onnx.builder import Dimensions, Value
from hardware_models.limits import MAX_STEPS
from hardware_models.synapses import Shape

SAMPLE_DOCS = {
    "image": "Pixels from 0 to 1, or values as in the training data. The model normalizes them.",
    "rate": "Pixels from 0 to 1. The model turns them into spikes.",
    "raster": "Spikes or values at each step, as in the training data.",
}


def normalized(encoder: Encoder, pixels: Value) -> Value:
    return (pixels - encoder.per_channel(encoder.mean)) / encoder.per_channel(encoder.std)


def rate_spikes(pixels: Value, step: Value, n_steps: int) -> Value:
    """Whether each pixel fires at ``step``, which broadcasts against the pixels."""
    counts = (pixels.clip(0, 1) * n_steps).apply("Round").cast(np.int64)
    progress = step * counts + n_steps // 2
    return ((progress + counts) / n_steps - progress / n_steps).cast(np.float32)


def chip_input(encoder: Encoder, inputs: Value) -> Value:
    """uint8 for spikes, int64 for graded input."""
    if encoder.scale is None:
        return inputs.cast(bool).cast(np.uint8)
    graded = (inputs * encoder.scale).apply("Round")
    return graded.clip(-encoder.limit, encoder.limit).cast(np.int64)


def class_votes(readout: Readout, output: Value, leading_axes: int) -> Value:
    by_class = output.cast(np.float64).reshape(*[0] * leading_axes, -1, readout.votes)
    return by_class.sum(leading_axes + 1)


def scores(readout: Readout, output: Value, n_scores: int) -> Value:
    """``(batch, [steps,] scores)`` from an output of any number of steps."""
    votes = class_votes(readout, output, 2)
    if readout.by_step:
        return _psc(readout, votes, n_scores).apply("Transpose", perm=[1, 0, 2])
    by_steps_left = readout.step_weights(MAX_STEPS)[::-1] / SCORE_ONE
    table = by_steps_left[: by_steps_left.argmax() + 1]  # it stays at its highest from there on
    graph, minus_one = output.graph, np.array(-1, dtype=np.int64)
    steps = output.sizes(0, 1).apply("Squeeze")
    steps_left = (steps - 1).apply("Range", minus_one, minus_one)
    weights = graph.value(table, np.float64).apply("Gather", steps_left.clip(0, len(table) - 1))
    sums = (votes * weights.reshape(-1, 1, 1)).sum(0)
    return sums / steps.cast(np.float64) if readout.is_regression else sums


def scores_so_far(
    readout: Readout, output: Value, n_scores: int
) -> tuple[Value, list[tuple[str, Value, Shape]]]:
    """The scores after one more step, and each part of the readout's state for the next."""
    graph, sizes = output.graph, (n_scores,)
    votes = class_votes(readout, output, 1)
    psc = graph.input("readout_psc", np.float64, ["batch", *sizes])
    if readout.by_step:
        psc = _next_psc(readout, psc, votes)
        return psc, [("readout_psc", psc, sizes)]
    psc = psc + (votes - psc) / readout.tau_s
    sums = graph.input("readout_sum", np.float64, ["batch", *sizes]) + psc
    state: list[tuple[str, Value, Shape]] = [
        ("readout_psc", psc, sizes),
        ("readout_sum", sums, sizes),
    ]
    if not readout.is_regression:
        return sums, state
    steps = graph.input("readout_steps", np.float64, ["batch", 1]) + 1
    return sums / steps, [*state, ("readout_steps", steps, (1,))]


def add_answers(readout: Readout, scores: Value, axes: Dimensions) -> None:
    """Make the graph's outputs ``scores``, which has these axes, and ``prediction``."""
    graph = scores.graph
    graph.output("scores", scores, axes)
    if readout.is_regression:
        values = scores * (readout.unit * np.array(readout.std)) + np.array(readout.mean)
        graph.output("prediction", values, axes, "Values in the units of the training targets.")
        return
    winner = scores.apply("ArgMax", dtype=np.int64, axis=len(axes) - 1, keepdims=0)
    graph.output("prediction", winner, axes[:-1], "The lowest class with the highest score.")


def _next_psc(readout: Readout, psc: Value, votes: Value) -> Value:
    keep = readout.psc_keep
    return ((psc * keep).apply("Floor") + votes * (SCORE_ONE - keep)) / SCORE_ONE


def _psc(readout: Readout, votes: Value, n_scores: int) -> Value:
    if not readout.psc_keep:
        return votes
    graph, body = votes.graph, votes.graph.body("readout")
    axes: Dimensions = ["batch", n_scores]
    before = body.input("readout_psc", np.float64, axes)
    psc = _next_psc(readout, before, body.input("readout_votes", np.float64, axes))
    body.output("next_readout_psc", psc, axes)
    body.output("readout_step_scores", psc, axes)
    zero = graph.value(0, np.float64).with_sizes("Expand", votes.sizes(1, 2), [n_scores])
    dtypes = [np.float64, np.float64]
    return graph.node("Scan", [zero, votes], dtypes, body=body.proto(), num_scan_inputs=1)[1]
