"""What a network did in its own framework."""

from __future__ import annotations

import math
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS, MAX_WEIGHTS, check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data import Split


@dataclass(frozen=True, eq=False)
class Recording:
    """The inputs of a network, and the spikes or the readout's voltages that it gave for them.

    Attributes:
        inputs: Samples first: still ones, or ``(samples, steps, ...)``. A still uint8 picture was
            shown as 0 to 1, and all else as it is.
        output: ``(steps, samples, ...)``.
        layers: Like ``output``, from the input onwards. They may hold only the first samples.
        name: For messages.
    """

    inputs: np.ndarray
    output: np.ndarray
    layers: tuple[np.ndarray, ...] = ()
    labels: np.ndarray | None = None
    name: str = "The recording"

    def __post_init__(self) -> None:
        arrays = {"inputs": self.inputs, "output": self.output}
        arrays |= {f"layer{index}": layer for index, layer in enumerate(self.layers)}
        for key, array in arrays.items():
            if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
                raise self.refusal(f"'{key}' is empty, or holds more than finite numbers.")
            if key == "inputs":  # its shape is checked against a network's, in split()
                continue
            if array.ndim < 3:
                raise self.refusal(
                    f"'{key}' has shape {array.shape}. Stack it as (steps, samples, neurons), "
                    "and do not sum it over time."
                )
            if len(array) != self.n_steps or array.shape[1] > len(self):
                raise self.refusal(
                    f"'{key}' has shape {array.shape}, and 'output' has {self.output.shape}. "
                    "Give both as (steps, samples, ...)."
                )
        check_limit(f"{self.name}: the number of steps", self.n_steps, MAX_STEPS, "Use fewer.")
        labels = self.labels
        if labels is not None and (labels.shape != (len(self),) or labels.dtype.kind not in "iu"):
            raise self.refusal(
                f"'labels' is {labels.dtype} of shape {labels.shape}. Give one whole number for "
                f"each of the {len(self)} samples of 'output', which is (steps, samples, ...)."
            )

    def __len__(self) -> int:
        return self.output.shape[1]

    @property
    def n_steps(self) -> int:
        return len(self.output)

    def refusal(self, problem: str) -> TsslError:
        return TsslError(f"{self.name}: {problem}")

    def split(self, shape: Shape) -> Split:
        """The inputs for a network that takes ``shape`` at each step."""
        inputs, count, steps = self.inputs, len(self), self.n_steps
        labels = None if self.labels is None else self.labels.astype(np.int64)
        size = math.prod(shape)
        if inputs.shape[:1] == (count,) and inputs.size == count * size:
            is_picture = inputs.dtype == np.uint8 and inputs.max() > 1
            still = inputs if is_picture else inputs.astype(np.float32)
            return Split.of("image", still.reshape(count, *shape), labels)
        is_time_first = steps != count and inputs.shape[:2] == (steps, count)
        if is_time_first:
            inputs = inputs.swapaxes(0, 1)
        if inputs.shape[:2] != (count, steps) or inputs.size != count * steps * size:
            raise self.refusal(
                f"'inputs' has shape {self.inputs.shape}. With an 'output' of {steps} steps by "
                f"{count} samples it must be {(count, *shape)} or {(count, steps, *shape)}."
            )
        dtype = np.uint8 if inputs.dtype in (np.uint8, np.bool_) else np.float32
        return Split.of("raster", inputs.reshape(count, steps, *shape).astype(dtype), labels)


def read_recording(path: str | Path) -> Recording:
    path = Path(path).expanduser()
    if not path.is_file():
        raise TsslError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check_limit(f"{path}: the bytes unpacked", size, 4 * MAX_WEIGHTS, "Record fewer samples.")
        with np.load(path, allow_pickle=False) as file:
            if missing := [key for key in ("inputs", "output") if key not in file]:
                raise TsslError(
                    f"{path} has the arrays {list(file)}, and no '{missing[0]}'. "
                    "Save it with np.savez(path, inputs=..., output=...)."
                )
            layer_keys = [key for key in file if re.fullmatch(r"layer\d+", key)]
            numbered = {int(key.removeprefix("layer")): key for key in layer_keys}
            layers = tuple(file[numbered[number]] for number in sorted(numbered))
            return Recording(file["inputs"], file["output"], layers, file.get("labels"), str(path))
    except (EOFError, MemoryError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise TsslError(
            f"{path} is no .npz file of plain arrays ({error}). Save it with np.savez."
        ) from error
