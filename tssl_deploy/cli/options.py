"""Arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

_GRAPHS = "NIR files"

ModelPath = Annotated[
    Path, Argument(metavar="MODEL", help="A model.pt, the authors' .pth, a .nir or a .net.")
]
BundlePath = Annotated[Path, Argument(metavar="BUNDLE", help="A folder from tssl export.")]
ConfigPath = Annotated[
    Path | None, Option("--config", metavar="YAML", help="The config of an authors' .pth.")
]
Data = Annotated[
    Path | None,
    Option("--data", metavar="PATH", help="A data folder, or an .npz, .csv or .h5 file."),
]
Input = Annotated[
    Path | None, Option("--input", metavar="FILE", help="An array, table, picture or recording.")
]
Samples = Annotated[
    int | None, Option("--samples", min=1, metavar="N", help="Take the first N test samples.")
]
Engine = Annotated[
    str | None,
    Option(
        "--engine",
        help="lava, lava-fast, native, onnxruntime, c or cortex-m. Default: the target's own.",
    ),
]
Device = Annotated[
    str | None, Option("--device", help="cpu, cuda or cuda:N. Default: CUDA if there is one.")
]
WeightBits = Annotated[
    int | None, Option("--weight-bits", min=2, max=8, help="Of Loihi's weights. Default: 8.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Dt = Annotated[
    float | None,
    Option("--dt", metavar="SECONDS", help="The length of a step.", rich_help_panel=_GRAPHS),
]
Framework = Annotated[
    str | None,
    Option(
        "--from",
        metavar="FRAMEWORK",
        help="Who wrote it: snntorch, norse, sinabs, spikingjelly, rockpool or nir.",
        rich_help_panel=_GRAPHS,
    ),
]
RecordingPath = Annotated[
    Path | None,
    Option(
        "--recording",
        metavar="FILE.npz",
        help="What it did in that framework. Exits 1 unless we compute the same.",
        rich_help_panel=_GRAPHS,
    ),
]
Neuron = Annotated[
    list[str] | None,
    Option(
        "--neuron",
        metavar="KEY=VALUE",
        help="What the file cannot say, such as reset=zero or floor=-1. Repeatable.",
        rich_help_panel=_GRAPHS,
    ),
]
Steps = Annotated[
    int | None,
    Option("--steps", help="Steps for each sample. Default: the data's.", rich_help_panel=_GRAPHS),
]
BinWidth = Annotated[
    float | None,
    Option(
        "--bin-width",
        metavar="SECONDS",
        help="A step of event recordings. Default: --dt.",
        rich_help_panel=_GRAPHS,
    ),
]


class GraphFlags(NamedTuple):
    """The values of the options that describe a NIR file."""

    framework: str | None
    recording: Path | None
    neuron: list[str] | None
    dt_seconds: float | None
    n_steps: int | None
    bin_seconds: float | None
