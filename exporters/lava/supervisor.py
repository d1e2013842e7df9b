"""Runs a worker under Lava's interpreter, notices when it hangs or dies, and cleans up after it."""

from __future__ import annotations

import math
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from exporters.lava.interpreters import child_variables
from exporters.lava.messages import Message
from exporters.lava.shipping import ship
from hardware_models.errors import TsslError

TIMEOUT_VARIABLE = "TSSL_LAVA_TIMEOUT"
DEFAULT_TIMEOUT_SECONDS = 30.0
BUSY_TIMEOUTS = 40  # a step may use this many timeouts of CPU time
POLL_SECONDS = 0.25
GRACE_SECONDS = 5.0
LOG_LINES = 25
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run_worker(
    python: Path, module: str, job: dict[str, Any], batches: Iterable[np.ndarray]
) -> Generator[tuple[dict[str, np.ndarray], float], None, None]:
    """Run ``module``, which calls :func:`exporters.lava.serving.serve`, over batches of integers.

    Yields the layers of each, and the seconds that they took.
    """
    timeout_seconds = _timeout_seconds()
    remaining = iter(batches)
    with (
        tempfile.TemporaryDirectory(prefix="tssl", ignore_cleanup_errors=True) as scratch,
        closing(_Worker(python, module, Path(scratch), timeout_seconds)) as worker,
    ):
        worker.send(Message("job", job))
        while (message := worker.receive()).kind != "done":
            if message.kind == "trace":
                yield message.arrays, message.fields["seconds"]
            elif message.kind == "ready":
                batch = next(remaining, None)
                if batch is None:
                    worker.send(Message("end"))
                else:
                    worker.send(Message("batch", arrays={"inputs": batch}))


def _timeout_seconds() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or str(DEFAULT_TIMEOUT_SECONDS)
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise TsslError(f"{TIMEOUT_VARIABLE} is '{text}'. Set it to a number of seconds above 0.")


class _Worker:
    """Threads do the reading and writing, so that a stuck worker cannot block its supervisor."""

    def __init__(self, python: Path, module: str, scratch: Path, timeout_seconds: float) -> None:
        self.timeout_seconds = timeout_seconds
        self.log = scratch / "worker.log"
        # Lava is parallel through its processes, and forks them, which thread pools survive badly.
        variables = child_variables(python) | dict.fromkeys(THREAD_VARIABLES, "1")
        try:
            with self.log.open("wb") as log:
                self.process = subprocess.Popen(
                    [python, "-m", ship(module, scratch), scratch],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    cwd=scratch,
                    env=variables,
                    start_new_session=True,  # Ctrl-C reaches us alone, and we end the worker
                )
        except OSError as error:
            raise TsslError(f"Cannot start Lava's worker in {scratch}: {error}.") from error
        self.inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self.reader = threading.Thread(target=self._read, args=(self.process.stdout,), daemon=True)
        self.writer = threading.Thread(target=self._write, args=(self.process.stdin,), daemon=True)
        self.reader.start()
        self.writer.start()

    def send(self, message: Message) -> None:
        self.outbox.put(message)

    def receive(self) -> Message:
        """The next message, or an error once the worker is dead, idle or spinning.

        The watchdog goes by the worker's CPU time and by its own count of polls, not by the clock,
        so that a slow step, a loaded machine or a suspended laptop does not set it off.
        """
        cpu_seconds: list[float] = []  # at each poll
        idle_polls = math.ceil(self.timeout_seconds / POLL_SECONDS)
        busy_seconds = BUSY_TIMEOUTS * self.timeout_seconds
        while True:
            with suppress(queue.Empty):
                return self.inbox.get(timeout=POLL_SECONDS)
            if self.process.poll() is not None:
                self.close()
                if self.inbox.empty():
                    raise self._failure(f"ended with status {self.process.returncode}")
                continue
            cpu_seconds.append(self._cpu_seconds())
            if len(cpu_seconds) > idle_polls and cpu_seconds[-1] == cpu_seconds[-1 - idle_polls]:
                raise self._hang(f"did nothing for {self.timeout_seconds:g} s")
            if cpu_seconds[-1] - cpu_seconds[0] > busy_seconds:
                raise self._hang(f"spent {busy_seconds:g} s of CPU time on one step")

    def close(self) -> None:
        """Kill the worker's processes, and let Python's resource tracker free their memory."""
        deadline = time.monotonic() + GRACE_SECONDS
        while members := self._members():
            overdue = time.monotonic() - deadline
            for member in members:
                with suppress(psutil.Error):
                    if overdue < 0 and "resource_tracker" in " ".join(member.cmdline()):
                        member.resume()
                    else:
                        member.kill()
            if overdue > GRACE_SECONDS:
                break
            time.sleep(0.02)
        self.process.wait()
        self.outbox.put(None)
        self.writer.join(GRACE_SECONDS)
        self.reader.join(GRACE_SECONDS)

    def _members(self) -> list[psutil.Process]:
        """The worker and all that it started. On POSIX that includes their orphans."""
        if sys.platform == "win32":
            with suppress(psutil.Error):
                worker = psutil.Process(self.process.pid)
                return [*worker.children(recursive=True), worker]
            return []
        members = []
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if os.getpgid(pid) == self.process.pid:
                    member = psutil.Process(pid)
                    if member.status() != psutil.STATUS_ZOMBIE:
                        members.append(member)
        return members

    def _cpu_seconds(self) -> float:
        total = 0.0
        for member in self._members():
            with suppress(psutil.Error):
                total += sum(member.cpu_times()[:2])
        return total

    def _hang(self, symptom: str) -> TsslError:
        return self._failure(
            f"hangs: it {symptom} and was stopped. If it needs longer, raise {TIMEOUT_VARIABLE}"
        )

    def _failure(self, what: str) -> TsslError:
        lines = self.log.read_text(encoding="utf-8", errors="replace").splitlines()
        said = [f"  {line}" for line in lines if line.strip() and "resource_tracker" not in line]
        summary = f"Lava's worker {what}. 'tssl doctor' describes its environment."
        return TsslError("\n".join([summary, *said[-LOG_LINES:]]))

    def _read(self, pipe: IO[bytes]) -> None:
        with pipe:
            while message := Message.read(pipe):
                self.inbox.put(message)

    def _write(self, pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:
            while message := self.outbox.get():
                message.write(pipe)
