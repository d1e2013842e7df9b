"""``tssl export``."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from exporters.targets import TARGET_MODULES, get_target
from hardware_models.arithmetics import FLOAT, get_arithmetic
from hardware_models.errors import TsslError
from tssl_deploy.cli import options
from tssl_deploy.cli.costs import print_obstacles
from tssl_deploy.cli.learn import calibrate, open_model, print_source_overlap
from tssl_deploy.cli.output import command_line, percent, print_json, print_table, say

if TYPE_CHECKING:
    from tssl_deploy.exporting import Export
    from tssl_deploy.model import Model


def export(
    model_path: options.ModelPath,
    target: Annotated[str, Option(help=f"One of {', '.join(TARGET_MODULES)}.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A folder, or a .nir, .onnx or .net file.")
    ] = None,
    config: options.ConfigPath = None,
    data: options.Data = None,
    inputs: options.Input = None,
    weight_bits: options.WeightBits = None,
    in_float: Annotated[bool, Option("--float", help="nir, onnx: do not quantize.")] = False,
    single_step: Annotated[bool, Option("--single-step", help="onnx: explicit state.")] = False,
    consumer: Annotated[
        str | None,
        Option("--for", metavar="FRAMEWORK", help="nir: snntorch, spikingjelly or norse reads it."),
    ] = None,
    prefix: Annotated[str | None, Option(help="c: starts every name. Default: snn.")] = None,
    power_of_two_reset: Annotated[
        bool, Option("--power-of-two-reset", help="lava, netx: pad samples, as Loihi 2 needs.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace an earlier export.")] = False,
    framework: options.Framework = None,
    recording: options.RecordingPath = None,
    neuron: options.Neuron = None,
    dt: options.Dt = None,
    steps: options.Steps = None,
    bin_width: options.BinWidth = None,
    as_json: options.Json = False,
) -> None:
    """Quantize a model and write it for a target."""
    from tssl_deploy import exporting

    target = target.lower()
    quantizes = get_arithmetic(get_target(target).arithmetic).fixed_point and not in_float
    graph = options.GraphFlags(framework, recording, neuron, dt, steps, bin_width)
    model, data = open_model(model_path, graph, config_path=config, data=data, inputs=inputs)
    calibrate(model, model_path, data, inputs)
    if quantizes and model.arithmetic == FLOAT and model.calibration is None:
        model.calibrate_on(model.load_data("train"))
    try:
        done = exporting.export(
            model,
            target,
            output or _default_output(model_path, target),
            weight_bits=weight_bits,
            float_arithmetic=in_float,
            single_step=single_step,
            power_of_two_reset=power_of_two_reset,
            consumer=consumer,
            prefix=prefix,
            force=force,
        )
    except exporting.NeedsRefitError as error:
        advice = _refit_advice(model, target, model_path, config, data)
        raise TsslError(f"{error} {advice}") from error
    if as_json:
        print_json(_export_fields(done, target))
        return
    _print_export(done, target)
    if done.path.is_dir():
        _print_next_commands(done, _sample_flags(data, inputs))


def _sample_flags(data: Path | None, inputs: Path | None) -> tuple[object, ...]:
    if inputs:
        return ("--input", inputs)
    return ("--data", data) if data else ()


def _export_fields(done: Export, target: str) -> dict[str, object]:
    from tssl_deploy.bundle import programmable_layers

    model, chosen, deployment = done.model, get_target(target), done.model.deployment()
    return {
        "target": target,
        "path": str(done.path),
        "layers": [asdict(summary) for summary in model.quantization],
        "changed_predictions": done.changed_predictions,
        "calibration_samples": 0 if model.calibration is None else len(model.calibration),
        "source_overlap": model.source_overlap,
        "programmable_layers": programmable_layers(model),
        "obstacles": chosen.obstacles(deployment),
        **chosen.notes(deployment).fields,
    }


def _print_export(done: Export, target: str) -> None:
    from tssl_deploy.bundle import programmable_layers

    model, chosen, deployment = done.model, get_target(target), done.model.deployment()
    print_source_overlap(model)
    if model.quantization:
        print_quantization(model)
    if model.calibration is not None and done.changed_predictions is not None:
        count = f"{done.changed_predictions} of {len(model.calibration)}"
        say(f"Quantization changed {count} answers on the calibration samples.")
    if obstacles := chosen.obstacles(deployment):  # which name the programmable layers too
        print_obstacles(obstacles)
    else:
        print_programmable(programmable_layers(model))
    for line in chosen.notes(deployment).lines:
        say(line)
    say(f"Wrote {done.path}")


def _print_next_commands(done: Export, sample_flags: tuple[object, ...]) -> None:
    """Suggest the commands that work on this bundle. Only `run` cannot do without data."""
    from tssl_deploy.data.catalog import OWN_DATA

    has_data = bool(sample_flags) or done.model.source.name not in OWN_DATA
    if not has_data and done.model.calibration is None:
        say("The model holds no samples. To verify the bundle, give some with --data or --input.")
        return
    commands = [["verify"]]
    if has_data:
        commands.append(["run", "--samples", "100"])
    if done.model.arithmetic != FLOAT:
        commands.append(["report"])
    say("Next:")
    for command, *flags in commands:
        say("  " + command_line("tssl", command, done.path, *sample_flags, *flags))


def print_quantization(model: Model) -> None:
    print_table(
        ("Layer", "Bits", "Threshold", "Clipped", "Rounding", "Peak drive", "Headroom"),
        (
            (
                x.name,
                x.weight_bits,
                f"{x.threshold:,}",
                percent(x.clipped_share),
                percent(x.rounding_error),
                f"{x.peak_drive:,}",
                f"{x.headroom_bits:.1f} bits",
            )
            for x in model.quantization
        ),
    )


def print_programmable(layers: dict[str, list[str]]) -> None:
    from tssl_deploy.verification.result import programmable_note

    if layers:
        say(programmable_note(layers))


def _default_output(model_path: Path, target: str) -> Path:
    main = get_target(target).main_file
    if main is None or not main.by_default:
        return Path(f"{model_path.stem}_{target}")
    is_taken = model_path.suffix.lower() == f".{target}"
    return Path(f"{model_path.stem}{'_exported' if is_taken else ''}.{target}")


def _refit_advice(
    model: Model, target: str, path: Path, config: Path | None, data: Path | None
) -> str:
    from tssl_deploy.designs import get_design

    arithmetic = get_arithmetic(get_target(target).arithmetic)
    design = get_design(arithmetic.name)
    assert design is not None
    own_config = path if model.config else "CONFIG.yaml"
    words: list[object] = ["tssl", "train", config or own_config]
    words += ["--target", target, "--init", path, "--epochs", design.refit_epochs]
    words += ["-o", f"{path.stem}_{target}.pt", *_sample_flags(data, None)]
    needs = "" if model.config else ", where CONFIG.yaml lists the same layers"
    return f"Refit it for {arithmetic.title}{needs}:\n  {command_line(*words)}"
