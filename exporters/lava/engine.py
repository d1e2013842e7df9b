"""What the lava and netx targets share: running batches in a worker, and a chip's obstacles."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np

from exporters.deployment import Deployment
from exporters.interface import Interface
from exporters.lava.environment import Environment
from exporters.lava.supervisor import run_worker
from exporters.target import Trace, Traces
from hardware_models.loihi.obstacles import obstacles

STOCK_BATCH = 10  # Lava streams samples one by one, so small batches cost nothing


def run_in_lava(
    environment: Environment,
    module: str,
    job: dict[str, Any],
    interface: Interface,
    batches: Iterable[np.ndarray],
) -> Traces:
    """The worker's job gets the first batch's ``n_steps``, which the others must share."""
    remaining = iter(batches)
    if (first := next(remaining, None)) is None:
        return
    n_steps = interface.steps_of(first)
    inputs = (
        interface.encoder.encode_integers(each, n_steps) for each in chain([first], remaining)
    )
    worker = run_worker(environment.python(), module, job | {"n_steps": n_steps}, inputs)
    with closing(worker) as results:
        for layers, seconds in results:
            yield Trace.read_out(layers, interface.readout, seconds)


def chip_obstacles(deployment: Deployment) -> dict[str, str]:
    scheme = deployment.quantized.scheme
    return obstacles(deployment.network, scheme, deployment.interface.n_steps)
