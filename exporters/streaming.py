"""An endless input, from raw values to each step's answer. A Lava bundle carries this too."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exporters.axes import Expected, axes_for
from exporters.deployment import Deployment
from exporters.samples import check_numbers, scaled
from exporters.stream_watch import StreamOverflow, StreamWatch
from hardware_models.errors import TsslError

PIECE_NEURON_STEPS = 2**20  # a longer chunk passes in pieces, so that it costs no more memory

Outputs = Generator[np.ndarray, None, None]
"""The last layer's output, ``(steps, *shape)``, with the pipeline's delay taken out.

An engine yields the steps that are done once for each chunk of input, before it takes the next,
and the rest when the input has ended. Closing the generator frees all that the engine started.
"""


@dataclass(frozen=True, eq=False)
class Steps:
    """What a stream computed for some steps in a row. ``len`` counts them, and may be 0.

    Attributes:
        first_step: The number of the first, counted from 0 at the start of the stream.
        outputs: ``(steps, *shape)``: the last layer's spikes, or its voltages if it does not fire.
        answers: A class for each step, or ``(steps, values)`` in a regression. A model that was
            trained to answer once for a whole sample answers for all of the stream so far.
    """

    first_step: int
    outputs: np.ndarray
    answers: np.ndarray

    def __len__(self) -> int:
        return len(self.outputs)


class Stream:
    """A network that keeps running, and is never reset. Get one from :meth:`Bundle.stream`.

    Use it in a ``with`` block, which stops the engine however the block ends.

    Attributes:
        is_open: Whether it still takes input.
    """

    def __init__(
        self,
        deployment: Deployment,
        expected: Expected,
        engine: Callable[[Iterable[np.ndarray]], Outputs],
        watch: StreamWatch,
    ) -> None:
        if deployment.interface.encoder.kind == "rate":
            raise TsslError("The model spreads a picture over all its steps. Use `tssl run`.")
        self._deployment, self._expected, self._watch = deployment, expected, watch
        network = deployment.network
        values_a_step = network.size + math.prod(network.input_shape)
        self._piece_steps = max(PIECE_NEURON_STEPS // values_a_step, 1)
        self._steps_fed = self._steps_answered = 0
        self._last_psc: np.ndarray | None = None
        self._psc_sum: np.ndarray | float = 0.0
        # The engine pulls its input, so each chunk waits here until the engine is advanced.
        self._mailbox: deque[np.ndarray] = deque()
        self._outputs = engine(_until_empty(self._mailbox))
        self.is_open = True
        # Start the engine now, so that the first real step does not wait for it.
        self._empty_output = self._exchange(np.zeros((0, *network.input_shape), np.int16))

    def __enter__(self) -> Stream:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def overflows(self) -> tuple[StreamOverflow, ...]:
        """The first step at which the input was clipped, and at which a layer overflowed."""
        return tuple(self._watch.overflows)

    def feed(self, chunk: Any) -> Steps:
        """Run more steps, and return those whose output has arrived.

        In Lava a step needs one more step of input for each layer that it passes, so the last few
        come with a later chunk or from :meth:`finish`. A refused chunk leaves the stream as it was.

        Args:
            chunk: Raw input in the units of the training data: ``(steps, *input_shape)``, or one
                step without that first axis.
        """
        self._require_open()
        name = f"The input from step {self._steps_fed:,} on"
        try:
            array = np.asarray(chunk)
        except (ValueError, TypeError, RuntimeError) as error:
            raise TsslError(f"{name} is no array of numbers: {error}") from error
        if array.shape[:1] == (0,):
            return self._answered(self._empty_output)
        samples = as_samples(array, self._expected, name, "steps")
        shape = (-1, *self._deployment.network.input_shape)
        inputs = self._deployment.encode(samples).reshape(shape)
        normalized = self._deployment.interface.encoder.encode(samples, 1).reshape(shape)
        try:
            outputs = []
            for start in range(0, len(inputs), self._piece_steps):
                piece = slice(start, start + self._piece_steps)
                self._watch.add(normalized[piece], inputs[piece])
                outputs.append(self._exchange(inputs[piece]))
            self._steps_fed += len(inputs)
            return self._answered(np.concatenate(outputs))
        except BaseException:  # some of the steps have run, and their output is lost
            self.close()
            raise

    def finish(self) -> Steps:
        """End the input, return the steps that were still on their way, and stop the engine."""
        self._require_open()
        with self:
            return self._answered(np.concatenate(list(self._outputs)))

    def close(self) -> None:
        """Stop the engine, and drop the steps that are still on their way."""
        self.is_open = False
        self._outputs.close()

    def _require_open(self) -> None:
        if not self.is_open:
            raise TsslError("The stream has ended. Start another with bundle.stream().")

    def _exchange(self, inputs: np.ndarray) -> np.ndarray:
        """Give the engine a chunk, and return the steps of output that it then has done."""
        self._mailbox.append(inputs)
        return next(self._outputs)

    def _answered(self, outputs: np.ndarray) -> Steps:
        readout, first_step = self._deployment.interface.readout, self._steps_answered
        self._steps_answered += len(outputs)
        if not len(outputs):
            n_scores = self._deployment.network.output.size // readout.votes
            return Steps(first_step, outputs, readout.answers(np.zeros((0, n_scores))))
        scores = readout.step_scores(outputs[:, None], self._last_psc)
        self._last_psc = scores[-1].copy()
        if not readout.by_step:
            scores[0] += self._psc_sum
            scores = scores.cumsum(axis=0)
            self._psc_sum = scores[-1].copy()
            if readout.is_regression:
                scores /= np.arange(first_step + 1, self._steps_answered + 1)[:, None, None]
        return Steps(first_step, outputs, readout.answers(scores[:, 0]))


def as_samples(array: np.ndarray, expected: Expected, name: str, first_axis: str) -> np.ndarray:
    """Single steps of raw input, as samples of one step each for the encoder.

    Args:
        first_axis: What the array's first axis counts, for messages.
    """
    assert expected.shape is not None
    check_numbers(array, name)
    # Or else two steps of 3 values would pass for one step of 6.
    has_first_axis = array.ndim > len(expected.shape)
    try:
        axes = axes_for(array.shape, replace(expected, kind="image"), name, batched=has_first_axis)
    except TsslError:
        sizes = ", ".join(map(str, expected.shape))
        raise TsslError(
            f"{name} has shape {array.shape}, but the network takes ({first_axis}, {sizes}). "
            "Reshape it."
        ) from None
    frames = axes.arranged(array, axes.batch[0]).reshape(-1, *expected.shape)
    return scaled(frames[:, None] if expected.kind == "raster" else frames, expected, name)


def _until_empty(mailbox: deque[np.ndarray]) -> Iterable[np.ndarray]:
    while mailbox:
        yield mailbox.popleft()
