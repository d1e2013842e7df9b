"""The engines ``c`` and ``cortex-m``.

No file of a bundle is compiled. The library is written again from the bundle's graph, once the
bundle's own C has been found to say the same.
"""

from __future__ import annotations

import logging
import math
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from exporters.c.interface import has_levels
from exporters.c.layout import lay_out
from exporters.c.machines import HARNESS, CortexM, Machine, run_tool
from exporters.c.reading import compare
from exporters.c.source import DEFAULT_PREFIX, library_files, write_files
from exporters.c.tables import Tables
from exporters.deployment import Deployment
from exporters.interface import SCORE_ONE
from exporters.nir.deployed import graph_deployment
from exporters.nir.storage import read_graph
from exporters.target import GRAPH_FILE, Trace, Traces
from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.network import Population

logger = logging.getLogger(__name__)

JOB_FILE, RESULT_FILE = "job.bin", "result.bin"  # as in harness/platform.h


def run_bundle(
    machine: Machine, folder: Path, batches: Iterable[np.ndarray], *, all_layers: bool
) -> Traces:
    deployment = graph_deployment(read_graph(folder / GRAPH_FILE))
    tables = lay_out(deployment)
    changes, earlier = compare(folder, tables)
    if changes:
        raise TsslError(
            f"The C in {folder} is not what its {GRAPH_FILE} gives, and tssl never runs a "
            f"bundle's own code. {changes[0]} Export the model again."
        )
    if earlier:
        logger.warning(
            "The code in %s is that of an earlier release. The engine runs this release's code on "
            "the same constants. Export the model again to ship the code that ran.",
            ", ".join(earlier),
        )
    with tempfile.TemporaryDirectory(prefix="tssl-c-") as scratch:
        program = Program(machine, deployment, tables, Path(scratch))
        for samples in batches:
            yield program.run(samples, all_layers=all_layers)


class Program:
    """A network's library and the harness, compiled in a folder."""

    def __init__(self, machine: Machine, deployment: Deployment, tables: Tables, folder: Path):
        self.machine, self.deployment, self.folder = machine, deployment, folder
        self.n_scores = tables.macros["CLASSES"]
        if isinstance(machine, CortexM):
            _check_fits(machine, tables)
        files = library_files(tables, deployment.network, DEFAULT_PREFIX)
        write_files(files, folder)
        sources = [name for name in files if name.endswith(".c")]
        self.command = machine.build(folder, [*sources, HARNESS / "harness.c"])

    def run(self, samples: np.ndarray, *, all_layers: bool) -> Trace:
        raw, steps = self._raw(samples), self.deployment.interface.steps_of(samples)
        populations = self.deployment.network.populations
        first_layer = 0 if all_layers else len(populations) - 1
        job = np.array([len(raw), steps, raw.itemsize, first_layer], np.uint32)
        (self.folder / JOB_FILE).write_bytes(job.tobytes() + raw.tobytes())
        start = time.perf_counter()
        run_tool(self.command, self.folder)
        seconds = time.perf_counter() - start

        shown = {f"layer{index}": each for index, each in enumerate(populations[first_layer:])}
        readout = self.deployment.interface.readout
        results = np.fromfile(self.folder / RESULT_FILE, self._result_dtype(shown, steps))
        if len(results) != len(raw):
            raise TsslError(
                f"The engine '{self.machine.name}' answered {len(results)} of {len(raw)} samples. "
                f"Check that {self.folder.parent} has room, and run it again."
            )
        by_step = results["steps"].swapaxes(0, 1)
        layers = {each.name: by_step[key].copy() for key, each in shown.items()}
        read_out = results["steps"] if readout.by_step else results
        scores = read_out["scores"] / SCORE_ONE
        if readout.is_regression and not readout.by_step:
            scores /= steps
        answers = read_out["answer"].astype(np.float64 if readout.is_regression else np.int64)
        costs = by_step["cost"].astype(np.int64)
        if isinstance(self.machine, CortexM):
            return Trace(layers, scores, answers, seconds, instructions=costs)
        return Trace(layers, scores, answers, float(costs.sum()) / 1e9)

    def _result_dtype(self, shown: dict[str, Population], steps: int) -> np.dtype:
        """What ``harness.c`` writes for one sample. ``shown`` holds the layers by field name."""
        readout = self.deployment.interface.readout
        step_fields: list[Any] = [("cost", "u4")]
        for key, layer in shown.items():
            step_fields.append((key, "u1" if layer.neurons.spiking else "i4", layer.shape))
        answer_fields: list[Any] = [("scores", "i8", (self.n_scores,))]
        if readout.is_regression:
            answer_fields.append(("answer", "f4", (self.n_scores,)))
        else:
            answer_fields.append(("answer", "u4"))
        if readout.by_step:
            return np.dtype([("steps", step_fields + answer_fields, (steps,))])
        return np.dtype([("steps", step_fields, (steps,)), *answer_fields])

    def _raw(self, samples: np.ndarray) -> np.ndarray:
        """The library takes bytes and single precision, and does all else to them itself."""
        encoder = self.deployment.interface.encoder
        frame = samples.shape[2 if encoder.kind == "raster" else 1 :]
        if math.prod(frame) != math.prod(encoder.shape):
            raise TsslError(f"The network takes {encoder.shape}, but {frame} arrives.")
        encoder.check_binary(samples)
        if samples.dtype != np.uint8:
            return samples.astype(np.float32)
        if encoder.kind == "raster" or has_levels(self.deployment.interface):
            return samples
        # A batch's bytes always count in 255ths, but this model's library takes them as they are.
        return samples / np.float32(255)


def _check_fits(board: CortexM, tables: Tables) -> None:
    what, remedy = "On the emulated board, the count of bytes of", "Use --engine c."
    check_limit(f"{what} constants", tables.constant_bytes, board.flash_bytes, remedy)
    frame_bytes = 4 * tables.macros["INPUTS"]
    check_limit(f"{what} RAM", tables.state_bytes + frame_bytes, board.ram_bytes, remedy)
