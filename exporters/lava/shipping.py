"""Copies the few modules that must run under Lava's interpreter into a package of their own.

A bundle carries such a copy, and a worker gets a fresh one from the installed toolkit. So neither
needs the toolkit installed beside Lava, and ``tssl run`` never executes code from a bundle.
"""

from __future__ import annotations

import re
from pathlib import Path

PACKAGE = "tssl_runtime"
ROOT = Path(__file__).parents[2]
OWN_IMPORT = re.compile(r"^from ((?:exporters|hardware_models)[\w.]*) import ", re.MULTILINE)


def ship(module: str, folder: Path) -> str:
    """Copy a module and all that it imports from us into ``folder``; return its new name."""
    copy = folder.joinpath(PACKAGE, *module.split(".")).with_suffix(".py")
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        for package in copy.relative_to(folder).parents[:-1]:
            (folder / package / "__init__.py").touch()
        ship_file(ROOT.joinpath(*module.split(".")).with_suffix(".py"), copy, folder)
    return f"{PACKAGE}.{module}"


def ship_file(source: Path, copy: Path, folder: Path) -> None:
    """Copy one file with its imports pointed at the package in ``folder``, and ship those."""
    code = source.read_text(encoding="utf-8")
    copy.write_text(OWN_IMPORT.sub(rf"from {PACKAGE}.\1 import ", code), encoding="utf-8")
    for module in OWN_IMPORT.findall(code):
        ship(module, folder)
