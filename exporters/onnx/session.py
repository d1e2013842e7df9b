"""Runs an exported model in ONNX Runtime, from its first operator to its last."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime

from exporters.interface import Interface
from exporters.onnx.model import FORMAT_VERSION, METADATA_KEY, NEXT, layer_output_name
from exporters.target import Trace
from hardware_models.errors import TsslError
from hardware_models.limits import check_version


class Session:
    """The file as it is shipped, with inner layers exposed as further outputs."""

    def __init__(self, path: Path, *, all_layers: bool) -> None:
        self.path = path
        with _loading(path):
            self._open(onnx.load_model_from_string(path.read_bytes()), all_layers)

    def _open(self, model: onnx.ModelProto, all_layers: bool) -> None:
        record = _record(model)
        check_version(self.path, record["format_version"], FORMAT_VERSION)
        self.interface = Interface.from_dict(record["interface"])
        self.single_step = record["single_step"]
        *hidden, last = record["layers"]
        exposed = hidden if all_layers else []
        self.outputs = {name: layer_output_name(index) for index, name in enumerate(exposed)}
        model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in self.outputs.values())
        self.outputs[last] = "output"
        self.state = {
            value.name: value.type.tensor_type
            for value in model.graph.input
            if value.name != "samples"
        }
        self.runtime = onnxruntime.InferenceSession(
            model.SerializeToString(), providers=["CPUExecutionProvider"]
        )

    def run(self, raw: np.ndarray) -> Trace:
        start = time.perf_counter()
        results = self._stream(raw) if self.single_step else self._call(samples=self._fed(raw))
        layers = {layer: results[name] for layer, name in self.outputs.items()}
        return Trace(layers, results["scores"], results["prediction"], time.perf_counter() - start)

    def steps(self, raw: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """All outputs of a file that takes one step at a time, after each step."""
        samples = self._fed(raw)
        state = {
            name: np.zeros(
                (len(samples), *(axis.dim_value for axis in kind.shape.dim[1:])),
                onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type),
            )
            for name, kind in self.state.items()
        }
        for step in range(self.interface.steps_of(samples)):
            frame = samples[:, step] if self.interface.encoder.kind == "raster" else samples
            results = self._call(samples=frame, **state)
            state = {name: results[NEXT + name] for name in state}
            yield results

    def _fed(self, raw: np.ndarray) -> np.ndarray:
        """The file takes pixels from 0 to 1, and does all else to them itself."""
        encoder, samples = self.interface.encoder, raw.astype(np.float32)
        leading = 2 if encoder.kind == "raster" else 1
        if raw.dtype == np.uint8 and encoder.kind != "raster":
            samples /= np.float32(255)
        if math.prod(raw.shape[leading:]) != math.prod(encoder.shape):
            raise TsslError(f"{self.path} takes {encoder.shape}, not {raw.shape[leading:]}.")
        return samples.reshape(*raw.shape[:leading], *encoder.shape)

    def _call(self, **inputs: np.ndarray) -> dict[str, np.ndarray]:
        names = [output.name for output in self.runtime.get_outputs()]
        try:
            return dict(zip(names, self.runtime.run(names, inputs), strict=True))
        except Exception as error:
            raise TsslError(f"{self.path} failed ({error}). Export the model again.") from error

    def _stream(self, raw: np.ndarray) -> dict[str, np.ndarray]:
        """Step through whole samples, and give what a file for all steps would."""
        step_axes = dict.fromkeys(self.outputs.values(), 0)
        if self.interface.readout.by_step:
            step_axes |= {"scores": 1, "prediction": 1}
        history: dict[str, list[np.ndarray]] = {name: [] for name in step_axes}
        for results in self.steps(raw):
            for name, steps in history.items():
                steps.append(results[name])
        return results | {name: np.stack(history[name], axis) for name, axis in step_axes.items()}


def _record(model: onnx.ModelProto) -> dict[str, Any]:
    return json.loads({entry.key: entry.value for entry in model.metadata_props}[METADATA_KEY])


@contextmanager
def _loading(path: Path) -> Iterator[None]:
    try:
        yield
    except TsslError:
        raise
    except Exception as error:  # protobuf's and ONNX Runtime's errors share no other base
        raise TsslError(f"Cannot load {path} ({error!r}). Export the model again.") from error
