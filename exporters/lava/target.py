"""The ``lava`` target: a bundle that runs in Lava's simulator, with or without the toolkit."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from string import Template

import nir
import numpy as np

from exporters.deployment import Deployment
from exporters.lava.engine import STOCK_BATCH, chip_obstacles, run_in_lava
from exporters.lava.environment import LAVA
from exporters.lava.loading import ARITHMETIC, loihi_deployment, read_deployment
from exporters.lava.shipping import PACKAGE, ship_file
from exporters.lava.supervisor import run_worker
from exporters.nir.native import NATIVE
from exporters.streaming import Outputs
from exporters.target import GRAPH_FILE, Engine, ExportOptions, Target, Traces
from hardware_models.loihi.timing import ENDLESS, pipeline_lags, reset_interval

BUNDLE_FILES = Path(__file__).with_name("bundle_files")
SCRIPTS = ("run.py", "tssl_network.py")
CODE = (*SCRIPTS, f"{PACKAGE}/**/*.py", "requirements.txt")
WORKER = "exporters.lava.worker"


def write(graph: nir.NIRGraph, folder: Path, options: ExportOptions) -> None:
    deployment = loihi_deployment(graph)
    pipeline_lags(deployment.network)  # refuses a loop that is too short
    (folder / "README.md").write_text(_readme(deployment), encoding="utf-8")
    shutil.copyfile(LAVA.pins, folder / "requirements.txt")
    for script in SCRIPTS:
        ship_file(BUNDLE_FILES / f"{script}.txt", folder / script, folder)


def run_lava(
    folder: Path, batches: Iterable[np.ndarray], *, all_layers: bool, fast: bool = False
) -> Traces:
    path, deployment = _checked_graph(folder)
    job = {"path": path, "fast": fast, "all_layers": all_layers}
    yield from run_in_lava(LAVA, WORKER, job, deployment.interface, batches)


def stream_lava(folder: Path, chunks: Iterable[np.ndarray], *, fast: bool = False) -> Outputs:
    path, _ = _checked_graph(folder)
    job = {"path": path, "fast": fast, "all_layers": False, "n_steps": ENDLESS}
    with closing(run_worker(LAVA.python(), WORKER, job, chunks)) as results:
        for arrays, _seconds in results:
            yield arrays["outputs"]


def _checked_graph(folder: Path) -> tuple[str, Deployment]:
    """What Lava cannot run is refused here, in plain words, before a worker starts."""
    path = (folder / GRAPH_FILE).absolute()
    deployment = read_deployment(path)
    pipeline_lags(deployment.network)
    return str(path), deployment


def _readme(deployment: Deployment) -> str:
    network, interface = deployment.network, deployment.interface
    sizes = ", ".join(str(size) for size in interface.encoder.shape)
    images = f"images `(samples, {sizes})`, as uint8 from 0 to 255 or floats from 0 to 1"
    if interface.intake.values == "numbers":
        images = f"values `(samples, {sizes})`, in the units of the training data"
    rasters = f"rasters `(samples, {interface.n_steps} steps, {sizes})`"
    neurons = "Lava's stock `LIFReset`"
    programmable = [each for each in network.populations if each.neurons.features()]
    if programmable:
        neurons = (
            f"{len(programmable)} of {len(network.populations)} layers use `ProgrammableLIF` from "
            f"`{PACKAGE}/`, which has a model for the CPU only. Any others use {neurons}"
        )
    interval = reset_interval(deployment.quantized.scheme, interface.n_steps)
    padding = ""
    if interval > interface.n_steps:
        padding = (
            f" The last {interval - interface.n_steps} of those are silence, which `encode` adds "
            "and `predict` leaves out."
        )
    return Template((BUNDLE_FILES / "README.md").read_text(encoding="utf-8")).substitute(
        samples=rasters if interface.encoder.kind == "raster" else images,
        reset_interval=interval,
        padding=padding,
        input_shape=network.input_shape,
        input_kind="signed 16-bit payloads" if interface.encoder.scale else "binary spikes",
        output_shape=network.output.shape,
        output_kind="spikes" if network.output.neurons.spiking else "voltages",
        neurons=neurons,
    )


TARGET = Target(
    arithmetic=ARITHMETIC,
    write=write,
    engines={
        "lava": Engine(run_lava, LAVA.lava_versions, STOCK_BATCH, stream_lava),
        "lava-fast": Engine(
            partial(run_lava, fast=True), LAVA.lava_versions, stream=partial(stream_lava, fast=True)
        ),
        "native": NATIVE,
    },
    files=("README.md", *CODE),
    checksummed=CODE,
    options=frozenset({"power_of_two_reset"}),
    environment=LAVA.status,
    obstacles=chip_obstacles,
)
