"""CIFAR-10, in its binary and its Python layout, with any number of images."""

from __future__ import annotations

import hashlib
import io
import pickle
import pickletools
import re
import tarfile
import tempfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from exporters.files import atomic_folder
from hardware_models.limits import check_limit
from tssl_deploy.data.download import download
from tssl_deploy.data.reading import entries, refusing_damage, subfolders
from tssl_deploy.data.split import Part, Split

IMAGE_SHAPE = (3, 32, 32)
IMAGE_BYTES = 3 * 32 * 32
MAX_BATCH_BYTES = 2**29  # all 50,000 training images in one file take 154 MB
MAX_PICKLE_OPCODES = 2_000_000
MAX_PICKLE_TUPLES = 24

BATCH_NAME = {
    "train": re.compile(r"data_batch_\d+(\.bin)?"),
    "test": re.compile(r"test_batch(\.bin)?"),
}


class Cifar10:
    name = "CIFAR10"
    layout = (
        "data_batch_1 and test_batch, with or without .bin, in the folder itself, "
        "in cifar-10-batches-bin/ or in cifar-10-batches-py/"
    )
    mirrors = ("https://www.cs.toronto.edu/~kriz/",)
    md5 = "c32a1d4ab5d03f1284b67883e8d87530"  # as published with the archive

    def find(self, root: Path, part: Part) -> Path | None:
        for home in (*subfolders(root, self.name), root):
            for folder in (*subfolders(home, "cifar-10-batches-bin", "cifar-10-batches-py"), home):
                if _batch_files(folder, part):
                    return folder
        return None

    def read(self, folder: Path, part: Part) -> Split:
        images, labels = zip(*map(read_batch, _batch_files(folder, part)), strict=True)
        with refusing_damage(folder, "CIFAR-10"):
            return Split.of("image", np.concatenate(images), np.concatenate(labels))

    def download(self, root: Path, part: Part) -> None:
        """Both parts come in one archive."""
        with tempfile.TemporaryDirectory() as scratch:
            archive = Path(scratch, "cifar-10-binary.tar.gz")
            download(self.name, self.mirrors, archive, self._is_intact)
            with (
                atomic_folder(root / "cifar-10-batches-bin") as folder,
                tarfile.open(archive) as tar,
            ):
                for member in tar:
                    if member.isfile() and (content := tar.extractfile(member)):
                        (folder / Path(member.name).name).write_bytes(content.read())

    def _is_intact(self, archive: Path) -> bool:
        return hashlib.md5(archive.read_bytes(), usedforsecurity=False).hexdigest() == self.md5


def _batch_files(folder: Path, part: Part) -> list[Path]:
    files = [Path(entry) for entry in entries(folder) if BATCH_NAME[part].fullmatch(entry.name)]
    return [file for file in files if file.suffix == ".bin"] or files


def read_batch(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """uint8 images ``(n, 3, 32, 32)`` and their labels."""
    with refusing_damage(path, "a CIFAR-10 batch"):
        check_limit(f"{path}: the size in bytes", path.stat().st_size, MAX_BATCH_BYTES, "Split it.")
        content = path.read_bytes()
        if not content:
            raise ValueError("it is empty")
        pixels, labels = _parse_binary(content) if path.suffix == ".bin" else _parse_pickle(content)
        if labels.ndim != 1 or not len(labels) or pixels.size != len(labels) * IMAGE_BYTES:
            raise ValueError(f"it holds {pixels.size:,} pixel values for {labels.size:,} labels")
        if not np.isin(labels, range(10)).all():
            raise ValueError("its labels are not all from 0 to 9")
    return pixels.reshape(-1, *IMAGE_SHAPE), labels.astype(np.int64)


def _parse_binary(content: bytes) -> tuple[np.ndarray, np.ndarray]:
    if len(content) % (1 + IMAGE_BYTES):
        raise ValueError(f"{len(content):,} bytes are no whole number of 3,073-byte records")
    records = np.frombuffer(content, np.uint8).reshape(-1, 1 + IMAGE_BYTES)
    return records[:, 1:], records[:, 0]


def _parse_pickle(content: bytes) -> tuple[np.ndarray, np.ndarray]:
    _check_opcodes(content)
    try:
        batch = _InertUnpickler(io.BytesIO(content), encoding="bytes").load()
        fields = {_text(key): value for key, value in batch.items()}
        pixels, labels = fields["data"].array(), fields["labels"]
        labels = labels.array() if isinstance(labels, _Array) else np.fromiter(labels, np.int64)
    except (pickle.UnpicklingError, AttributeError, LookupError, TypeError, OverflowError) as error:
        raise ValueError(f"it is no pickle of 'data' and 'labels' ({error})") from error
    if pixels.dtype != np.uint8 or pixels.shape[1:] not in ((IMAGE_BYTES,), IMAGE_SHAPE):
        raise ValueError(f"its images are {pixels.dtype} {pixels.shape}, not uint8 (n, 3072)")
    return pixels, labels


def _check_opcodes(content: bytes) -> None:
    """Refuse the pickles that exhaust memory or the stack without naming any code."""
    n_tuples = 0
    for count, (opcode, argument, _) in enumerate(pickletools.genops(content)):
        if opcode.name.startswith("TUPLE"):
            n_tuples += 1
        huge_memo = opcode.name.endswith("PUT") and int(argument or 0) > count + 1
        if huge_memo or n_tuples > MAX_PICKLE_TUPLES or count > MAX_PICKLE_OPCODES:
            raise ValueError("its pickle is more intricate than a batch of images can be")


def _text(value: Any) -> str:
    """From text, bytes, or the record of a call that would have encoded text as bytes."""
    if isinstance(value, _Record):
        return value.arguments[0]
    return value.decode("latin-1") if isinstance(value, bytes) else value


class _Record:
    """Takes the place of a NumPy object, and only notes what the pickle passes to it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Dtype(_Record):
    def dtype(self) -> np.dtype:
        code = _text(self.arguments[0])
        if not re.fullmatch("[iu][1248]", code):
            raise ValueError(f"it holds an array of type {code!r}, not of integers")
        return np.dtype((">" if _text(self.state[1]) == ">" else "<") + code)


class _Array(_Record):
    def array(self) -> np.ndarray:
        if hasattr(self, "state"):
            _, shape, dtype, is_fortran, raw = self.state
        else:  # pickle protocol 5
            raw, dtype, shape, order = self.arguments
            is_fortran = order == "F"
        raw = _text(raw).encode("latin-1") if isinstance(raw, _Record) else raw
        return np.frombuffer(raw, dtype.dtype()).reshape(shape, order="F" if is_fortran else "C")


class _InertUnpickler(pickle.Unpickler):
    """Imports nothing and calls nothing, not even NumPy, whose own unpickling trusts the file."""

    stand_ins: ClassVar = {
        "numpy.dtype": _Dtype,
        "numpy.ndarray": _Array,
        "numpy.core.multiarray._reconstruct": _Array,
        "numpy.core.numeric._frombuffer": _Array,
        "_codecs.encode": _Record,  # how Python 3 writes bytes in protocol 2
    }

    def find_class(self, module: str, name: str) -> type:
        wanted = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        if wanted not in self.stand_ins:
            raise ValueError(f"it asks to run {wanted!r}, which was refused")
        return self.stand_ins[wanted]
