"""Users' .npy and .npz files. Nothing is unpickled, and large plain arrays stay on disk."""

from __future__ import annotations

import math
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from hardware_models.errors import TsslError
from tssl_deploy.data.reading import read_exactly, refusing_damage

MAP_FROM_BYTES = 2**28  # smaller arrays are read, which also compares the archive's checksum


def read_npy(path: Path) -> np.ndarray:
    with refusing_damage(path, "a NumPy .npy file"), path.open("rb") as stream:
        return _read_array(stream, path, start=0)


class NpzFile(Mapping[str, np.ndarray]):
    """The arrays of an .npz file by name, each read when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as archive:
            self._keys = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __getitem__(self, key: str) -> np.ndarray:
        with self._opened() as archive:
            member = archive.getinfo(f"{key}.npy")
            is_plain = member.compress_type == zipfile.ZIP_STORED
            with archive.open(member) as stream:
                start = _data_offset(member, self.path) if is_plain else None
                return _read_array(stream, self.path, start)

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        with refusing_damage(self.path, "a NumPy .npz file"):
            try:
                with zipfile.ZipFile(self.path) as archive:
                    yield archive
            except (RuntimeError, struct.error) as error:  # encrypted, or an unknown compression
                raise ValueError(str(error)) from error


class NpyFiles(Mapping[str, np.ndarray]):
    """Files such as ``x_train.npy`` by their names, each read when it is asked for."""

    def __init__(self, files: list[Path]) -> None:
        self._files = {file.stem: file for file in files}

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, key: str) -> np.ndarray:
        return read_npy(self._files[key])


def _data_offset(member: zipfile.ZipInfo, path: Path) -> int:
    """A member's content follows a 30-byte header, its name and an extra field."""
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        name_bytes, extra_bytes = struct.unpack("<HH", file.read(4))
    return member.header_offset + 30 + name_bytes + extra_bytes


def _read_array(stream: IO[bytes], path: Path, start: int | None) -> np.ndarray:
    """``start`` is where in ``path`` the stream lies uncompressed, if it does."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    try:
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
    except (tokenize.TokenError, SyntaxError, TypeError, IndexError, RecursionError) as error:
        raise ValueError("its header cannot be parsed") from error
    if dtype.hasobject:
        raise TsslError(
            f"{path} holds pickled Python objects, which could run code and are not loaded. "
            "Save plain arrays: words with dtype=str, and series padded to one length, with their "
            "own lengths in an array named 'lengths'."
        )
    n_bytes = math.prod(shape) * dtype.itemsize
    if start is not None and n_bytes >= MAP_FROM_BYTES:
        offset = start + stream.tell()
        if offset + n_bytes > path.stat().st_size:
            raise EOFError(f"it is shorter than the {n_bytes:,} bytes that its header announces")
        content = np.asarray(np.memmap(path, np.uint8, "r", offset, (n_bytes,)))
    else:
        remedy = "Save it with numpy.savez, uncompressed: such a file is read piece by piece."
        content = read_exactly(stream, n_bytes, path, remedy)
    return np.frombuffer(content, dtype).reshape(shape, order="F" if is_fortran else "C")
