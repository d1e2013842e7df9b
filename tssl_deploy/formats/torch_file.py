"""PyTorch's files, read without running any code in them and written atomically."""

from __future__ import annotations

import io
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from exporters.files import atomic_file
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_WEIGHTS, check_limit, check_version

MAX_UNPACKED_BYTES = 16 * MAX_WEIGHTS  # weights, their best copy and AdamW's two moments


def read_torch_file(path: Path) -> Any:
    """The content, on the CPU, wherever it was saved."""
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _check_archive(stream, path)
            return torch.load(stream, map_location="cpu", weights_only=True)
    except TsslError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise TsslError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # a damaged pickle can raise nearly anything
        code = re.search(r"GLOBAL (\S+)", str(error))
        if code and isinstance(error, pickle.UnpicklingError):
            raise TsslError(
                f"{path} carries code ({code[1]}), which was not run. Only tensors and plain "
                "data are loaded: save the network's state_dict() instead."
            ) from error
        raise TsslError(
            f"{path} ({path.stat().st_size:,} bytes) is truncated, damaged or no PyTorch "
            "checkpoint. Copy it again, or pass a model.pt, a .pth or a .nir file."
        ) from error


def write_torch_file(content: Any, path: Path) -> None:
    buffer = io.BytesIO()  # torch.save would report a full disk as a RuntimeError without a cause
    torch.save(content, buffer)
    with atomic_file(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def format_of(path: Path) -> str | None:
    """The name of the format that a file of ours states. None for any other file."""
    try:
        content = read_torch_file(path)
    except TsslError:
        return None
    return content.get("format") if isinstance(content, dict) else None


def check_format(content: Any, name: str, newest: int, path: Path) -> None:
    if not isinstance(content, dict) or content.get("format") != name:
        raise TsslError(f"{path} is not a {name} file. Check the path.")
    check_version(path, content.get("version"), newest)


def _check_archive(stream: io.BufferedReader, path: Path) -> None:
    """Check an archive's unpacked size and its checksums, since PyTorch checks neither."""
    if stream.read(2) == b"PK":
        with zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
            size = sum(entry.file_size for entry in entries)
            limit = min(MAX_UNPACKED_BYTES, 100 * path.stat().st_size)
            check_limit(f"{path}: the unpacked size in bytes", size, limit, "Save it again.")
            if any(entry.CRC for entry in entries) and archive.testzip():
                raise zipfile.BadZipFile
    stream.seek(0)
