"""Writing files so that a crash or a full disk never leaves half of one."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from hardware_models.errors import TsslError


def cache_dir() -> Path:
    """Where environments, downloads and binned events are kept."""
    chosen = os.environ.get("TSSL_CACHE_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("tssl-deploy")


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block has ended well."""
    with _scratch_beside(path) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder that replaces ``path`` once the block has ended well."""
    with _scratch_beside(path) as scratch:
        scratch.mkdir()
        yield scratch
        previous = scratch.with_suffix(".previous")
        if path.exists():
            path.rename(previous)
        try:
            scratch.rename(path)
        except OSError:
            if previous.exists():
                previous.rename(path)
            raise
        shutil.rmtree(previous, ignore_errors=True)


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    scratch = path.absolute().parent / f".{uuid.uuid4().hex[:12]}.partial{path.suffix}"
    try:
        scratch.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise TsslError(
            f"Cannot write {path}: {reason}. What was there is unchanged. "
            "Free some space or choose another place."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            scratch.unlink()
