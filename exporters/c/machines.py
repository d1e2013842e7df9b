"""The machines that run C: this computer, and a Cortex-M4 in QEMU."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hardware_models.errors import TsslError

HARNESS = Path(__file__).with_name("harness")
PROGRAM = "program"
_INCLUDES = ("-I.", f"-I{HARNESS}")
_SHOWN_LINES = 10  # of a tool's complaint


@dataclass(frozen=True)
class Tool:
    """A program, with the packages of Debian and of Homebrew that hold it."""

    name: str
    debian: str
    homebrew: str


CC = Tool("cc", "gcc libc6-dev", "gcc")
ARM_GCC = Tool("arm-none-eabi-gcc", "gcc-arm-none-eabi", "arm-none-eabi-gcc")
QEMU = Tool("qemu-system-arm", "qemu-system-arm", "qemu")


class Host:
    """Compiles with ``CC`` and ``CFLAGS`` where they are set, as make does."""

    name = "c"
    flags = ("-std=c99", "-O3")

    def compiler(self) -> list[str]:
        if chosen := _words("CC"):
            if path := shutil.which(chosen[0]):
                return [str(Path(path).absolute()), *chosen[1:]]
            raise TsslError(f"CC names {chosen[0]}, which is no program. Correct it or unset it.")
        for name in (CC.name, "gcc", "clang"):
            if path := shutil.which(name):
                return [path]
        return _paths(self.name, CC)  # which says how to install one

    def versions(self) -> dict[str, str]:
        return {"C compiler": _version(self.compiler())}

    def build(self, folder: Path, sources: Sequence[str | Path]) -> list[str]:
        """Compiles sources that define ``run_job``. Returns the command that runs them there."""
        words = [*self.compiler(), *self.flags, *_words("CFLAGS"), *_INCLUDES]
        run_tool([*words, *sources, HARNESS / "host.c", "-o", PROGRAM], folder)
        return [str(folder / PROGRAM)]


class CortexM:
    """Links no C library, which also shows that the network needs none."""

    name = "cortex-m"
    flags = ("-std=c99", "-O2", "-mcpu=cortex-m4", "-mthumb", "-ffreestanding")
    flash_bytes, ram_bytes = 16 * 2**20, 4 * 2**20 - 2**15  # of mps2.ld, less the harness's own

    def versions(self) -> dict[str, str]:
        paths = _paths(self.name, ARM_GCC, QEMU)
        return {Path(path).name: _version([path]) for path in paths}

    def build(self, folder: Path, sources: Sequence[str | Path]) -> list[str]:
        """Compiles sources that define ``run_job``. Returns the command that runs them there."""
        compiler, qemu = _paths(self.name, ARM_GCC, QEMU)
        words = [compiler, *self.flags, *_INCLUDES, "-nostdlib", f"-T{HARNESS / 'mps2.ld'}"]
        run_tool([*words, *sources, HARNESS / "mps2.c", "-lgcc", "-o", PROGRAM], folder)
        board = ["-machine", "mps2-an386", "-nodefaults", "-display", "none", "-nic", "none"]
        file_access = ["-semihosting-config", "enable=on,target=native"]
        instruction_clock = ["-icount", "shift=7,sleep=off"]  # mps2.c counts by it
        return [qemu, *board, *file_access, *instruction_clock, "-kernel", PROGRAM]


Machine = Host | CortexM
HOST, CORTEX_M = Host(), CortexM()


@dataclass(frozen=True)
class ToolStatus:
    """What ``tssl doctor`` says of the machines.

    Attributes:
        problem: Why an engine would fail. None if both would work.
    """

    versions: dict[str, str]
    problem: str | None
    name: str = "c"

    def to_dict(self) -> dict[str, object]:
        return {"versions": self.versions, "problem": self.problem}

    def __str__(self) -> str:
        found = ", ".join(f"{name}: {version}" for name, version in self.versions.items())
        return "\n".join(filter(None, [found, self.problem]))


def tool_status() -> ToolStatus:
    versions: dict[str, str] = {}
    problems = []
    for machine in (HOST, CORTEX_M):
        try:
            versions |= machine.versions()
        except TsslError as error:
            problems.append(str(error))
    return ToolStatus(versions, "\n".join(problems) or None)


def run_tool(command: Sequence[str | Path], folder: Path | None = None) -> str:
    """Its standard output. An interrupt ends the tool too."""
    name = Path(command[0]).name
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise TsslError(
            f"Cannot start {command[0]}: {error.strerror}. If it is in the temporary folder, set "
            "TMPDIR to one from which programs may run."
        ) from error
    if done.returncode:
        complaint = "\n".join((done.stderr or done.stdout).splitlines()[:_SHOWN_LINES])
        raise TsslError(
            f"{name} failed with status {done.returncode}. `tssl doctor` shows which tools are "
            f"used, and --engine native needs none.\n{complaint}"
        )
    return done.stdout


def _paths(engine: str, *tools: Tool) -> list[str]:
    if missing := [tool for tool in tools if not shutil.which(tool.name)]:
        command = f"sudo apt-get install {' '.join(tool.debian for tool in missing)}"
        if sys.platform == "darwin":
            command = f"brew install {' '.join(tool.homebrew for tool in missing)}"
        names = " and ".join(tool.name for tool in missing)
        raise TsslError(f"The engine '{engine}' needs {names} on the PATH. Run: {command}")
    return [str(shutil.which(tool.name)) for tool in tools]


def _version(command: Sequence[str]) -> str:
    return run_tool([*command, "--version"]).partition("\n")[0]


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise TsslError(f"Cannot read {variable}: {error}. Correct it or unset it.") from error
