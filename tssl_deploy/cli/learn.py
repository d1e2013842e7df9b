"""``tssl train`` and ``tssl eval``."""

from __future__ import annotations

import logging
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from exporters.targets import TARGET_MODULES, get_target
from hardware_models.errors import TsslError
from tssl_deploy.cli import options
from tssl_deploy.cli.output import command_line, percent, print_json, print_table, say
from tssl_deploy.cli.samples import chosen_samples

if TYPE_CHECKING:
    from tssl_deploy.config import Config
    from tssl_deploy.data import Split
    from tssl_deploy.evaluation import Evaluation
    from tssl_deploy.model import Model

logger = logging.getLogger(__name__)

MAX_PRINTED_CLASSES = 30


def train(
    config_path: Annotated[
        Path | None,
        Argument(
            metavar="[CONFIG]",
            help="A YAML file, or a model.pt for the config in it. --init needs none.",
        ),
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="The model to write.")] = Path(
        "model.pt"
    ),
    data: options.Data = None,
    epochs: Annotated[int | None, Option(min=1)] = None,
    seed: Annotated[int | None, Option(min=0)] = None,
    lr: Annotated[float | None, Option(help="The learning rate.")] = None,
    rule: Annotated[
        str | None, Option(help="tsslbp, bounded, unbounded, pure or surrogate.")
    ] = None,
    device: options.Device = None,
    target: Annotated[
        str | None, Option(help="lava or truenorth: train in that chip's arithmetic.")
    ] = None,
    weight_bits: options.WeightBits = None,
    init: Annotated[Path | None, Option(metavar="MODEL", help="Start from its weights.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on after the last whole epoch.")] = False,
    framework: options.Framework = None,
    recording: options.RecordingPath = None,
    neuron: options.Neuron = None,
    dt: options.Dt = None,
    steps: options.Steps = None,
    bin_width: options.BinWidth = None,
    as_json: options.Json = False,
) -> None:
    """Train a network with TSSL-BP, and write a self-contained model."""
    from tssl_deploy import training
    from tssl_deploy.config.building import data_path
    from tssl_deploy.data.catalog import OWN_DATA
    from tssl_deploy.devices import keep_freed_memory

    keep_freed_memory()
    config = _read_config(config_path) if config_path else None
    if config:
        data = data_path(config, data)
    graph = options.GraphFlags(framework, recording, neuron, dt, steps, bin_width)
    start: Model | Path | None = init
    if init and not config:
        start, _ = open_model(init, graph, data=data)
    elif any(option is not None for option in graph):
        raise TsslError(
            "--from, --recording, --neuron, --dt, --steps and --bin-width describe the NIR file of "
            "--init, which is trained without a config. Leave out the config, or these."
        )
    model = training.train(
        config,
        output,
        data=data,
        init=start,
        resume=resume,
        device=device,
        epochs=epochs,
        seed=seed,
        lr=lr,
        rule=rule,
        target=target,
        weight_bits=weight_bits,
    )
    if int(os.environ.get("RANK", 0)) > 0:  # of several processes, only the first reports
        return
    try:
        test = model.load_data("test", data)
    except TsslError as error:
        raise TsslError(f"{output} is written, but cannot be tested. {error}") from error
    result = _score(model, test, show=not as_json)
    if as_json:
        del result["predictions"]
        print_json(result | model.training | {"model": str(output)})
        return
    arithmetic = model.preferred_arithmetic
    chip = next(name for name in TARGET_MODULES if get_target(name).arithmetic == arithmetic)
    say(f"Wrote {output} (epoch {model.training['best_epoch']}). Next:")
    own_data = ("--data", data) if data and model.source.name in OWN_DATA else ()
    say("  " + command_line("tssl-export", output, "--target", chip, *own_data))


def evaluate(
    model_path: options.ModelPath,
    config: options.ConfigPath = None,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = None,
    device: options.Device = None,
    framework: options.Framework = None,
    recording: options.RecordingPath = None,
    neuron: options.Neuron = None,
    dt: options.Dt = None,
    steps: options.Steps = None,
    bin_width: options.BinWidth = None,
    as_json: options.Json = False,
) -> None:
    """Measure a model's accuracy and firing sparsity in PyTorch, before quantization."""
    from tssl_deploy.devices import choose_device
    from tssl_deploy.sources.recording import read_recording

    graph = options.GraphFlags(framework, recording, neuron, dt, steps, bin_width)
    model, data = open_model(model_path, graph, config_path=config, data=data, inputs=inputs)
    model.network.to(choose_device(device))
    if recording and not (data or inputs):
        recorded = read_recording(recording).split(model.interface.encoder.shape)
        split = recorded.subset(slice(samples))
    else:
        split = chosen_samples(model, data, inputs, samples)
    result = _score(model, split, show=not as_json)
    if as_json:
        print_json(result | {"source_overlap": model.source_overlap})
    else:
        print_source_overlap(model)


