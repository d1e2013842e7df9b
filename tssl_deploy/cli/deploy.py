"""``tssl run`` and ``tssl verify``."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

from typer import Exit

from tssl_deploy.cli import options
from tssl_deploy.cli.export import print_programmable
from tssl_deploy.cli.learn import evaluation_fields, print_evaluation
from tssl_deploy.cli.output import print_json, print_table, say
from tssl_deploy.cli.samples import any_samples, chosen_samples

if TYPE_CHECKING:
    from tssl_deploy.verification import Verification


def run(
    bundle_path: options.BundlePath,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = None,
    engine: options.Engine = None,
    as_json: options.Json = False,
) -> None:
    """Answer samples on the target's simulator."""
    from tssl_deploy.bundle import open_bundle, programmable_layers

    bundle = open_bundle(bundle_path)
    engine = bundle.engine_name(engine)
    result = bundle.run(chosen_samples(bundle.model, data, inputs, samples), engine)
    programmable = programmable_layers(bundle.model)
    if as_json:
        print_json(
            {
                "engine": engine,
                "target": bundle.target,
                **evaluation_fields(result),
                "overflows": list(map(asdict, result.overflows)),
                "instructions": asdict(result.instructions) if result.instructions else None,
                "programmable_layers": programmable,
            }
        )
    else:
        print_programmable(programmable)
        print_evaluation(result, engine)
        if result.instructions:
            say(str(result.instructions))


def verify(
    bundle_path: options.BundlePath,
    data: options.Data = None,
    inputs: options.Input = None,
    samples: options.Samples = 50,
    engine: options.Engine = None,
    device: options.Device = None,
    as_json: options.Json = False,
) -> None:
    """Compare PyTorch with the target on every spike and answer. Exits 1 unless they agree."""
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


def print_verification(result: Verification) -> None:
    from tssl_deploy.metrics import ALL_STEPS_NOTE
    from tssl_deploy.verification.result import agreement_table

    print_table(*agreement_table(result))
    for link in result.links:
        say(f"{link.title + ':':<17}{link.finding}")
    if result.metrics:
        before = f"{result.float_metrics.figures} {result.before_export}"
        say(f"{result.metrics} in {result.engine}, {before}.")
    if result.all_steps_accuracy is not None:
        say(ALL_STEPS_NOTE)
    if result.instructions:
        say(str(result.instructions))
    for remark in result.remarks():
        say(remark)
    say(result.conclusion(), "bold green" if result.agrees else "bold red")
