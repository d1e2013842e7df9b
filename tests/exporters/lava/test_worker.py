"""Real workers that hang, die or lose their parent leave an error and nothing else."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import closing
from itertools import count, repeat

import numpy as np
import psutil
import pytest

from exporters.lava import shipping, supervisor
from exporters.lava.target import run_lava
from hardware_models.errors import TsslError
from tests.support.networks import run_engine, write_bundle
from tests.support.random_graphs import random_case
from tests.support.workers import Footprint

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and sends signals")

CASE = random_case(0, [], n_steps=4, batch=2)
NETWORK, BATCH = CASE.network, CASE.samples
ENDLESS_RUN = """
import itertools, pathlib, sys
import numpy as np
from exporters.lava.target import run_lava
batches = itertools.repeat(np.ones((2, 4, int(sys.argv[2])), np.float32))
for index, _ in enumerate(run_lava(pathlib.Path(sys.argv[1]), batches, all_layers=False)):
    if index == 0:
        print("running", flush=True)
"""
NOTEBOOK_CELL = """
import multiprocessing, pathlib, sys
import numpy as np
from exporters.lava.target import run_lava
multiprocessing.set_start_method("spawn")
batches = map(lambda name: np.load(name), sys.argv[2:])
(trace,) = run_lava(pathlib.Path(sys.argv[1]), batches, all_layers=False)
print(trace.output.tolist())
"""


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return write_bundle(CASE.deployment, tmp_path_factory.mktemp("bundle"))


@pytest.mark.parametrize(
    ("victim", "signal_name", "message"),
    [
        ("actor", "SIGKILL", r"Lava's process \d+ died"),
        ("worker", "SIGKILL", "ended with status -9"),
        ("actor", "SIGSTOP", "hangs: it did nothing for 2 s"),
        ("worker", "SIGSTOP", "hangs: it did nothing for 2 s"),
    ],
)
def test_a_dead_or_stuck_worker_is_reported(bundle, monkeypatch, victim, signal_name, message):
    """https://github.com/lava-nc/lava/issues/236"""
    monkeypatch.setenv("TSSL_LAVA_TIMEOUT", "2")
    with closing(run_lava(bundle, repeat(BATCH), all_layers=False)) as traces:
        next(traces)
        footprint = Footprint(os.getpid())
        getattr(footprint, victim).send_signal(getattr(signal, signal_name))
        with pytest.raises(TsslError, match=message):
            for _ in range(100):
                next(traces)
        footprint.assert_gone()


def heed_interrupts():
    """A background job ignores SIGINT, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("signal_name", ["SIGINT", "SIGKILL"])
def test_nothing_outlives_an_interrupted_or_killed_parent(bundle, signal_name):
    command = [sys.executable, "-c", ENDLESS_RUN, bundle, str(NETWORK.input_shape[0])]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=heed_interrupts,
    ) as parent:
        try:
            assert parent.stdout.readline() == b"running\n"
            footprint = Footprint(parent.pid)
            parent.send_signal(getattr(signal, signal_name))
            parent.wait(30)
        finally:
            parent.kill()
    footprint.assert_gone(within_seconds=30)


def test_samples_stream_and_closing_frees_everything(bundle):
    """https://github.com/lava-nc/lava/issues/260, https://github.com/lava-nc/lava/issues/336"""
    descriptors, taken = psutil.Process().num_fds(), count()
    batches = (BATCH for _ in taken)
    with closing(run_lava(bundle, batches, all_layers=True)) as traces:
        seconds = [next(traces).seconds for _ in range(20)]
        footprint = Footprint(os.getpid())
    assert min(seconds) > 0
    assert next(taken) == 21  # one batch ahead, which fills the pipeline
    footprint.assert_gone()
    assert psutil.Process().num_fds() <= descriptors


def run_with_first_step(statement, bundle, monkeypatch, tmp_path):
    """Run a copy of our worker whose input relay executes a statement at the first step."""
    for package in ("exporters", "hardware_models"):
        shutil.copytree(
            shipping.ROOT / package,
            tmp_path / package,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    routing = tmp_path / "exporters/lava/processes/routing.py"
    line = "self.s_out.send(self.s_in.recv())"
    condition = f"self.time_step == 1 and self.s_in.shape == {NETWORK.input_shape}"
    changed = f"if {condition}: exec({statement!r})\n        {line}"
    routing.write_text(routing.read_text().replace(line, changed))
    monkeypatch.setattr(shipping, "ROOT", tmp_path)
    return run_engine(bundle, "lava", [BATCH], all_layers=False)


def test_an_exception_inside_lava_comes_with_its_traceback(bundle, monkeypatch, tmp_path):
    with pytest.raises(TsslError, match=r"(?s)in run_spk.*ZeroDivisionError"):
        run_with_first_step("1 / 0", bundle, monkeypatch, tmp_path)


def test_a_step_longer_than_the_timeout_is_no_hang(bundle, monkeypatch, tmp_path):
    monkeypatch.setenv("TSSL_LAVA_TIMEOUT", "1.5")
    busy = "import time\nend = time.monotonic() + 4\nwhile time.monotonic() < end: pass"
    assert run_with_first_step(busy, bundle, monkeypatch, tmp_path)["layer1"].any()


def test_a_step_that_spins_for_ever_is_stopped(bundle, monkeypatch, tmp_path):
    monkeypatch.setenv("TSSL_LAVA_TIMEOUT", "4")
    monkeypatch.setattr(supervisor, "BUSY_TIMEOUTS", 1)
    with pytest.raises(TsslError, match="spent 4 s of CPU time on one step"):
        run_with_first_step("while True: pass", bundle, monkeypatch, tmp_path)


@pytest.mark.parametrize("text", ["soon", "0", "nan"])
def test_a_bad_timeout_is_refused(bundle, monkeypatch, text):
    monkeypatch.setenv("TSSL_LAVA_TIMEOUT", text)
    with pytest.raises(TsslError, match=f"TSSL_LAVA_TIMEOUT is '{text}'"):
        run_engine(bundle, "lava", [BATCH])


def test_a_long_temporary_path_with_spaces_and_accents_works(bundle, monkeypatch, tmp_path):
    folder = tmp_path / ("données temporaires " * 3).strip()
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    assert run_engine(bundle, "lava-fast", [BATCH])["layer1"].any()
    assert list(folder.iterdir()) == []


def test_a_caller_that_spawns_and_cannot_be_pickled_works(bundle, tmp_path):
    """https://github.com/lava-nc/lava/issues/247 and https://github.com/lava-nc/lava/issues/193"""
    np.save(tmp_path / "batch.npy", BATCH)
    command = [sys.executable, "-c", NOTEBOOK_CELL, bundle, tmp_path / "batch.npy"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    expected = run_engine(bundle, "native", [BATCH])["layer1"]
    assert expected.any() and printed.strip() == str(expected.tolist())
