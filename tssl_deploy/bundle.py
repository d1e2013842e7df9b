"""A bundle: the model that is trusted, the graph that is deployed, and the target's files."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nir
import numpy as np

from exporters.nir.deployed import graph_deployment
from exporters.nir.metadata import graph_arithmetic
from exporters.nir.native import stream_simulator
from exporters.nir.storage import read_graph
from exporters.stream_watch import StreamWatch
from exporters.streaming import Stream
from exporters.target import GRAPH_FILE, Trace
from exporters.targets import get_target
from hardware_models.arithmetics import FLOAT, get_arithmetic
from hardware_models.errors import TsslError
from tssl_deploy.data import Split
from tssl_deploy.data.split import require_samples
from tssl_deploy.evaluation import Evaluation
from tssl_deploy.formats.manifest import MODEL_FILE, read_manifest
from tssl_deploy.formats.model_file import model_fields
from tssl_deploy.formats.torch_file import read_torch_file
from tssl_deploy.instructions import Instructions
from tssl_deploy.model import Model
from tssl_deploy.overflow import OverflowWatch
from tssl_deploy.progress import counting

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Bundle:
    """A folder that ``export`` wrote. Open one with :func:`open_bundle`.

    Attributes:
        folder: Where it lies.
        target: The name of the target that it was written for.
        model: The model that it was exported from, with its integers.
    """

    folder: Path
    target: str
    model: Model

    @property
    def graph(self) -> nir.NIRGraph:
        """The deployed network, as the bundle's NIR file holds it."""
        return read_graph(self.folder / GRAPH_FILE)

    def engine_name(self, engine: str | None = None) -> str:
        """The engine asked for, if the target has it, or the target's default."""
        engines = get_target(self.target).engines
        if engine is not None and engine not in engines:
            raise TsslError(
                f"A {self.target} bundle has no engine '{engine}'. Use {', '.join(engines)}."
            )
        return engine or next(iter(engines))

    def run(self, split: Any, engine: str | None = None) -> Evaluation:
        """Answer a split on the target's simulator, and warn of any overflow that shows."""
        split = self.model.input.split_of(split)
        watch = OverflowWatch(self.model.deployment())
        readout = self.model.interface.readout
        predictions, instruction_counts = [], []
        seconds, done = 0.0, 0
        with closing(self.traces(split, engine)) as traces:
            for samples, trace in traces:
                lengths = split.subset(slice(done, done + len(samples))).lengths
                done += len(samples)
                predictions.append(trace.answers(readout, lengths))
                seconds += trace.seconds
                instruction_counts.append(trace.instructions)
                watch.add(samples, trace.layers, lengths)
        for overflow in watch.overflows:
            logger.warning("%s", overflow)
        result = Evaluation.of(np.concatenate(predictions), split, seconds)
        instructions = Instructions.of(instruction_counts)
        return replace(result, overflows=watch.overflows, instructions=instructions)

    def stream(self, engine: str | None = None) -> Stream:
        """Start the network for an endless input. Feed it chunks inside a ``with`` block.

        Args:
            engine: ``lava``, ``lava-fast`` or ``native``. By default, the target's own.
        """
        name, deployment = self.engine_name(engine), graph_deployment(self.graph)
        expected = self.model.input.expected
        watch = StreamWatch(deployment, expected.intake, partial(stream_simulator, deployment))
        run = get_target(self.target).engines[name].stream
        if run is None:
            raise TsslError(
                f"The engine '{name}' of a {self.target} bundle takes whole samples only. "
                "Stream the same network with --engine native, or engine='native' in Python."
            )
        return Stream(deployment, expected, partial(run, self.folder), watch)

    def traces(
        self, split: Split, engine: str | None = None, all_layers: bool = False
    ) -> Generator[tuple[np.ndarray, Trace], None, None]:
        """Each batch of raw samples, with what the engine made of it. Close it when done."""
        name, model = self.engine_name(engine), self.model
        chosen = get_target(self.target).engines[name]
        size = min(model.batch_size, chosen.max_batch or model.batch_size)
        waiting: deque[np.ndarray] = deque()  # an engine may read ahead of what it has finished

        def batches() -> Iterator[np.ndarray]:
            for samples in require_samples(split).batches(size):
                if model.arithmetic != FLOAT:
                    model.interface.encoder.check_binary(samples)
                waiting.append(samples)
                yield samples

        with (
            closing(chosen.run(self.folder, batches(), all_layers=all_layers)) as traces,
            counting(f"Running {name}", len(split)) as advance,
        ):
            for trace in traces:
                advance(len(waiting[0]))
                yield waiting.popleft(), trace
        if waiting:
            raise TsslError(f"The engine '{name}' ended before the last sample. Run it again.")


def programmable_layers(model: Model) -> dict[str, list[str]]:
    """The layers that the chip's stock neuron cannot run, each with what it has beyond that."""
    if (quantized := model.quantized) is None:
        return {}
    return get_arithmetic(model.arithmetic).programmable_layers(quantized.network)


def open_bundle(folder: str | Path) -> Bundle:
    """Open a folder that ``export`` wrote, to run, verify or estimate it."""
    folder = Path(folder).expanduser()
    manifest, path = read_manifest(folder), folder / MODEL_FILE
    model = Model(**model_fields(read_torch_file(path), path))
    bundle = Bundle(folder, manifest.target, model)
    # Before checksums, an export in floats left the integers in a model that had some.
    may_be_float = (
        manifest.checksums is None and "float_arithmetic" in get_target(bundle.target).options
    )
    if may_be_float and graph_arithmetic(bundle.graph) == FLOAT:
        bundle.model = model.without_integers()
    return bundle
