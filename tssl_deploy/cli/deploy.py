"""``tssl export``, ``tssl run`` and ``tssl verify``."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from exporters.targets import TARGET_MODULES, get_target
from hardware_models.errors import TsslError
from tssl_deploy.cli import options
from tssl_deploy.cli.learn import evaluation_fields, open_model, print_evaluation
from tssl_deploy.cli.output import command_line, percent, print_json, print_table, say
from tssl_deploy.cli.samples import any_samples, chosen_samples

if TYPE_CHECKING:
    from tssl_deploy.model import Model
    from tssl_deploy.verification import Verification

_ONE_FILE_TARGETS = ("nir", "onnx")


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
    force: Annotated[bool, Option("--force", help="Replace an earlier export.")] = False,
    dt: options.Dt = None,
    steps: options.Steps = None,
    bin_width: options.BinWidth = None,
    as_json: options.Json = False,
) -> None:
    """Quantize a model and write it for a target."""
    from tssl_deploy import exporting

    target = target.lower()
    quantizes = get_target(target).arithmetic == "loihi" and not in_float
    model, data = open_model(model_path, config, data, inputs, dt, steps, bin_width)
    if quantizes and model.arithmetic == "float":
        _calibrate(model, data, inputs)
    try:
        done = exporting.export(
            model,
            target,
            output or _default_output(model_path, target),
            weight_bits=weight_bits,
            float_arithmetic=in_float,
            single_step=single_step,
            force=force,
        )
    except exporting.NeedsRefitError as error:
        raise TsslError(f"{error} {_refit_advice(model, model_path, config, data)}") from error
    account = done.model.quantization if quantizes else ()
    if as_json:
        print_json({"target": target, "path": str(done.path), "layers": list(map(asdict, account))})
        return
    if account:
        print_quantization(done.model)
    say(f"Wrote {done.path}")
    if done.path.is_dir() and not in_float:
        given = ("--input", inputs) if inputs else ("--data", data) if data else ()
        say("Next:")
        for command, *flags in (("verify",), ("run", "--samples", "100"), ("report",)):
            say("  " + command_line("tssl", command, done.path, *given, *flags))


def run(
    bundle_path: options.BundlePath,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = None,
    engine: options.Engine = None,
    as_json: options.Json = False,
) -> None:
    """Classify samples on the target's simulator."""
    from tssl_deploy.bundle import open_bundle

    bundle = open_bundle(bundle_path)
    engine = bundle.engine_name(engine)
    result = bundle.run(chosen_samples(bundle.model, data, inputs, samples), engine)
    if as_json:
        print_json({"engine": engine, "target": bundle.target, **evaluation_fields(result)})
    else:
        print_evaluation(result, engine)


def verify(
    bundle_path: options.BundlePath,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = 50,
    engine: options.Engine = None,
    device: options.Device = None,
    as_json: options.Json = False,
) -> None:
    """Compare PyTorch with the target on every spike of every layer. Exits 1 if one differs."""
    from tssl_deploy import verification
    from tssl_deploy.bundle import open_bundle
    from tssl_deploy.devices import choose_device

    bundle = open_bundle(bundle_path)
    bundle.model.network.to(choose_device(device))
    result = verification.verify(bundle, any_samples(bundle.model, data, inputs, samples), engine)
    if as_json:
        print_json({"target": bundle.target, **result.to_dict()})
    else:
        print_verification(result)
    raise Exit(0 if result.agrees else 1)


def print_quantization(model: Model) -> None:
    print_table(
        ("Layer", "Bits", "Threshold", "Clipped", "Rounding", "Peak drive", "Headroom"),
        (
            (
                *(x.name, x.weight_bits, f"{x.threshold:,}", percent(x.clipped_share)),
                *(percent(x.rounding_error), f"{x.peak_drive:,}", f"{x.headroom_bits:.1f} bits"),
            )
            for x in model.quantization
        ),
    )


def print_verification(result: Verification) -> None:
    print_table(
        ("Layer", "Spikes", "Mismatched", "Overlap with float"),
        (
            (x.name, f"{x.spikes:,}", f"{x.mismatched_spikes:,}", f"{x.float_overlap:.3f}")
            for x in result.layers
        ),
    )
    say(f"Quantization changed {result.changed_predictions} of {result.samples} predictions.")
    if result.accuracy is not None:
        say(
            f"Accuracy {percent(result.accuracy)} in {result.engine}, "
            f"{percent(result.float_accuracy)} as trained."
        )
    for change in result.changed_parameters:
        say(f"network.nir is not the bundle's model: {change}")
    if result.first_difference:
        say(f"First difference: {result.first_difference}.")
    say(
        f"{'AGREE' if result.agrees else 'DIFFER'}: {result.mismatched_spikes:,} mismatched of "
        f"{result.spikes:,} spikes, PyTorch against {result.engine}, on {result.samples} samples.",
        "bold green" if result.agrees else "bold red",
    )


def _calibrate(model: Model, data: Path | None, inputs: Path | None) -> None:
    """Samples that the user names replace the model's own. A foreign graph has them already."""
    if model.calibration is None or ((data or inputs) and model.network.kind != "imported"):
        model.calibrate_on(model.load_input(inputs) if inputs else model.load_data("train", data))


def _default_output(model_path: Path, target: str) -> Path:
    if target not in _ONE_FILE_TARGETS:
        return Path(f"{model_path.stem}_{target}")
    is_taken = model_path.suffix.lower() == f".{target}"
    return Path(f"{model_path.stem}{'_exported' if is_taken else ''}.{target}")


def _refit_advice(model: Model, path: Path, config: Path | None, data: Path | None) -> str:
    from tssl_deploy.truenorth.design import REFIT_EPOCHS

    words: list[object] = ["tssl", "train", config or (path if model.config else "CONFIG.yaml")]
    words += ["--target", "truenorth", "--init", path, "--epochs", REFIT_EPOCHS]
    words += ["-o", f"{path.stem}_truenorth.pt", *(("--data", data) if data else ())]
    needs = "" if model.config else ", where CONFIG.yaml lists the same layers"
    return f"Refit it for TrueNorth{needs}:\n  {command_line(*words)}"
