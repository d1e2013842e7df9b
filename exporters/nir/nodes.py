"""A node with its name, so that every refusal can say where the trouble is."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import nir
import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape


@dataclass(frozen=True)
class Node:
    """Names inside a nested graph are joined by dots.

    Attributes:
        in_metadata: Fields are read from the node's metadata.
    """

    name: str
    content: nir.NIRNode
    in_metadata: bool = False

    def metadata(self) -> Node:
        return replace(self, in_metadata=True)

    def restated(self, fields: Mapping[str, np.ndarray]) -> Node:
        """A copy with other values for these fields."""
        content = copy.copy(self.content)
        vars(content).update(fields)
        return replace(self, content=content)

    def has(self, field: str) -> bool:
        return self.value(field) is not None

    def value(self, field: str) -> Any:
        if not self.in_metadata:
            return getattr(self.content, field)
        stated = getattr(self.content, "metadata", None)
        return stated.get(field) if isinstance(stated, dict) else None

    def refusal(self, problem: str) -> TsslError:
        return TsslError(f"Node '{self.name}' ({type(self.content).__name__}): {problem}")

    def without_dt(self, what: str) -> TsslError:
        return self.refusal(
            f"it has {what}, and a NIR file does not say how long a step is. Name the "
            "framework that wrote it with --from, or pass --dt SECONDS."
        )

    def numbers(self, field: str, *, allow_infinity: bool = False) -> np.ndarray:
        """A parameter as float64."""
        values = np.asarray(self.value(field))
        if values.dtype.kind not in "biuf" or values.size == 0:
            raise self.refusal(f"{field} holds no numbers. Export the graph again.")
        is_refused = np.isnan(values) if allow_infinity else ~np.isfinite(values)
        if is_refused.any():
            raise self.refusal(f"{field} holds NaN or infinity. Check the training that made it.")
        return values.astype(np.float64)

    def per_element(self, field: str, shape: Shape, *, allow_infinity: bool = False) -> np.ndarray:
        """A parameter with one value for each element of ``shape``, flattened."""
        values = self.numbers(field, allow_infinity=allow_infinity)
        if values.size == math.prod(shape):
            return values.ravel()
        rank = len(without_batch(shape, 1))
        own = without_batch(values.shape, rank)
        # From the last axis backwards, as PyTorch broadcasts.
        fits = len(own) <= rank and all(
            a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
        )
        if values.size > 1 and not fits:
            raise self.refusal(
                f"{field} has shape {values.shape}, and its input has {shape}. Make them agree."
            )
        return np.broadcast_to(values.reshape(own), shape).ravel()

    def integers(self, field: str, count: int, lowest: int) -> Shape:
        """A setting such as a stride, given once or for each of ``count`` axes."""
        values = self.numbers(field).ravel()
        if len(values) not in (1, count) or (values < lowest).any() or (values % 1).any():
            raise self.refusal(
                f"{field} is {values.tolist()[:4]}. Give {count} whole numbers from {lowest} up."
            )
        return tuple(int(value) for value in np.broadcast_to(values, count))


def without_batch(shape: Shape, rank: int) -> Shape:
    """Drop leading axes of 1, which some exporters leave in, down to ``rank`` axes."""
    while len(shape) > rank and shape[0] == 1:
        shape = shape[1:]
    return shape
