"""How samples enter a network and how answers leave it. Travels with every model and graph."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape

Task = Literal["classification", "regression"]
NO_CLASS = -1  # a step without a label, or the answer at a step of padding
SCORE_ONE = 2**24  # a score of 1, in the whole units in which every target counts


@dataclass(frozen=True)
class Encoder:
    """Turns samples, batch first, into network input, time first.

    Images are ``(batch, *shape)``: uint8 from 0 to 255, or float32 from 0 to 1. Rasters are
    ``(batch, steps, *shape)``.

    Attributes:
        kind: ``image``: ``(pixel - mean) / std``, the same at every step. ``rate``: a pixel ``p``
            fires ``round(p * steps)`` evenly spread spikes. ``raster``: passed through.
        mean, std: One value, or one for each channel.
        scale: Graded chip input is ``round(input * scale)``. None means binary spikes.
        bits: Of graded chip input, with the sign. Larger values are clipped.
        normalizes_rasters: A raster too becomes ``(value - mean) / std``.
    """

    kind: Literal["image", "rate", "raster"]
    shape: Shape
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    scale: float | None = None
    bits: int = 16
    normalizes_rasters: bool = False

    @property
    def normalizes(self) -> bool:
        """Whether ``mean`` and ``std`` apply."""
        return self.kind == "image" or (self.kind == "raster" and self.normalizes_rasters)

    @property
    def takes_counts(self) -> bool:
        """Whether the chip receives a sample's own numbers, rounded to whole ones."""
        is_rescaled = self.normalizes and _changes_values(self.mean, self.std)
        return self.scale == 1 and not is_rescaled

    @property
    def limit(self) -> int:
        """The largest magnitude of graded chip input."""
        return 2 ** (self.bits - 1) - 1

    def normalizing(self, mean: tuple[float, ...], std: tuple[float, ...]) -> Encoder:
        """This encoder with another mean and std, which then apply to a raster too."""
        applies = self.kind == "raster" and _changes_values(mean, std)
        return replace(self, mean=mean, std=std, normalizes_rasters=applies)

    def encode(self, samples: np.ndarray, n_steps: int) -> np.ndarray:
        """float32 ``(steps, batch, *shape)``. A still image has one step, to broadcast."""
        if self.kind == "raster":
            steps = samples.reshape(*samples.shape[:2], *self.shape).swapaxes(0, 1)
            inputs = np.ascontiguousarray(steps, dtype=np.float32)
            if self.normalizes:
                return (inputs - self.per_channel(self.mean)) / self.per_channel(self.std)
            return inputs
        pixels = samples.reshape(len(samples), *self.shape).astype(np.float32)
        if samples.dtype == np.uint8:
            pixels /= np.float32(255)
        if self.kind == "rate":
            counts = np.rint(pixels.clip(0, 1) * np.float32(n_steps)).astype(np.intp)
            return rate_code(n_steps).take(counts, axis=1)
        pixels -= self.per_channel(self.mean)
        pixels /= self.per_channel(self.std)
        return pixels[None]

    def encode_integers(self, samples: np.ndarray, n_steps: int) -> np.ndarray:
        """What the chip receives: int16, shaped as by :meth:`encode`."""
        self.check_binary(samples)
        inputs = self.encode(samples, n_steps)
        if self.scale is None:
            return (inputs != 0).astype(np.int16)
        graded = np.rint(inputs * np.float32(self.scale))
        return graded.clip(-self.limit, self.limit).astype(np.int16)

    def check_binary(self, samples: np.ndarray) -> None:
        """Refuse rasters that a chip input of binary spikes cannot carry."""
        if self.kind == "raster" and self.scale is None and ((samples != 0) & (samples != 1)).any():
            raise TsslError(
                f"The input runs from {samples.min():g} to {samples.max():g}, and the model was "
                "exported for spikes of 0 or 1. Export it again with --data or --input like this."
            )

    def per_channel(self, values: tuple[float, ...]) -> np.ndarray:
        """A mean or a std as an array that broadcasts over ``shape``."""
        return np.array(values, dtype=np.float32).reshape(-1, *[1] * (len(self.shape) - 1))


def _changes_values(mean: tuple[float, ...], std: tuple[float, ...]) -> bool:
    return any(mean) or set(std) != {1}


