"""Install the package as a stranger would, and run the demo outside the checkout.

    python scripts/check_install.py python3.10 python3.13

For each interpreter, in a new virtual environment: first a wheel built here, then
``pip install git+file://...``. Both take the last commit. Needs git, and pip's network access.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GIT_URL = f"git+{ROOT.as_uri()}"


def run(*words: object, folder: Path) -> None:
    print("+", *words, flush=True)
    subprocess.run([str(word) for word in words], check=True, cwd=folder)


def check(python: str, wheel: Path, folder: Path) -> None:
    programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    run(python, "-m", "venv", "venv", folder=folder)
    for source in (wheel, GIT_URL):
        run(
            programs / "pip", "install", "-q", "-c", ROOT / "constraints.txt", source, folder=folder
        )
        run(programs / "tssl", "demo", folder=folder)
        run(programs / "pip", "uninstall", "-q", "-y", "tssl-deploy", folder=folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as wheels:
        run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", GIT_URL, folder=Path(wheels))
        for python in sys.argv[1:] or [sys.executable]:
            with tempfile.TemporaryDirectory(prefix="tssl é ") as folder:
                check(python, next(Path(wheels).glob("*.whl")), Path(folder))
    print("Every install ran the demo.")


if __name__ == "__main__":
    main()
