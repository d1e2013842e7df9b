"""Folders of event recordings, one file each: N-MNIST's, or a user's own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data.array_files import read_npy, warn_of_one_part
from tssl_deploy.data.cifar import BATCH_NAME
from tssl_deploy.data.frames import UNLABELLED, Binning, Recordings, binned_split, spanned_sensor
from tssl_deploy.data.reading import entries, refusing_damage, subfolders
from tssl_deploy.data.split import DataSource, Part, Split
from tssl_deploy.data.tonic_sets import import_tonic

NMNIST_SENSOR = (2, 34, 34)
LAYOUT = (
    "Train/<class>/ and Test/<class>/ with one .bin (N-MNIST's format) or .npy file for each "
    "recording, in the folder itself or in NMNIST/"
)
MAX_BIN_BYTES = 2**26
MAX_CLOCK_OVERFLOWS = 10_000  # tonic's reader takes a pass over the file for each

_EVENT = np.dtype([(field, np.int64) for field in "xytp"])


def find(root: Path, part: Part, *, either_part: bool = False) -> Path | None:
    """The folder, at or just below ``root``, that holds recordings.

    Args:
        either_part: Make do with the other part's recordings.
    """
    for folder in (*subfolders(root, "NMNIST"), root):
        homes = _homes(folder, part)
        if any(_files(h) for h in homes if either_part or h in (folder, *subfolders(folder, part))):
            return folder
    return None


def holds_events(folder: Path) -> bool:
    """Whether the first .bin or .npy file in a folder really is a recording."""
    files = (file for home in _homes(folder, "test") for file in _files(home))
    try:
        return len(read_recording(next(files))) > 0
    except (StopIteration, TsslError):
        return False


def read(
    folder: Path, part: Part, source: DataSource, n_steps: int | None, sample_shape: Shape | None
) -> Split:
    """``source.bin_seconds`` must be set."""
    assert source.bin_seconds is not None
    folder = folder.resolve()
    homes = {home: files for home in _homes(folder, part) if (files := _files(home))}
    home, files = next(iter(homes.items()))
    if home not in subfolders(folder, part) and (home != folder or part == "train"):
        warn_of_one_part(folder)
    all_files = [file for part_files in homes.values() for file in part_files]
    labels = _labels(home, files, {f.parent.name for f in all_files if f.parent not in homes})
    stabilize = source.stabilize and source.name == "NMNIST"

    def recordings() -> Iterator[tuple[str, np.ndarray, int]]:
        for file, label in zip(files, labels, strict=True):
            events = read_recording(file)
            yield str(file), _stabilized(events, file) if stabilize else events, label

    name = f"{home}{' (stabilized)' if stabilize else ''}"
    binning = Binning(_sensor(all_files, sample_shape), source.bin_seconds, n_steps)
    split = binned_split(Recordings(name, files, recordings), binning, source.binary)
    # A class that appears in the other part renumbers named classes, but leaves the cache valid.
    return Split.of("raster", split.samples, None if UNLABELLED in labels else np.array(labels))


def read_recording(path: Path) -> np.ndarray:
    """Events with the fields ``t`` (microseconds), ``x`` and maybe ``y`` and ``p``."""
    if path.suffix.lower() == ".npy":
        events = read_npy(path)
        fields = [field for field in "xytp" if field in (events.dtype.names or ())]
        is_numeric = all(events.dtype[field].kind in "buif" for field in fields)
        if events.ndim != 1 or not {"x", "t"} <= set(fields) or not is_numeric:
            raise TsslError(
                f"{path} holds {events.dtype} of shape {events.shape}, not events. Save a "
                "structured array with the fields t (microseconds), x, y and p, as tonic does."
            )
        return events
    with refusing_damage(path, "a recording in N-MNIST's format"):
        size = path.stat().st_size
        check_limit(f"{path}: the size in bytes", size, MAX_BIN_BYTES, "Cut it into samples.")
        if size == 0 or size % 5:
            raise ValueError(f"{size:,} bytes are no whole events of 5" if size else "it is empty")
        if path.read_bytes()[1::5].count(240) > MAX_CLOCK_OVERFLOWS:
            raise ValueError(f"its clock overflows more than {MAX_CLOCK_OVERFLOWS:,} times")
        return import_tonic().io.read_mnist_file(str(path), dtype=_EVENT)


def _stabilized(events: np.ndarray, path: Path) -> np.ndarray:
    # Stabilizing drops what lands outside the sensor, which would hide a file of another kind.
    Binning(NMNIST_SENSOR, 1.0, 1).positions(events, str(path))
    if "y" not in (events.dtype.names or ()):
        raise TsslError(f"{path} has no field y, so it is not from N-MNIST's camera.")
    return import_tonic().datasets.nmnist.stabilize(events.copy())


def _homes(folder: Path, part: Part) -> list[Path]:
    """The part's own folder first, then the other part's. Without either, the folder itself."""
    other = "test" if part == "train" else "train"
    return [*subfolders(folder, part), *subfolders(folder, other)] or [folder]


def _files(home: Path) -> list[Path]:
    """By name and then class, which mixes the classes and gives N-MNIST the order of MNIST."""
    folders = [home, *(Path(entry) for entry in entries(home) if entry.is_dir())]
    files = [
        Path(entry)
        for folder in folders
        for entry in entries(folder)
        if entry.name.lower().endswith((".bin", ".npy"))
        and not any(pattern.fullmatch(entry.name) for pattern in BATCH_NAME.values())
    ]
    return sorted(files, key=lambda file: (len(file.name), file.name, file.parent.name))


def _labels(home: Path, files: list[Path], classes: set[str]) -> list[int]:
    """A class folder's number, or else its place in the alphabet."""
    loose = [file for file in files if file.parent == home]
    if len(loose) == len(files):
        return [UNLABELLED] * len(files)
    if loose:
        raise TsslError(f"{loose[0]} lies beside the class folders. Move it into one, or away.")
    numbered = all(name.isdecimal() and len(name) < 7 for name in classes)
    numbers = {name: int(name) if numbered else n for n, name in enumerate(sorted(classes))}
    return [numbers[file.parent.name] for file in files]


def _sensor(files: list[Path], sample_shape: Shape | None) -> Shape:
    """The network's own input if that is a picture, else N-MNIST's, else what the events span."""
    if sample_shape and len(sample_shape) == 3:
        return sample_shape
    if files[0].suffix.lower() == ".bin":
        return NMNIST_SENSOR
    if sample_shape and "y" not in (read_recording(files[0]).dtype.names or ()):
        return (math.prod(sample_shape),)
    return spanned_sensor(map(read_recording, files))
