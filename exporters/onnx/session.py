"""Runs an exported model in ONNX Runtime, from its first operator to its last."""

from __future__ import annotations

import json
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

from exporters.interface import Encoder, Interface
from exporters.onnx.model import FORMAT_VERSION, METADATA_KEY, NEXT, layer_output_name
from exporters.target import Trace
from hardware_models.errors import TsslError
from hardware_models.limits import check_version


class Session:
    """The file as it is shipped, with inner layers exposed as further outputs."""

    def __init__(self, path: Path, *, all_layers: bool) -> None:
        self.path = path
        try:
            self._open(onnx.load_model_from_string(path.read_bytes()), all_layers)
        except TsslError:
            raise
        except Exception as error:  # protobuf's and ONNX Runtime's errors share no other base
            raise TsslError(f"Cannot load {path} ({error!r}). Export the model again.") from error

    def _open(self, model: onnx.ModelProto, all_layers: bool) -> None:
        record = json.loads(
            {entry.key: entry.value for entry in model.metadata_props}[METADATA_KEY]
        )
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

    def run(self, integers: np.ndarray, n_steps: int) -> Trace:
        encoder = self.interface.encoder
        if encoder.kind != "raster" and n_steps != self.interface.n_steps:
            raise TsslError(
                f"{self.path} runs {self.interface.n_steps} steps, not {n_steps}. "
                "Export the model again."
            )
        samples = samples_for(encoder, integers, n_steps)
        start = time.perf_counter()
        results = (
            self._stream(samples, n_steps) if self.single_step else self._call(samples=samples)
        )
        trace = Trace(
            {layer: results[name] for layer, name in self.outputs.items()},
            time.perf_counter() - start,
        )
        self._check_answers(results, trace.output)
        return trace

    def _call(self, **inputs: np.ndarray) -> dict[str, np.ndarray]:
        names = [output.name for output in self.runtime.get_outputs()]
        try:
            return dict(zip(names, self.runtime.run(names, inputs), strict=True))
        except Exception as error:
            raise TsslError(f"{self.path} failed ({error}). Export the model again.") from error

    def _stream(self, samples: np.ndarray, n_steps: int) -> dict[str, np.ndarray]:
        state = {
            name: np.zeros(
                (len(samples), *(axis.dim_value for axis in kind.shape.dim[1:])),
                onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type),
            )
            for name, kind in self.state.items()
        }
        history: dict[str, list[np.ndarray]] = {name: [] for name in self.outputs.values()}
        for step in range(n_steps):
            frame = samples[:, step] if self.interface.encoder.kind == "raster" else samples
            results = self._call(samples=frame, **state)
            state = {name: results[NEXT + name] for name in state}
            for name, steps in history.items():
                steps.append(results[name])
        return results | {name: np.stack(steps) for name, steps in history.items()}

    def _check_answers(self, results: dict[str, np.ndarray], output: np.ndarray) -> None:
        """A trace holds no scores, so the file's readout is held to account here."""
        scores, readout = results["scores"], self.interface.readout
        # The streaming form filters step by step, without the readout's rounding to 2**-24.
        tolerance = 2**-23 * readout.votes * len(output) * float(np.abs(output).max(initial=1))
        right = np.allclose(scores, readout.scores(output), rtol=0, atol=tolerance)
        if not (right and np.array_equal(results["prediction"], scores.argmax(axis=1))):
            raise TsslError(
                f"The scores of {self.path} do not follow from its output. Export the model again."
            )


def samples_for(encoder: Encoder, integers: np.ndarray, n_steps: int) -> np.ndarray:
    """Samples that the encoder turns into these integers.

    Engines are handed the chip's input. Undoing the encoder, and not entering the model behind
    it, puts the file's own preprocessing to the test as well.
    """
    values = integers.reshape(*integers.shape[:2], *encoder.shape) / (encoder.scale or 1)
    if encoder.kind == "image":
        samples = values[0] * encoder.per_channel(encoder.std) + encoder.per_channel(encoder.mean)
        pixels = np.rint(samples * 255).astype(np.float32) / np.float32(255)
        fits = encoder.encode_integers(pixels, n_steps)[0] == integers.reshape(pixels.shape)
        return np.where(fits, pixels, samples).astype(np.float32)
    values = np.broadcast_to(values, (n_steps, *values.shape[1:]))
    samples = values.mean(axis=0) if encoder.kind == "rate" else values.swapaxes(0, 1)
    return np.ascontiguousarray(samples, dtype=np.float32)
