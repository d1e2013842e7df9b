"""``tssl demo``: the whole road, on data that ships in the package."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from tssl_deploy.cli import options
from tssl_deploy.cli.costs import print_estimate
from tssl_deploy.cli.deploy import print_verification
from tssl_deploy.cli.export import print_quantization
from tssl_deploy.cli.learn import print_evaluation
from tssl_deploy.cli.output import print_json, say
from tssl_deploy.progress import stderr

CONFIG = Path(__file__).with_name("demo.yaml")
VERIFIED_SAMPLES = 100


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to work in.")] = Path(
        "tssl-demo"
    ),
    as_json: options.Json = False,
) -> None:
    """Train on a Fashion-MNIST sample, export, verify in Lava, estimate and write a report."""
    from tssl_deploy import estimate, export, open_bundle, train, verify, write_report

    folder = output.expanduser()
    stderr.print("1/4 Training with TSSL-BP. A first run compiles its kernels.", style="bold")
    model = train(CONFIG, folder / "model.pt")

    stderr.print("2/4 Quantizing, and exporting through NIR to Lava.", style="bold")
    bundle = open_bundle(export(model, "lava", folder / "model_lava", force=True).path)
    test = bundle.model.load_data()
    evaluation = bundle.run(test, "native")

    stderr.print("3/4 Comparing PyTorch with Lava on every spike.", style="bold")
    verification = verify(bundle, test.subset(slice(VERIFIED_SAMPLES)))

    stderr.print("4/4 Estimating energy and latency, and writing the report.", style="bold")
    costs = estimate(bundle, test.subset(slice(VERIFIED_SAMPLES)))
    report = folder / "report.html"
    write_report(bundle, test, report, verification=verification, estimate=costs)

    if as_json:
        summary = {"accuracy": evaluation.accuracy, "samples": len(test), "report": str(report)}
        print_json(summary | {"verify": verification.to_dict(), "estimate": costs.to_dict()})
    else:
        print_quantization(bundle.model)
        print_evaluation(evaluation, "Loihi's arithmetic, native engine")
        print_verification(verification)
        say()
        print_estimate(costs, brief=True)
        say(f"Report: {report}")
    raise Exit(0 if verification.agrees else 1)
