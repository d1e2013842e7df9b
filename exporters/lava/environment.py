"""Finds or makes the Python 3.10 environments in which Lava and lava-dl run.

``python -m exporters.lava.environment [--lava-dl]`` sets one up and prints its interpreter.
"""

from __future__ import annotations

import argparse
import hashlib
import logging
import os
import shlex
import shutil
import sys
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Literal

from exporters.lava import python_download
from exporters.lava.installation import Installation, environments_dir, with_output
from exporters.lava.interpreters import (
    PYTHON_VERSION,
    interpreter_in,
    is_310,
    python_310s,
    run,
    versions_of,
)
from hardware_models.errors import TsslError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Status:
    """What a run would use now.

    Attributes:
        origin: Which of the three places the interpreter comes from.
        python: None until the cached environment has been made.
        versions: Of Python and of the packages that bear on results.
        problem: Why a run would fail. None if it would work, if need be after the set-up.
        set_up: What the first run will fetch, and the command that does so ahead of time.
    """

    name: str
    origin: Literal["variable", "current", "cache"]
    python: Path | None
    versions: dict[str, str] = field(default_factory=dict)
    problem: str | None = None
    set_up: str | None = None

    def to_dict(self) -> dict[str, object]:
        python = None if self.python is None else str(self.python)
        return {
            "python": python,
            "versions": self.versions,
            "problem": self.problem,
            "set_up": self.set_up,
        }

    def __str__(self) -> str:
        if self.problem:
            return self.problem
        if self.python is None:
            return f"not set up yet. {self.set_up}"
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        return f"{self.python} ({versions})"


@dataclass(frozen=True)
class Environment:
    """An interpreter with certain packages: named by a variable, the current one, or cached."""

    name: str
    variable: str
    packages: tuple[str, ...]
    pins: Path
    size: str
    flags: tuple[str, ...] = ()  # that choose it in this module's command

    def python(self) -> Path:
        """The interpreter, after setting it up if there is none."""
        status = self._existing()
        if status.problem:
            raise TsslError(status.problem)
        return status.python or self._set_up()

    def status(self) -> Status:
        """Installs nothing."""
        status = self._existing()
        if status.python or status.problem:
            return status
        fetched = f"{self.size} of packages with pip"
        if not (python_download.cached_python() or any(python_310s())):
            if problem := python_download.obstacle():
                return replace(status, problem=problem)
            fetched = f"{python_download.describe()}, and {fetched}"
        command = shlex.join([sys.executable, "-m", "exporters.lava.environment", *self.flags])
        return replace(status, set_up=f"The first run fetches {fetched}. To do so now: {command}")

    def lava_versions(self) -> dict[str, str]:
        versions = self.status().versions
        return {name: number for name, number in versions.items() if name.startswith("lava")}

    @property
    def folder(self) -> Path:
        digest = hashlib.sha256(self.pins.read_bytes()).hexdigest()[:8]
        return environments_dir() / f"{self.name}-{digest}"

    def _existing(self) -> Status:
        if chosen := os.environ.get(self.variable):
            return self._chosen(chosen)
        if all(any(metadata.distributions(name=package)) for package in self.packages):
            python = Path(sys.executable)
            versions = versions_of(python)
            if self._is_complete(versions):
                return Status(self.name, "current", python, versions)
        return self._cached()

    def _chosen(self, chosen: str) -> Status:
        python = Path(shutil.which(chosen) or chosen).expanduser().absolute()
        if python.is_dir():
            python = interpreter_in(python)
        versions = versions_of(python)
        if self._is_complete(versions):
            return Status(self.name, "variable", python, versions)
        found = ", ".join(f"{name} {version}" for name, version in versions.items())
        fault = f"has {found}" if found else "does not run"
        problem = (
            f"{self.variable} is {chosen}, which {fault}. "
            f"It needs Python {PYTHON_VERSION} with {' and '.join(self.packages)}. "
            "Unset the variable to have such an environment made for you."
        )
        return Status(self.name, "variable", python, versions, problem)

    def _cached(self) -> Status:
        if venv := Installation(self.name, self.folder).finished():
            python = interpreter_in(venv)
            versions = versions_of(python)
            if self._is_complete(versions):
                return Status(self.name, "cache", python, versions)
        return Status(self.name, "cache", None)

    def _is_complete(self, versions: dict[str, str]) -> bool:
        return is_310(versions) and all(package in versions for package in self.packages)

    def _set_up(self) -> Path:
        installation = Installation(self.name, self.folder)
        with installation.locked():
            if python := self._cached().python:
                return python
            with installation.attempt() as venv:
                self._make_venv(venv)
                logger.info("Setting up %s in %s, once (%s).", self.name, self.folder, self.size)
                python = interpreter_in(venv)
                pip = run([python, "-m", "pip", "install", "--no-input", "-r", self.pins])
                if pip.returncode or not self._is_complete(versions_of(python)):
                    raise self._failure("pip could not install the packages", pip.stderr)
            return python

    def _make_venv(self, venv: Path) -> None:
        """A Python is fetched also if the machine's lacks venv, which Debian packages apart."""
        arguments = ("-m", "venv", "--clear", venv)
        for base in python_310s():
            if run([base, *arguments]).returncode == 0:
                return
        made = run([python_download.fetch_python(), *arguments])
        if made.returncode:
            raise self._failure("no virtual environment could be made", made.stdout + made.stderr)

    def _failure(self, what: str, output: str) -> TsslError:
        summary = (
            f"Cannot set up {self.name}: {what}. Try again, or point {self.variable} at a "
            f"Python {PYTHON_VERSION} with {' and '.join(self.packages)}."
        )
        return TsslError(with_output(summary, output))


HERE = Path(__file__).parent
LAVA = Environment("lava", "TSSL_LAVA_PYTHON", ("lava-nc", "nir"), HERE / "lava.txt", "320 MB")
LAVA_DL = Environment(
    "lava-dl", "TSSL_LAVA_DL_PYTHON", ("lava-dl",), HERE / "lava-dl.txt", "6 GB", ("--lava-dl",)
)


def main() -> None:
    parser = argparse.ArgumentParser(description="Set up Lava and print its interpreter.")
    parser.add_argument("--lava-dl", action="store_true", help="set up lava-dl, for netx (6 GB)")
    environment = LAVA_DL if parser.parse_args().lava_dl else LAVA
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        print(environment.python())
    except TsslError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
