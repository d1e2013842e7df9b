"""What an export may replace: only what an export wrote, and never its own input."""

from __future__ import annotations

import shutil
from pathlib import Path

from exporters.target import MainFile
from hardware_models.errors import TsslError
from tssl_deploy.formats.manifest import read_manifest

_ELSEWHERE = "Choose another place with -o"


def is_same_file(path: Path, other: Path | None) -> bool:
    """Whether both exist and are one file, also through links or other spellings."""
    return other is not None and path.exists() and other.exists() and path.samefile(other)


def check_file(path: Path, kind: MainFile, source: Path | None, force: bool) -> None:
    """Refuse a path that an export may not write. ``source`` is the model's own file."""
    if is_same_file(path, source):
        raise TsslError(f"{path} is the file that is being exported. {_ELSEWHERE}.")
    if path.exists():
        is_an_export = path.is_file() and (path.stat().st_size == 0 or kind.is_ours(path))
        _check_earlier(path, is_an_export, force)


def check_folder(path: Path, source: Path | None, force: bool) -> None:
    if path.is_dir() and path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise TsslError(f"{path} is or holds the current folder. Choose a new folder with -o.")
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    exported = _exported_files(path)
    if any(is_same_file(path / name, source) for name in exported):
        raise TsslError(f"{path} holds {source}, the file that is being exported. {_ELSEWHERE}.")
    _check_earlier(path, bool(exported), force)


def carry_over(earlier: Path, fresh: Path) -> None:
    """Copy into a new bundle all that a user has put into the one that it is to replace."""
    if not earlier.is_dir():
        return
    exported = _exported_files(earlier)
    ours = {earlier / name for name in exported}
    our_folders = {folder for path in ours for folder in path.parents}

    def carry(folder: Path) -> None:
        for path in folder.iterdir():
            copy = fresh / path.relative_to(earlier)
            if path in our_folders and not path.is_symlink():
                carry(path)
            elif path not in ours and path.name != "__pycache__":
                if copy.exists():
                    raise TsslError(
                        f"{path} is not from the earlier export, and the new one needs its name. "
                        f"Move it, or {_ELSEWHERE.lower()}."
                    )
                copy.parent.mkdir(parents=True, exist_ok=True)
                if path.is_dir() and not path.is_symlink():
                    shutil.copytree(path, copy, symlinks=True)
                else:
                    shutil.copy2(path, copy, follow_symlinks=False)

    carry(earlier)


def _exported_files(folder: Path) -> tuple[str, ...]:
    try:
        return read_manifest(folder).files
    except TsslError:
        return ()


def _check_earlier(path: Path, is_an_export: bool, force: bool) -> None:
    if not is_an_export:
        raise TsslError(f"{path} exists and is no earlier export. {_ELSEWHERE}.")
    if not force:
        raise TsslError(f"{path} exists. {_ELSEWHERE}, or replace it with --force.")
