"""The C library: memory and instructions on an emulated Cortex-M4, and time on this computer.

    python benchmarks/microcontroller.py [MODEL ...] [--data DIR] [--dt SECONDS] [--rounds 9]

Instructions are set beside those of a plain dense int8 loop over the same weights. Times are CPU
time for one sample at a call, beside ONNX Runtime on one thread. The two take turns, and the median
round counts.
"""

from __future__ import annotations

import argparse
import ctypes
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
from simulation import DEFAULT_MODELS

from exporters.c.machines import CORTEX_M, HOST, run_tool
from exporters.c.target import notes
from hardware_models.network import INPUT, Network
from tssl_deploy import Bundle, export, load_model, open_bundle
from tssl_deploy.data import Split

EMULATED_SAMPLES, TIMED_SAMPLES = 20, 100
SOURCES = ("snn.c", "snn_tables.c")

# No branch depends on a value, so zeros take as many instructions as real weights and inputs.
DENSE_LOOP = """
#include "platform.h"

int8_t weights[WEIGHTS], inputs[INPUTS];
int32_t sums[OUTPUTS];

__attribute__((noipa)) static void dense(size_t outputs, size_t fan_in)
{
    for (size_t row = 0; row < outputs; row++) {
        int32_t sum = 0;
        for (size_t i = 0; i < fan_in; i++) {
            sum += weights[row * fan_in + i] * inputs[i];
        }
        sums[row] = sum;
    }
}

void run_job(void)
{
    uint32_t shape[2], count;
    for (int i = 0; i < PROJECTIONS; i++) {
        platform_read(shape, sizeof shape);
        platform_start_counting();
        dense(shape[0], shape[1]);
        count = platform_count();
        platform_write(&count, sizeof count);
    }
}
"""


def dense_instructions(network: Network, folder: Path) -> list[int]:
    """For one pass of each projection. A convolution is one matrix at each of its output sites."""
    synapses = [projection.synapses for projection in network.projections]
    shapes = np.array([(len(x.weight), x.weight[0].size) for x in synapses], np.uint32)
    sizes = {
        "WEIGHTS": shapes.prod(axis=1).max(),
        "OUTPUTS": shapes[:, 0].max(),
        "INPUTS": shapes[:, 1].max(),
        "PROJECTIONS": len(shapes),
    }
    macros = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    (folder / "dense.c").write_text(macros + DENSE_LOOP)
    shapes.tofile(folder / "job.bin")
    run_tool(CORTEX_M.build(folder, ["dense.c"]), folder)
    counts = np.fromfile(folder / "result.bin", np.uint32).tolist()
    return [n * math.prod(x.output_shape[1:]) for n, x in zip(counts, synapses, strict=True)]


def synaptic_events(network: Network, sent: dict[str | None, np.ndarray]) -> int:
    """One for each synapse of each source that is not 0, after pooling."""
    events = 0
    for projection in network.projections:
        synapses, activity = projection.synapses, sent[projection.source]
        activity = activity[: len(activity) - projection.delay_steps]
        activity = activity.reshape(-1, *synapses.input_shape)
        if synapses.is_spatial:
            (channels, rows, columns), (down, across) = synapses.pooled_shape, synapses.pool
            windows = activity[..., : rows * down, : columns * across]
            activity = windows.reshape(-1, channels, rows, down, columns, across).sum(axis=(3, 5))
        ones = np.ones(synapses.weight.shape, np.int64)
        unpooled = replace(synapses, weight=ones, input_shape=synapses.pooled_shape, pool=(1, 1))
        events += int(unpooled.apply((activity != 0).sum(axis=0)).sum())
    return events


