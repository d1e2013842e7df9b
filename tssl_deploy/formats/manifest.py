"""A bundle's ``manifest.json``: its target, the files that were written, and their checksums."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

from exporters.target import GRAPH_FILE
from exporters.targets import get_target
from hardware_models.errors import TsslError
from tssl_deploy.formats.torch_file import check_format

FORMAT, VERSION = "tssl-bundle", 1
MANIFEST_FILE, MODEL_FILE = "manifest.json", "model.pt"
_TEXT_SUFFIXES = (".py", ".txt")


@dataclass(frozen=True)
class Manifest:
    """Paths are relative to the bundle, with forward slashes.

    Attributes:
        checksums: SHA-256 of the files that :attr:`Target.checksummed` names. None in a bundle
            from before these were kept.
    """

    target: str
    files: tuple[str, ...]
    checksums: dict[str, str] | None


def write_manifest(target: str, folder: Path) -> None:
    """For a folder that holds the export and nothing else."""
    files = (*files_in(folder, ["**/*"]), MANIFEST_FILE)
    manifest = Manifest(target, files, checksums_of(folder, get_target(target).checksummed))
    written_by = f"tssl-deploy {version('tssl-deploy')}"
    content = {"format": FORMAT, "version": VERSION, "written_by": written_by, **asdict(manifest)}
    (folder / MANIFEST_FILE).write_text(json.dumps(content, indent=2) + "\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    if not path.is_file():
        problem = f"has no {MANIFEST_FILE}" if folder.exists() else "does not exist"
        raise TsslError(
            f"{folder} {problem}, so it is no bundle. Make one with: "
            "tssl export MODEL --target lava -o FOLDER"
        )
    try:
        content = json.loads(path.read_bytes())
        check_format(content, FORMAT, VERSION, path)
        target = str(content.get("target"))
        checksums = content.get("checksums")
        usual = [MANIFEST_FILE, MODEL_FILE, GRAPH_FILE, *get_target(target).files]
        files = tuple(map(str, content.get("files") or files_in(folder, usual)))
        return Manifest(target, files, None if checksums is None else dict(checksums))
    except (RecursionError, TypeError, ValueError) as error:
        raise TsslError(f"{path} is damaged: {error}. Export the model again.") from error


def files_in(folder: Path, patterns: Iterable[str]) -> list[str]:
    found = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def checksums_of(folder: Path, patterns: Iterable[str]) -> dict[str, str]:
    checksums = {}
    for name in files_in(folder, patterns):
        content = (folder / name).read_bytes()
        if name.endswith(_TEXT_SUFFIXES):  # version control may change the ends of lines
            content = content.replace(b"\r\n", b"\n")
        checksums[name] = hashlib.sha256(content).hexdigest()
    return checksums