def rate_code(n_steps: int) -> np.ndarray:
    """``code[t, count]`` is 1 if a train of ``count`` evenly spread spikes fires at step t."""
    emitted = (np.arange(n_steps + 1)[:, None] * np.arange(n_steps + 1) + n_steps // 2) // n_steps
    return np.diff(emitted, axis=0).astype(np.float32)


@dataclass(frozen=True)
class Intake:
    """How users' arrays become the encoder's samples. The training data settles it.

    Attributes:
        values: What the numbers in a still sample mean. ``pixels``: levels from 0 to 255, or
            floats from 0 to 1. ``fractions``: uint8 counts in 255ths, and other types as they
            are. ``numbers``: all types as they are. None: not settled.
        channels_last, steps_last: How the training data was stored. They decide where an array's
            shape leaves the order open.
        fixed_steps: An array of rasters is cut or padded to the network's steps.
        own_lengths: Padding counts in no answer: each series is read out over its own steps.
        low, high: The range of the training data, once normalized.
    """

    values: Literal["pixels", "fractions", "numbers"] | None = None
    channels_last: bool = False
    steps_last: bool = False
    fixed_steps: bool = False
    low: float | None = None
    high: float | None = None
    own_lengths: bool = False


@dataclass(frozen=True)
class Readout:
    """Turns the last layer's output into answers, by way of a score for each class or value.

    A score is the output's post-synaptic current (PSC). With ``tau_s = 1`` that is the spike
    itself, or the voltage of a layer that does not spike. For a whole sample it is summed over
    time, or in a regression averaged. The highest score gives the class, and the lowest class wins
    a tie. A value is ``score * unit * std + mean``.

    Attributes:
        votes: Neighbouring output neurons that add up to one score.
        by_step: There is an answer at each step.
        mean, std: Of each output's training targets, in a regression.
        unit: The float voltage that one step of a chip's integer voltage stands for, in a
            regression that is quantized.
    """

    tau_s: float = 1.0
    votes: int = 1
    task: Task = "classification"
    by_step: bool = False
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    unit: float = 1.0

    def __post_init__(self) -> None:
        is_finite = np.isfinite([*self.mean, *self.std, self.unit]).all()
        if self.task not in get_args(Task) or not is_finite or len(self.mean) != len(self.std):
            raise ValueError(f"an impossible readout: {self}")

    @property
    def is_regression(self) -> bool:
        return self.task == "regression"

    @property
    def gives_one_class(self) -> bool:
        return not (self.is_regression or self.by_step)

    def in_floats(self) -> Readout:
        """For the float network's output."""
        return replace(self, unit=1.0)

    def step_weights(self, n_steps: int) -> np.ndarray:
        """What a spike at each step adds to a sample's score, in units of 2**-24.

        Integers, so that every engine and every order of summing gives the same winner.
        """
        remaining = np.arange(n_steps, 0, -1)
        return np.rint((1 - (1 - 1 / self.tau_s) ** remaining) * SCORE_ONE).astype(np.int64)

    @property
    def psc_keep(self) -> int:
        """The share of the PSC that is left after a step, in units of 2**-24."""
        return round((1 - 1 / self.tau_s) * SCORE_ONE)

    def scores(self, output: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """``(batch, [steps,] scores)`` from an output of ``(steps, batch, ...)``.

        Args:
            lengths: The steps of each sample that are not padding.
        """
        if self.by_step:
            return self.step_scores(output).swapaxes(0, 1)
        steps, batch = output.shape[:2]
        lengths = np.full(batch, steps) if lengths is None else lengths
        weight_by_steps_left = np.append(0, self.step_weights(steps)[::-1] / SCORE_ONE)
        steps_left = (lengths - np.arange(steps)[:, None]).clip(min=0)
        sums = np.einsum("tb,tbc->bc", weight_by_steps_left[steps_left], self._votes(output))
        return sums / lengths[:, None] if self.is_regression else sums

    def answers(self, scores: np.ndarray) -> np.ndarray:
        """Classes ``(batch, [steps])``, or values ``(batch, [steps,] outputs)``."""
        if self.is_regression:
            return scores * (self.unit * np.array(self.std)) + np.array(self.mean)
        return scores.argmax(axis=-1)

    def predict(self, output: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """The answers for an output. At a step of padding they are -1, or NaN."""
        answers = self.answers(self.scores(output, lengths))
        if self.by_step and lengths is not None:
            is_padding = np.arange(len(output)) >= lengths[:, None]
            answers[is_padding] = np.nan if self.is_regression else NO_CLASS
        return answers

    def step_scores(self, output: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """The PSC, ``(steps, batch, scores)``.

        It is rounded down to whole units of 2**-24 at each step, so that all targets get the same.

        Args:
            before: The last step of an earlier call, to go on from there.
        """
        votes, keep = self._votes(output), self.psc_keep
        if keep == 0:
            return votes
        psc = votes * (SCORE_ONE - keep)
        earlier = 0 if before is None else before * SCORE_ONE
        for now in psc:
            now += np.floor(earlier * (keep / SCORE_ONE))
            earlier = now
        return psc / SCORE_ONE

    def _votes(self, output: np.ndarray) -> np.ndarray:
        """``(steps, batch, scores)``: the sum over the neurons of each score."""
        return output.reshape(*output.shape[:2], -1, self.votes).sum(axis=3, dtype=np.float64)


def describe_task(task: Task, by_step: bool) -> str:
    answer = "real values" if task == "regression" else "a class"
    return f"{answer} for each {'step' if by_step else 'sample'}"


@dataclass(frozen=True)
class Interface:
    """Everything about a network that is not a neuron or a synapse.

    Attributes:
        n_steps: Steps for each sample. State starts from zero for each.
        dt_seconds: The length of a step, which turns NIR's time constants into decays.
        classes: The name of each class, or nothing where classes go by number.
    """

    encoder: Encoder
    readout: Readout
    n_steps: int
    dt_seconds: float = 1e-3
    intake: Intake = Intake()
    classes: tuple[str, ...] = ()

    def steps_of(self, samples: np.ndarray) -> int:
        """A raster runs for as long as it is, be it one step. A still sample is held."""
        return samples.shape[1] if self.encoder.kind == "raster" else self.n_steps

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Interface:
        return cls(
            Encoder(**_with_tuples(fields["encoder"])),
            Readout(**_with_tuples(fields["readout"])),
            int(fields["n_steps"]),
            float(fields["dt_seconds"]),
            Intake(**fields.get("intake", {})),
            tuple(map(str, fields.get("classes", ()))),
        )


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON returns a tuple as a list."""
    return {key: tuple(x) if isinstance(x, list) else x for key, x in fields.items()}
