"""Just enough to write ONNX graphs as expressions."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

Dimensions = Sequence[int | str]


def element_type(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor in a graph. Plain numbers and arrays beside it take its type."""

    graph: Graph
    name: str
    dtype: np.dtype

    def __add__(self, other: Value | ArrayLike) -> Value:
        return self.apply("Add", self._like(other))

    def __sub__(self, other: Value | ArrayLike) -> Value:
        return self.apply("Sub", self._like(other))

    def __mul__(self, other: Value | ArrayLike) -> Value:
        return self.apply("Mul", self._like(other))

    def __truediv__(self, other: Value | ArrayLike) -> Value:
        """Rounds integers towards zero."""
        return self.apply("Div", self._like(other))

    def __gt__(self, other: Value | ArrayLike) -> Value:
        return self.apply("Greater", self._like(other), dtype=bool)

    def __ge__(self, other: Value | ArrayLike) -> Value:
        return self.apply("GreaterOrEqual", self._like(other), dtype=bool)

    def __lt__(self, other: Value | ArrayLike) -> Value:
        return self.apply("Less", self._like(other), dtype=bool)

    def replaced(self, where: Value, by: Value | ArrayLike) -> Value:
        return where.apply("Where", self._like(by), self, dtype=self.dtype)

    def at_least(self, low: ArrayLike) -> Value:
        return self.replaced(self < low, low)

    def at_most(self, high: ArrayLike) -> Value:
        return self.replaced(self > high, high)

    def clip(self, low: float, high: float) -> Value:
        return self.at_least(low).at_most(high)

    def cast(self, dtype: DTypeLike) -> Value:
        if self.dtype == dtype:
            return self
        return self.apply("Cast", dtype=dtype, to=element_type(dtype))

    def reshape(self, *sizes: int) -> Value:
        """A size of 0 keeps that axis as it is."""
        return self.apply("Reshape", np.array(sizes, dtype=np.int64))

    def sum(self, *axes: int) -> Value:
        return self.apply("ReduceSum", np.array(axes, dtype=np.int64), keepdims=0)

    def sizes(self, start: int, end: int) -> Value:
        """``shape[start:end]``, as it is at run time."""
        return self.apply("Shape", dtype=np.int64, start=start, end=end)

    def with_sizes(self, operator: str, *parts: Value | Sequence[int]) -> Value:
        """``Reshape`` or ``Expand`` to a shape that is partly known only at run time."""
        first, *rest = (self.graph.value(part, np.int64) for part in parts)
        return self.apply(operator, first.apply("Concat", *rest, axis=0))

    def apply(
        self,
        operator: str,
        *others: Value | np.ndarray,
        dtype: DTypeLike | None = None,
        **fields: Any,
    ) -> Value:
        """Add a node with this value as its first input."""
        inputs = [self, *(self.graph.value(other, other.dtype) for other in others)]
        result_dtype = self.dtype if dtype is None else dtype
        (result,) = self.graph.node(operator, inputs, [result_dtype], **fields)
        return result

    def _like(self, other: Value | ArrayLike) -> Value:
        return self.graph.value(other, self.dtype)


@dataclass
class Graph:
    name: str
    counter: Iterator[int] = field(default_factory=itertools.count)
    nodes: list[onnx.NodeProto] = field(default_factory=list)
    constants: list[onnx.TensorProto] = field(default_factory=list)
    inputs: list[onnx.ValueInfoProto] = field(default_factory=list)
    outputs: list[onnx.ValueInfoProto] = field(default_factory=list)

    def body(self, name: str) -> Graph:
        """A graph for the inside of a loop. Names must be unique across the two."""
        return Graph(name, self.counter)

    def input(self, name: str, dtype: DTypeLike, shape: Dimensions, doc: str = "") -> Value:
        self.inputs.append(helper.make_tensor_value_info(name, element_type(dtype), shape, doc))
        return Value(self, name, np.dtype(dtype))

    def output(self, name: str, value: Value, shape: Dimensions, doc: str = "") -> None:
        self.label(name, value)
        kind = element_type(value.dtype)
        self.outputs.append(helper.make_tensor_value_info(name, kind, shape, doc))

    def label(self, name: str, value: Value) -> None:
        """Give a value a name that can be asked for."""
        self.nodes.append(helper.make_node("Identity", [value.name], [name]))

    def value(self, content: Value | ArrayLike, dtype: DTypeLike) -> Value:
        """A value as it is, or anything else as a constant."""
        if isinstance(content, Value):
            return content
        constant = self._fresh("constant", dtype)
        self.constants.append(numpy_helper.from_array(np.array(content, dtype), constant.name))
        return constant

    def node(
        self, operator: str, inputs: Sequence[Value], dtypes: Sequence[DTypeLike], **fields: Any
    ) -> list[Value]:
        results = [self._fresh(operator.lower(), dtype) for dtype in dtypes]
        input_names = [value.name for value in inputs]
        result_names = [value.name for value in results]
        self.nodes.append(helper.make_node(operator, input_names, result_names, **fields))
        return results

    def proto(self) -> onnx.GraphProto:
        return helper.make_graph(self.nodes, self.name, self.inputs, self.outputs, self.constants)

    def _fresh(self, stem: str, dtype: DTypeLike) -> Value:
        return Value(self, f"{stem}_{next(self.counter)}", np.dtype(dtype))
