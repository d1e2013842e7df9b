"""``tssl fit``, ``tssl estimate`` and ``tssl report``."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from hardware_models.errors import TsslError
from tssl_deploy.cli import options
from tssl_deploy.cli.learn import calibrate, open_model
from tssl_deploy.cli.output import print_json, print_table, say, stdout
from tssl_deploy.cli.samples import any_samples

if TYPE_CHECKING:
    from hardware_models.costs.estimate import Estimate
    from tssl_deploy.config import Config
    from tssl_deploy.estimation.tables import Table

logger = logging.getLogger(__name__)

_TERMINAL_STEPS = 24

Chip = Annotated[
    str | None,
    Option(
        "--chip",
        metavar="NAME|FILE",
        help="loihi1, loihi2, truenorth or a chip file. Default: loihi2, or truenorth if trained "
        "for it.",
    ),
]


class Goal(str, Enum):
    cores = "cores"
    latency = "latency"


PlaceFor = Annotated[
    Goal, Option("--place-for", help="Take the fewest cores, or spread out for a shorter step.")
]


class Rows(str, Enum):
    step = "step"
    layer = "layer"
    core = "core"


def fit(
    path: Annotated[Path, Argument(metavar="CONFIG|MODEL|BUNDLE", help="What to place.")],
    chip: Chip = None,
    place_for: PlaceFor = Goal.cores,
    config: options.ConfigPath = None,
    data: options.Data = None,
    inputs: options.Input = None,
    framework: options.Framework = None,
    recording: options.RecordingPath = None,
    neuron: options.Neuron = None,
    dt: options.Dt = None,
    steps: options.Steps = None,
    as_json: options.Json = False,
) -> None:
    """Check that a network fits a chip, even before training, and show which limit binds."""
    from tssl_deploy import estimation
    from tssl_deploy.bundle import open_bundle
    from tssl_deploy.estimation import tables

    path = path.expanduser()
    if path.is_dir():
        if data or inputs:
            logger.warning("Samples do not bear on where a bundle is placed, and are not read.")
        placement = estimation.fit(open_bundle(path), chip, place_for=place_for.value)
    elif path.suffix.lower() in (".yaml", ".yml"):
        settled = _config_to_place(path, data, inputs)
        placement = estimation.fit(settled, chip, place_for=place_for.value)
    else:
        graph = options.GraphFlags(framework, recording, neuron, dt, steps, bin_seconds=None)
        model, _ = open_model(path, graph, config_path=config, data=data, inputs=inputs)
        calibrate(model, path, data, inputs)
        placement = estimation.fit(model, chip, place_for=place_for.value)
    if as_json:
        print_json(placement.to_dict())
        return
    _print_table(tables.placement_table(placement))
    say(f"The network takes {tables.extent(placement)}.", "bold")
    _print_notes([*placement.missing_features, *placement.notes])
    print_obstacles(placement.obstacles)


def estimate(
    bundle_path: options.BundlePath,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = 100,
    chip: Chip = None,
    place_for: PlaceFor = Goal.cores,
    as_json: options.Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    by: Annotated[Rows | None, Option(help="What a row of CSV is. Default: step.")] = None,
) -> None:
    """Estimate cores, energy and latency from the events of a bit-exact run."""
    from tssl_deploy import estimation
    from tssl_deploy.bundle import open_bundle
    from tssl_deploy.estimation import tables

    if as_json and as_csv:
        raise TsslError("--json and --csv both choose the format. Leave one of them out.")
    if by and not as_csv:
        raise TsslError("--by chooses the rows of CSV. Add --csv.")
    bundle = open_bundle(bundle_path)
    split = any_samples(bundle.model, data, inputs, samples)
    result = estimation.estimate(bundle, split, chip, place_for=place_for.value)
    if as_json:
        print_json(result.to_dict())
    elif as_csv:
        print(tables.as_csv(result, (by or Rows.step).value), end="")
        for note in result.notes:
            logger.warning(note)
    else:
        print_estimate(result)


def report(
    bundle_path: options.BundlePath,
    output: Annotated[Path, Option("--output", "-o", help="The page.")] = Path("report.html"),
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = 1000,
    verify_samples: Annotated[
        int, Option(min=1, metavar="N", help="Of those, how many the engine runs for the verdict.")
    ] = 50,
    engine: options.Engine = None,
    chip: Chip = None,
    place_for: PlaceFor = Goal.cores,
    as_json: options.Json = False,
) -> None:
    """Write one HTML page on agreement, accuracy and cost. Exits 1 unless they agree."""
    from tssl_deploy.bundle import open_bundle
    from tssl_deploy.report import write_report

    bundle = open_bundle(bundle_path)
    split = any_samples(bundle.model, data, inputs, samples)
    result = write_report(
        bundle,
        split,
        output,
        chip=chip,
        place_for=place_for.value,
        engine=engine,
        verify_samples=verify_samples,
    )
    if as_json:
        print_json({"path": str(output), **result.to_dict()})
    else:
        say(f"Wrote {output}. {result.conclusion()}")
    raise Exit(0 if result.agrees else 1)


def print_estimate(result: Estimate, *, brief: bool = False) -> None:
    """``brief`` leaves out the tables of cores, layers, steps and operations."""
    from tssl_deploy.estimation import tables

    if not brief:
        _print_table(tables.placement_table(result.placement))
        _print_table(tables.layer_table(result))
        _print_table(tables.shortened(tables.step_table(result), _TERMINAL_STEPS))
        _print_table(tables.neurobench_table(result))
    _print_table(tables.summary_table(result))
    _print_notes(result.notes)


def print_obstacles(obstacles: Mapping[str, str]) -> None:
    from tssl_deploy.estimation.tables import OBSTACLES_TITLE

    if obstacles:
        say(f"{OBSTACLES_TITLE}:", "bold")
    for text in obstacles.values():
        stdout.print(f"- {text}")


def _config_to_place(path: Path, data: Path | None, inputs: Path | None) -> Config:
    """Its training data is read only if the placement depends on it, as after `tssl init`."""
    from tssl_deploy.config import load_config
    from tssl_deploy.config.building import data_path, data_source, leaves_sizes_open
    from tssl_deploy.config.training_data import settled_by_data
    from tssl_deploy.data import describe

    config = load_config(path)
    needs_sizes = leaves_sizes_open(config)
    knows_kind = describe(data_source(config).name).kind is not None
    if knows_kind and not needs_sizes:
        if data or inputs:
            logger.warning("Samples do not bear on where this config is placed, and are not read.")
        return config
    if inputs:
        logger.warning("--input is not read. A config takes its input from --data.")
    if data is None and needs_sizes and config.network.data_path:
        data = data_path(config, None)
    if data:
        return settled_by_data(config, data)
    if not needs_sizes:
        logger.warning("The input is taken to be graded. If it is spikes, give them with --data.")
    return config


def _print_table(table: Table) -> None:
    say(table.title, "bold")
    if table.headers:
        print_table(table.headers, table.rows)
        return
    width = max(len(name) for name, _ in table.rows)
    for name, value in table.rows:
        say(f" {name:<{width}}  {value}")
    say()


def _print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        stdout.print(f"Note: {note}")
