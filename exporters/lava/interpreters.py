"""Finding the Python 3.10 that a machine has, and running other interpreters."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from exporters.lava.installation import environments_dir

PYTHON_VERSION = "3.10"
QUERY_SECONDS = 60
REPORTED = ("lava-nc", "lava-dl", "nir", "numpy", "scipy", "h5py", "torch")
VERSIONS_SCRIPT = """
import json, platform, sys
from importlib import metadata
versions = {"python": platform.python_version()}
for name in sys.argv[1:]:
    try:
        versions[name] = metadata.version(name)
    except metadata.PackageNotFoundError:
        pass
print(json.dumps(versions))
"""


def python_310s() -> Iterator[Path]:
    """Interpreters that really run as Python 3.10; a pyenv shim can exist and refuse to."""
    for python in _candidates():
        # micromamba also lists what it made for us, even if it never finished.
        is_ours = python.resolve().is_relative_to(environments_dir().resolve())
        if not is_ours and is_310(versions_of(python)):
            yield python


def conda_programs() -> list[str]:
    """Those of micromamba, mamba and conda that are installed, the quickest first."""
    # In a shell they are functions, which leave the program's path in a variable.
    names = (
        os.environ.get("MAMBA_EXE"),
        "micromamba",
        "mamba",
        os.environ.get("CONDA_EXE"),
        "conda",
    )
    found = (shutil.which(name) for name in names if name)
    return list(dict.fromkeys(str(Path(path).absolute()) for path in found if path))


def child_variables(python: Path) -> dict[str, str]:
    """Our environment variables, less those that would show our packages to another Python."""
    hidden = ["PYTHONSAFEPATH"]
    if python != Path(sys.executable):
        hidden += ["PYTHONPATH", "PYTHONHOME"]
    return {name: value for name, value in os.environ.items() if name not in hidden}


def _candidates() -> Iterator[Path]:
    yield Path(sys.executable)
    for folder in os.get_exec_path():
        for name in ("python3.10", "python3", "python"):
            if found := shutil.which(name, path=folder):
                yield Path(found).absolute()
    pyenv = _ask("pyenv", "root") or os.environ.get("PYENV_ROOT") or "~/.pyenv"
    yield from map(interpreter_in, sorted(Path(pyenv).expanduser().glob("versions/3.10*")))
    if found := _ask("uv", "python", "find", "--offline", "--no-cache", PYTHON_VERSION):
        yield Path(found)
    if found := _ask("py", f"-{PYTHON_VERSION}", "-c", "import sys; print(sys.executable)"):
        yield Path(found)
    for conda in conda_programs():
        listing = _ask(conda, "env", "list", "--json")
        if listing.startswith("{"):
            prefixes = json.JSONDecoder().raw_decode(listing)[0].get("envs", [])
            yield from (interpreter_in(Path(prefix)) for prefix in prefixes)


def interpreter_in(prefix: Path) -> Path:
    if sys.platform != "win32":
        return prefix / "bin" / "python"
    in_venv = prefix / "Scripts" / "python.exe"
    return prefix / "python.exe" if (prefix / "python.exe").exists() else in_venv


def is_310(versions: dict[str, str]) -> bool:
    return versions.get("python", "").startswith(f"{PYTHON_VERSION}.")


def versions_of(python: Path) -> dict[str, str]:
    """Empty if the interpreter does not run."""
    try:
        return dict(json.loads(_ask(str(python), "-c", VERSIONS_SCRIPT, *REPORTED)))
    except (ValueError, TypeError):
        return {}


def _ask(program: str, *arguments: str) -> str:
    """What a program prints, or nothing if it is missing or fails."""
    try:
        result = run([shutil.which(program) or program, *arguments], QUERY_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return result.stdout.strip() if result.returncode == 0 else ""


def run(
    command: Sequence[str | Path],
    timeout_seconds: float | None = None,
    variables: Mapping[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run a program that asks no questions, with further environment variables."""
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        cwd=Path(__file__).parent,  # Python would import a json.py from the user's folder
        env={**child_variables(Path(command[0])), **(variables or {})},
        timeout=timeout_seconds,
    )
