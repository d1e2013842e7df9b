"""Simulation speed and memory, as ratios within one run.

    python benchmarks/simulation.py [MODEL ...] [--data DIR] [--rounds 3] [--scale 1]

Times leave out start-up, and include the one step a layer that drains Lava's pipeline at the end.
Engines take turns, and the median round counts. A model whose data set is absent runs on its own
calibration samples, if it has any.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from tssl_deploy import Bundle, Model, TsslError, export, load_model, open_bundle
from tssl_deploy.data import Split

MODELS = Path(__file__).parents[1] / "examples" / "models"
# The CIFAR-10 network is far larger than the others, so it runs only if it is named.
DEFAULT_MODELS = sorted(set(MODELS.glob("*.pt")) - {MODELS / "cifar10_small.pt"})
SETTING_STEPS = 20
MEMORY_SAMPLES = 10_000
TRUENORTH_SAMPLES = 10_000
STREAM_CHUNK_STEPS = 100
STREAM_STEPS = {"native": 1_000_000, "lava-fast": 100_000, "lava": 10_000}


class Setting(NamedTuple):
    engine: str
    all_layers: bool
    samples: int  # of up to SETTING_STEPS each, and fewer if they are longer


STOCK = Setting("lava", all_layers=False, samples=20)
RECORDING = Setting("lava", all_layers=True, samples=20)
FAST = Setting("lava-fast", all_layers=False, samples=100)
NATIVE = Setting("native", all_layers=False, samples=5_000)


def first(split: Split, count: float) -> Split:
    """That many samples, going round a split that has fewer."""
    return split.subset(np.arange(max(round(count), 1)) % len(split))


def samples_of(model: Model, data: Path | None) -> Split | None:
    try:
        return model.load_data("test", data)
    except TsslError:
        if model.calibration is None:
            return None
        print("  on the model's calibration samples")
        return Split.of(model.sample_kind, model.calibration, None)


def seconds_per_sample(bundle: Bundle, split: Split, engine: str, all_layers: bool) -> float:
    with closing(bundle.traces(split, engine, all_layers)) as traces:
        return sum(trace.seconds for _, trace in traces) / len(split)


def compare_engines(bundle: Bundle, split: Split, rounds: int, scale: float) -> None:
    times: dict[Setting, list[float]] = {STOCK: [], RECORDING: [], FAST: [], NATIVE: []}
    share = min(SETTING_STEPS / bundle.model.interface.n_steps, 1)
    for _ in range(rounds):
        for (engine, all_layers, samples), seconds in times.items():
            part = first(split, samples * scale * share)
            seconds.append(seconds_per_sample(bundle, part, engine, all_layers))
    stock, recording, fast, native = map(statistics.median, times.values())
    print(f"  {'lava':<24}{stock * 1e3:9.3f} ms a sample")
    print(f"  {'lava, all layers':<24}{recording * 1e3:9.3f} ms, {recording / stock:.2f}x the time")
    print(f"  {'lava-fast':<24}{fast * 1e3:9.3f} ms, {stock / fast:,.1f}x as fast")
    print(f"  {'native':<24}{native * 1e3:9.3f} ms, {stock / native:,.0f}x as fast")


def resident_megabytes() -> float:
    """Of this process and all of Lava's. Pages that they share count once for each."""
    process = psutil.Process()
    return sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]) / 1e6


def compare_memory(bundle: Bundle, split: Split, engine: str) -> None:
    """The highest reading between batches over a run's first tenth, and over all of it."""
    done, peak, early, early_peak = 0, 0.0, 0, 0.0
    with closing(bundle.traces(split, engine)) as traces:
        for samples, _ in traces:
            done += len(samples)
            if done < len(split) or not peak:  # after the last batch Lava is shutting down
                peak = max(peak, resident_megabytes())
            if early < len(split) / 10:
                early, early_peak = done, peak
    print(
        f"  {f'memory, {engine}':<24}{early_peak:9.0f} MB at {early:,} samples, "
        f"{peak:.0f} MB at {done:,}: {peak / early_peak:.2f}x"
    )


def measure_stream(bundle: Bundle, split: Split, engine: str, n_steps: float) -> None:
    """Series follow each other without a reset. The time includes the watch for overflows."""
    series = first(split, 100).read()
    signal = series.reshape(-1, *series.shape[2:])
    n_chunks, seconds, readings = max(round(n_steps / STREAM_CHUNK_STEPS), 10), 0.0, []
    with bundle.stream(engine) as stream:
        for index in range(n_chunks):
            steps = index * STREAM_CHUNK_STEPS + np.arange(STREAM_CHUNK_STEPS)
            chunk, started = signal[steps % len(signal)], time.perf_counter()
            stream.feed(chunk)
            seconds += time.perf_counter() - started
            if index + 1 in (n_chunks // 10, n_chunks):
                readings.append(resident_megabytes())
    (early, late), done = readings, n_chunks * STREAM_CHUNK_STEPS
    print(
        f"  {f'stream, {engine}':<24}{seconds / done * 1e3:9.3f} ms a step; {early:.0f} MB after a "
        f"tenth, {late:.0f} MB after {done:,} steps: {late / early:.2f}x"
    )


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", type=Path, default=DEFAULT_MODELS)
    parser.add_argument("--data", type=Path, help="folder of the models' data sets")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiplies all sample counts")
    options = parser.parse_args(arguments)
    if not options.models:
        parser.error(f"{MODELS} holds no models. Name some.")

    memory_engines = ["native", "lava-fast"]  # stock Lava streams through the same code
    stream_steps = dict(STREAM_STEPS)
    for path in options.models:
        print(path.stem)
        model = load_model(path)
        if (split := samples_of(model, options.data)) is None:
            print("  skipped: name this model, and give its data with --data")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / "bundle"
            export(model, "truenorth" if model.arithmetic == "truenorth" else "lava", folder)
            bundle = open_bundle(folder)
            if bundle.target == "truenorth":
                part = first(split, TRUENORTH_SAMPLES * options.scale)
                print(f"  {'cores':<24}{bundle.run(part).seconds:9.1f} s for {len(part):,} samples")
                continue
            compare_engines(bundle, split, options.rounds, options.scale)
            if model.takes_rasters:  # on the first such model alone
                for engine, n_steps in stream_steps.items():
                    measure_stream(bundle, split, engine, n_steps * options.scale)
                stream_steps = {}
                continue
            while memory_engines:  # on the first model of pictures alone
                part = first(split, MEMORY_SAMPLES * options.scale)
                compare_memory(bundle, part, memory_engines.pop(0))


if __name__ == "__main__":
    main(sys.argv[1:])
