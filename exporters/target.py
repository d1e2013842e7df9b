"""What every deployment target provides."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

import nir
import numpy as np

GRAPH_FILE = "network.nir"


@dataclass(frozen=True)
class Trace:
    """What an engine computed for one batch.

    Attributes:
        layers: By layer name, in order, the output layer last: ``(steps, batch, *shape)`` with
            pipeline delays taken out. uint8 spikes, or int32 voltages for a readout layer.
        seconds: Time spent computing, without start-up and compilation.
    """

    layers: dict[str, np.ndarray]
    seconds: float

    @property
    def output(self) -> np.ndarray:
        return next(reversed(self.layers.values()))


class Engine(Protocol):
    def __call__(
        self, folder: Path, batches: Iterable[np.ndarray], n_steps: int, *, all_layers: bool
    ) -> Generator[Trace, None, None]:
        """Run the files in a bundle's folder, and yield one trace for each batch as it is done.

        Batches come from :meth:`Encoder.encode_integers`, and may differ in size. Without
        ``all_layers`` a trace holds the output layer alone. Closing the generator frees
        everything that the engine started.
        """


@dataclass(frozen=True)
class ExportOptions:
    """Choices that only some targets offer; see :attr:`Target.options`."""

    float_arithmetic: bool = False
    single_step: bool = False


@dataclass(frozen=True)
class Target:
    """A place to deploy to.

    Attributes:
        arithmetic: The chip whose integers the graph must be in.
        write: Adds the target's files to a folder that already holds the graph as
            ``network.nir``. Raises ``TsslError`` for a graph that the target cannot express.
        engines: By name, the default first.
        main_file: The file that is of use without the rest of the bundle, if there is one.
        options: The fields of :class:`ExportOptions` that the target understands.
    """

    arithmetic: Literal["loihi", "truenorth"]
    write: Callable[[nir.NIRGraph, Path, ExportOptions], None]
    engines: Mapping[str, Engine]
    main_file: str | None = None
    options: frozenset[str] = frozenset()