def open_model(
    path: Path,
    graph: options.GraphFlags,
    *,
    config_path: Path | None = None,
    data: Path | None = None,
    inputs: Path | None = None,
) -> tuple[Model, Path | None]:
    """The model, and where its data is by ``--data`` or by the config."""
    from exporters.nir.frameworks.choices import split_settings
    from tssl_deploy.config import load_config
    from tssl_deploy.config.building import data_path
    from tssl_deploy.sources import load_model

    config = load_config(config_path) if config_path else None
    model = load_model(
        path,
        config,
        dt_seconds=graph.dt_seconds,
        n_steps=graph.n_steps,
        bin_seconds=graph.bin_seconds,
        data=data,
        inputs=inputs,
        framework=graph.framework,
        recording=graph.recording,
        neuron=split_settings(graph.neuron or []),
    )
    if config and not inputs:
        data = data_path(config, data)
    return model, data


def calibrate(model: Model, path: Path, data: Path | None, inputs: Path | None) -> None:
    """Samples that the user names replace the model's own. An imported graph has them already."""
    from tssl_deploy.sources import is_graph_file

    if data and inputs:
        logger.warning("--data and --input both give samples. Only %s is used.", inputs)
    if not (data or inputs):
        return
    if is_graph_file(path.expanduser()) and model.calibration is not None:
        return
    model.calibrate_on(model.load_input(inputs) if inputs else model.load_data("train", data))


def evaluation_fields(evaluation: Evaluation) -> dict[str, Any]:
    return {
        "task": evaluation.task,
        "by_step": evaluation.by_step,
        **asdict(evaluation.metrics),
        "samples": len(evaluation.predictions),
        "seconds": evaluation.seconds,
        "predictions": evaluation.to_list(),
        "classes": list(evaluation.classes) or None,
    }


def print_evaluation(evaluation: Evaluation, engine: str) -> None:
    from tssl_deploy.metrics import ALL_STEPS_NOTE

    count, classes = len(evaluation.predictions), evaluation.classes
    how = f"on {count:,} sample{'s' if count > 1 else ''} ({engine}, {evaluation.seconds:.2f} s)"
    if not evaluation.metrics:
        _print_predictions(evaluation, how)
        return
    has_several_values = evaluation.task == "regression" and evaluation.predictions.shape[-1] > 1
    if has_several_values or 0 < len(classes) <= MAX_PRINTED_CLASSES:
        print_table(*evaluation.table())
    say(f"{evaluation.metrics} {how}", "bold")
    if evaluation.all_steps_accuracy is not None:
        say(ALL_STEPS_NOTE)


def _print_predictions(evaluation: Evaluation, how: str) -> None:
    from exporters.answers import runs_text

    if not evaluation.by_step:
        separator = ", " if evaluation.classes else " "
        say(f"Predictions {how}: {separator.join(evaluation.names)}")
        return
    say(f"Predictions {how}, a line for each:")
    if evaluation.task == "regression":
        say("\n".join(evaluation.names))
    else:
        say("\n".join(runs_text(steps, evaluation.classes) for steps in evaluation.to_list()))


def print_source_overlap(model: Model) -> None:
    if (overlap := model.source_overlap) is not None:
        say(f"The float network's output overlaps its framework's recording by {overlap:.4f}.")


def _read_config(path: Path) -> Config:
    from tssl_deploy.config import Config, load_config
    from tssl_deploy.sources import load_model

    if path.suffix.lower() not in (".pt", ".pth"):
        return load_config(path)
    stored = load_model(path).config
    if stored is None:
        raise TsslError(f"{path} was not trained from a config. Pass a YAML file.")
    return Config.from_dict(stored, str(path))


def _score(model: Model, split: Split, show: bool) -> dict[str, Any]:
    from tssl_deploy import evaluation

    result = evaluation.evaluate(model, split)
    activity = evaluation.firing_activity(model, split)
    evaluation.warn_about(activity, is_imported=model.provenance is not None)
    if show:
        rows = ((x.name, percent(x.firing_rate), percent(x.silent_share)) for x in activity)
        print_table(("Layer", "Firing rate", "Silent neurons"), rows)
        print_evaluation(result, "PyTorch")
    return evaluation_fields(result) | {"layers": [asdict(layer) for layer in activity]}
