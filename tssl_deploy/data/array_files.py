"""Users' .npy and .npz files. Nothing is unpickled, and large plain arrays stay on disk."""

from __future__ import annotations

import logging
import math
import re
import struct
import tokenize
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS
from hardware_models.synapses import Shape
from tssl_deploy.data.arrays import Expected, as_split
from tssl_deploy.data.reading import read_exactly, refusing_damage
from tssl_deploy.data.split import Kind, Part, Split

logger = logging.getLogger(__name__)

MAP_FROM_BYTES = 2**28  # smaller arrays are read, which also compares the archive's checksum

_SAMPLE_WORDS: dict[str, Kind | None] = {
    **dict.fromkeys(("images", "image"), "image"),
    **dict.fromkeys(("spikes", "rasters", "raster", "frames"), "raster"),
    **dict.fromkeys(("x", "data", "inputs", "input", "samples", "arr0")),
}
_LABEL_WORDS = ("y", "labels", "label", "targets", "arr1")


def read_input(
    path: Path,
    kind: Kind | None,
    sample_shape: Shape,
    n_steps: int | None,
    *,
    pixels: bool = True,
) -> Split:
    """One sample or a batch of them, from a .npy file.

    Args:
        kind: What the network takes, or None if either images or rasters will do.
        n_steps: Rasters are cut or padded to this. None keeps their length.
        pixels: Refuse images whose values are neither from 0 to 1 nor from 0 to 255.
    """
    path = Path(path).expanduser()
    expected = Expected(kind, tuple(sample_shape), n_steps, pixels, batched=False)
    if path.suffix.lower() == ".npz":
        return read_npz(path, "test", expected)
    return as_split(_numeric(read_npy(path), str(path)), None, expected, str(path))


def read_npy(path: Path) -> np.ndarray:
    with refusing_damage(path, "a NumPy .npy file"), path.open("rb") as stream:
        return _read_array(stream, path, start=0)


def read_npz(path: Path, part: Part, expected: Expected) -> Split:
    with refusing_damage(path, "a NumPy .npz file"):
        try:
            with zipfile.ZipFile(path) as archive:
                keys = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
                samples_key, labels_key = _choose_keys(keys, part, path)
                samples = _read_member(archive, samples_key, path)
                labels = _read_member(archive, labels_key, path) if labels_key else None
        except (RuntimeError, struct.error) as error:  # encrypted, or an unknown compression
            raise ValueError(str(error)) from error
    name = f"'{samples_key}' in {path}"
    named_kind = _SAMPLE_WORDS[_parse_key(samples_key)[0]]
    expected = replace(expected, kind=expected.kind or named_kind)
    if labels is not None:
        labels = _class_numbers(labels, f"'{labels_key}' in {path}")
        expected = replace(expected, batched=len(labels) > 1 or samples.shape[:1] == (1,))
    split = as_split(samples, labels, expected, name)
    if labels is not None and len(labels) != len(split):
        raise TsslError(
            f"{name} holds {len(split):,} samples, but '{labels_key}' {len(labels):,} labels. "
            "Put samples on the first axis, with one label for each."
        )
    return split


def _parse_key(key: str) -> tuple[str, str]:
    """``X_train`` and ``train-x`` both give ("x", "train"). The part may be empty."""
    word = re.sub(r"[\W_]", "", key.lower())
    part = next((part for part in ("train", "test") if part in word), "")
    return word.replace(part, ""), part


def _choose_keys(keys: list[str], part: Part, path: Path) -> tuple[str, str | None]:
    parsed = {key: _parse_key(key) for key in keys}
    parts = {key_part for word, key_part in parsed.values() if word in _SAMPLE_WORDS}
    chosen = next((p for p in (part, "", "test", "train") if p in parts), None)
    samples = [key for key, (word, p) in parsed.items() if p == chosen and word in _SAMPLE_WORDS]
    labels = [key for key, (word, p) in parsed.items() if p == chosen and word in _LABEL_WORDS]
    if len(samples) != 1 or len(labels) > 1:
        raise TsslError(
            f"Cannot tell which arrays of {path} are the samples and the labels: it holds "
            f"{keys[:12]}. Name them x_train, y_train, x_test and y_test, or x and y."
        )
    if chosen != part and (chosen or part == "train"):
        warn_of_one_part(path)
    return samples[0], labels[0] if labels else None


def warn_of_one_part(path: Path) -> None:
    logger.warning(
        "%s has no separate training and test samples, so the same ones serve as both, "
        "and an accuracy on them is not held out.",
        path,
    )


def _read_member(archive: zipfile.ZipFile, key: str, path: Path) -> np.ndarray:
    member = archive.getinfo(f"{key}.npy")
    with archive.open(member) as stream:
        start = _data_offset(member, path) if member.compress_type == zipfile.ZIP_STORED else None
        return _numeric(_read_array(stream, path, start), f"'{key}' in {path}")


def _data_offset(member: zipfile.ZipInfo, path: Path) -> int:
    """A member's content follows a 30-byte header, its name and an extra field."""
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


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
            "Save plain arrays, with all samples of one shape."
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


def _numeric(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind not in "buif":
        raise TsslError(f"{name} holds values of type {array.dtype}. Save integers or floats.")
    return array


def _class_numbers(labels: np.ndarray, name: str) -> np.ndarray:
    """From a vector, a column or one-hot rows."""
    is_table = labels.ndim == 2 and labels.shape[1] > 1
    if is_table and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        return labels.argmax(axis=1).astype(np.int64)
    numbers = labels.reshape(-1).astype(np.float64)
    valid = (numbers >= 0) & (numbers < MAX_LAYER_NEURONS) & (numbers == np.rint(numbers))
    if is_table or labels.ndim > 2 or not valid.all():
        raise TsslError(
            f"{name} (shape {labels.shape}) does not hold one class for each sample. "
            "Number the classes from 0, or give one-hot rows."
        )
    return numbers.astype(np.int64)
