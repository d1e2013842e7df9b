"""``--target onnx``. The ONNX packages are an optional extra, so they are imported late."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from importlib.util import find_spec
from pathlib import Path

import nir
import numpy as np

from exporters.native import run_native
from exporters.target import ExportOptions, Target, Trace
from hardware_models.errors import TsslError

MODEL_FILE = "network.onnx"


def write(graph: nir.NIRGraph, folder: Path, options: ExportOptions) -> None:
    """The model computes in the graph's own arithmetic."""
    _require("onnx")
    from exporters.onnx.model import onnx_model

    model = onnx_model(graph, single_step=options.single_step)
    (folder / MODEL_FILE).write_bytes(model.SerializeToString())


def run_onnxruntime(
    folder: Path, batches: Iterable[np.ndarray], n_steps: int, *, all_layers: bool
) -> Generator[Trace, None, None]:
    _require("onnx")
    _require("onnxruntime")
    from exporters.onnx.session import Session

    session = Session(folder / MODEL_FILE, all_layers=all_layers)
    for batch in batches:
        yield session.run(batch, n_steps)


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise TsslError(
            f"The onnx target needs the package {package}, which is not installed. "
            'Run: pip install "tssl-deploy[onnx]"'
        )


TARGET = Target(
    arithmetic="loihi",
    write=write,
    engines={"onnxruntime": run_onnxruntime, "native": run_native},
    main_file=MODEL_FILE,
    options=frozenset({"float_arithmetic", "single_step"}),
)
