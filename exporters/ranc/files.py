"""The TrueNorth files of a bundle.

RANC's input file is the only copy of the cores, so what is verified is what RANC would run.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from exporters.ranc.json_format import cores_from_ranc, integers, ranc_config, ranc_input
from hardware_models.differences import array_difference
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS, MAX_STEPS, check_limit, check_version
from hardware_models.truenorth.compiled import CompiledNetwork, PlacedLayer
from hardware_models.truenorth.profile import Profile

FORMAT_VERSION = 1
LAYOUT_FILE = "layout.json"
CORES_FILE = "ranc_input.json"
CONFIG_FILE = "ranc_config.json"
REMEDY = "Export the model again."


def write_cores(compiled: CompiledNetwork, sample: np.ndarray, folder: Path) -> None:
    contents = {
        LAYOUT_FILE: _layout(compiled),
        CORES_FILE: ranc_input(compiled.cores, sample),
        CONFIG_FILE: ranc_config(compiled.cores),
    }
    for name, content in contents.items():
        (folder / name).write_text(json.dumps(content, separators=(",", ":")), encoding="ascii")


def core_differences(expected: CompiledNetwork, folder: Path) -> list[str]:
    """One sentence for each array in which the files' cores are not the expected ones.

    The packets are only a sample to try, so a user may replace them.
    """
    ours, theirs = dict(_arrays(expected)), dict(_arrays(read_cores(folder)))
    if ours.keys() != theirs.keys():
        return [f"{LAYOUT_FILE}: it names other layers."]
    differences = (array_difference(name, values, theirs[name]) for name, values in ours.items())
    return [f"{difference}." for difference in differences if difference]


def _arrays(compiled: CompiledNetwork) -> Iterator[tuple[str, Any]]:
    cores = compiled.cores
    for name in ("positions", "axon_types", "crossbar", "weights", "n_outputs", "bus_position"):
        yield f"{CORES_FILE}: {name}", getattr(cores, name)
    for name, values in cores.neurons._asdict().items():
        yield f"{CORES_FILE}: the neurons' {name}", values
    layout = _layout(compiled)
    for layer in layout.pop("layers"):
        for key in ("shape", "cores", "neurons"):
            yield f"{LAYOUT_FILE}: layer '{layer['name']}', {key}", layer[key]
    for name, values in (layout.pop("profile") | layout).items():
        yield f"{LAYOUT_FILE}: {name}", values


def _layout(compiled: CompiledNetwork) -> dict[str, Any]:
    cores = compiled.cores
    return {
        "format_version": FORMAT_VERSION,
        "profile": asdict(cores.profile),
        "n_steps": compiled.n_steps,
        "n_inputs": cores.n_inputs,
        "inputs": cores.inputs.tolist(),
        "layers": [
            {
                "name": layer.name,
                "shape": layer.shape,
                "cores": layer.cores.tolist(),
                "neurons": layer.neurons.tolist(),
            }
            for layer in compiled.layers
        ],
    }


def read_cores(folder: Path) -> CompiledNetwork:
    with _reading(folder / LAYOUT_FILE) as layout:
        version = layout["format_version"]
    check_version(folder / LAYOUT_FILE, version, FORMAT_VERSION)
    with _reading(folder / LAYOUT_FILE) as layout:
        profile = Profile(**layout["profile"])
        inputs = integers(layout["inputs"]).reshape(-1, 3)
        n_steps, n_inputs = int(layout["n_steps"]), int(layout["n_inputs"])
        check_limit("The count of steps", n_steps, MAX_STEPS, REMEDY)
        check_limit("The count of inputs", n_inputs, MAX_LAYER_NEURONS, REMEDY)
        layers = tuple(map(_placed_layer, layout["layers"]))
    with _reading(folder / CORES_FILE) as content:
        cores = cores_from_ranc(content, inputs, n_inputs, profile)
        check_limit("The count of outputs", cores.n_outputs, MAX_LAYER_NEURONS, REMEDY)
        compiled = CompiledNetwork(cores, layers, n_steps)
    with _reading(folder / CONFIG_FILE) as config:
        for key, value in ranc_config(cores).items():
            if config[key] != value and not key.endswith("verbosity"):
                raise TsslError(f"{key} is {config[key]}, and the cores need {value}. {REMEDY}")
    return compiled


def _placed_layer(fields: dict[str, Any]) -> PlacedLayer:
    shape = tuple(integers(fields["shape"]).tolist())
    return PlacedLayer(
        str(fields["name"]), shape, integers(fields["cores"]), integers(fields["neurons"])
    )


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Yields the file's content, and names the file in whatever is found wrong with it."""
    try:
        yield json.loads(path.read_bytes())
    except OSError as error:
        raise TsslError(f"Cannot read {path}: {error.strerror}. {REMEDY}") from error
    except TsslError as error:
        raise TsslError(f"{path}: {error}") from error
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
        reason = f"{type(error).__name__}: {error}"
        raise TsslError(f"{path} is cut short or damaged ({reason}). {REMEDY}") from error