def compare_instructions(bundle: Bundle, split: Split, scratch: Path) -> None:
    deployment = bundle.model.deployment()
    network, events, instructions = deployment.network, 0, 0
    for samples, trace in bundle.traces(split, "cortex-m", all_layers=True):
        events += synaptic_events(network, {INPUT: deployment.encode(samples), **trace.layers})
        instructions += int(trace.instructions.sum())
    steps, is_still = len(trace.output), deployment.interface.encoder.kind == "image"
    passes = dense_instructions(network, scratch)
    repeats = [1 if is_still and x.source is INPUT else steps for x in network.projections]
    ours, memory = instructions / len(split), notes(deployment).fields
    weights = sum(projection.synapses.weight.size for projection in network.projections)
    show("weights", weights)
    show("flash, bytes at most", memory["flash_bytes"], f"{memory['flash_bytes'] / weights:.3f}x")
    show("RAM, bytes at most", memory["ram_bytes"])
    show("synaptic events", events / len(split))
    show("instructions", ours, f"{instructions / events:.2f} for each event")
    for title, count in (("every step", np.dot(passes, repeats)), ("one pass", sum(passes))):
        show(f"dense int8 loop, {title}", count, f"{count / ours:.2f}x ours")


def host_classifier(bundle: Bundle, samples: np.ndarray) -> Callable[[], list[int]]:
    words = [*HOST.compiler(), *HOST.flags, "-shared", "-fPIC", *SOURCES, "-o", "snn.so"]
    run_tool(words, bundle.folder)
    library = ctypes.CDLL(str(bundle.folder / "snn.so"))
    classify = library.snn_classify if samples.dtype == np.uint8 else library.snn_classify_f32
    state = ctypes.create_string_buffer(notes(bundle.model.deployment()).fields["state_bytes"])
    raw, steps = [x.tobytes() for x in samples], bundle.model.interface.steps_of(samples)
    return lambda: [classify(state, sample, steps) for sample in raw]


def onnx_classifier(bundle: Bundle, samples: np.ndarray, scratch: Path) -> Callable[[], list[int]]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # idle threads spin, which would count as its CPU time
    path = export(bundle.model, "onnx", scratch / "network.onnx").path
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    is_bytes = samples.dtype == np.uint8 and bundle.model.interface.encoder.kind != "raster"
    feeds = [{"samples": x[None] / np.float32(255 if is_bytes else 1)} for x in samples]
    return lambda: [int(session.run(["prediction"], feed)[0][0]) for feed in feeds]


def compare_times(bundle: Bundle, samples: np.ndarray, rounds: int, scratch: Path) -> None:
    contenders = host_classifier(bundle, samples), onnx_classifier(bundle, samples, scratch)
    if contenders[0]() != contenders[1]():
        raise SystemExit("C and ONNX Runtime give different classes.")
    times: tuple[list[float], ...] = [], []
    for _ in range(rounds):
        for contender, seconds in zip(contenders, times, strict=True):
            start = time.process_time()
            contender()
            seconds.append((time.process_time() - start) / len(samples))
    ours, theirs = map(statistics.median, times)
    ratios = np.divide(times[1], times[0])
    show("C on this computer, us", ours * 1e6)
    spread = f"{theirs / ours:.1f}x ours, rounds from {ratios.min():.1f}x to {ratios.max():.1f}x"
    show("ONNX Runtime, us", theirs * 1e6, spread)


def show(title: str, value: float, remark: str = "") -> None:
    print(f"  {title:<30}{value:12,.0f}  {remark}".rstrip(), flush=True)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", type=Path, default=DEFAULT_MODELS)
    parser.add_argument("--data", type=Path, help="the models' data")
    parser.add_argument("--dt", type=float, help="the length of a step, for a NIR file")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args(arguments)
    versions = HOST.versions() | CORTEX_M.versions()
    print(*versions.values(), f"ONNX Runtime {onnxruntime.__version__}", sep="\n")
    for path in options.models:
        of_a_graph = {"dt_seconds": options.dt, "data": options.data}
        model = load_model(path, **(of_a_graph if path.suffix == ".nir" else {}))
        if model.arithmetic == "truenorth":
            continue
        if model.source.name == "npz" and options.data is None:
            print(f"{path.stem} is skipped: name it, and give its data with --data")
            continue
        print(f"{path.stem}, for each sample")
        split = model.load_data("test", options.data)
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder)
            bundle = open_bundle(export(model, "c", scratch / "bundle").path)
            compare_instructions(bundle, split.subset(slice(EMULATED_SAMPLES)), scratch)
            samples = split.subset(slice(TIMED_SAMPLES)).read()
            compare_times(bundle, samples, options.rounds, scratch)


if __name__ == "__main__":
    main(sys.argv[1:])
