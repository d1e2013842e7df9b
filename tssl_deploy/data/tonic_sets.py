"""Tonic's data sets by name. Tonic is GPL-3.0 and slow to import, so it is loaded on demand."""

from __future__ import annotations

import inspect
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from hardware_models.yaml_file import did_you_mean
from tssl_deploy.data.catalog import squeezed
from tssl_deploy.data.download import DownloadError, require_online
from tssl_deploy.data.frames import Binning, Recordings, binned_split, spanned_sensor
from tssl_deploy.data.reading import entries, subfolders
from tssl_deploy.data.split import DataSource, Part, Split

TEST_EVERY = 10  # of a set that comes in one piece, every tenth recording is for testing


def import_tonic() -> ModuleType:
    try:
        import tonic
    except ImportError as error:
        raise TsslError(
            f"Reading these events needs tonic ({error}). "
            "Install it with: pip install 'tssl-deploy[events]'"
        ) from error
    return tonic


def find(class_name: str, root: Path) -> Path | None:
    """The folder that tonic calls ``save_to``: it keeps each set in a subfolder of that."""
    if any(entries(folder) for folder in subfolders(root, class_name)):
        return root
    return root.parent if squeezed(root.name) == squeezed(class_name) and entries(root) else None


def open_dataset(class_name: str, root: Path, part: Part) -> Any:
    """Tonic's own object. It downloads what is missing, and compares the checksum."""
    dataset_class = _dataset_class(class_name)

    def download(dataset: Any) -> None:
        require_online()
        try:
            dataset_class.download(dataset)
        except (OSError, RuntimeError) as error:
            raise DownloadError(str(error)) from error

    # The name stays, since tonic makes the folder's name from it.
    guarded = type(dataset_class.__name__, (dataset_class,), {"download": download})
    try:
        with redirect_stdout(sys.stderr):  # tonic prints its progress, and stdout may carry JSON
            return guarded(str(root), **_arguments(dataset_class, part))
    except TsslError:
        raise
    except (Exception, SystemExit) as error:  # each set has its own reader, and its own errors
        raise TsslError(
            f"Tonic cannot open {class_name} in {root} ({error!r}). If its files are damaged, "
            "delete them. If it needs options, save its recordings as a folder of .npy files."
        ) from error


def read(class_name: str, root: Path, part: Part, source: DataSource, n_steps: int | None) -> Split:
    """``source.bin_seconds`` must be set. As in tonic, time starts at a recording's first event."""
    assert source.bin_seconds is not None
    dataset = open_dataset(class_name, root, part)
    home = Path(dataset.location_on_system).resolve()
    rows = _rows(dataset, part)
    if not len(rows):
        raise TsslError(f"{home} holds no {part} recordings. Delete it to download it again.")
    names = sorted({target for target in dataset.targets if isinstance(target, str)})

    def recording(row: int) -> tuple[str, np.ndarray, int]:
        name = f"Recording {row} of {home}"
        try:
            events, target = dataset[row]
            events = events.copy()
            events["t"] -= events["t"].min() if len(events) else 0
            return name, events, names.index(target) if names else int(target)
        except Exception as error:
            raise TsslError(f"{name} cannot be read as events and a class: {error!r}.") from error

    if getattr(dataset, "sensor_size", None):
        width, height, polarities = dataset.sensor_size
        sensor: Shape = (width,) if height == polarities == 1 else (polarities, height, width)
    else:
        sensor = spanned_sensor(recording(row)[1] for row in range(len(dataset)))
    files = sorted(file for file in home.rglob("*") if file.is_file())
    recordings = Recordings(f"{home} ({part})", files, lambda: map(recording, rows))
    return binned_split(recordings, Binning(sensor, source.bin_seconds, n_steps), source.binary)


def _rows(dataset: Any, part: Part) -> list[int]:
    """In the order of their file names, if any: tonic keeps the order of the file system."""
    rows = list(range(len(dataset)))
    if isinstance(dataset.data, list) and dataset.data and isinstance(dataset.data[0], str):
        rows.sort(key=lambda row: dataset.data[row])
    if {"train", "split"} & set(_arguments(type(dataset), part)):
        return rows
    return [row for n, row in enumerate(rows) if (n % TEST_EVERY == 0) == (part == "test")]


def _dataset_class(name: str) -> Any:
    datasets = import_tonic().datasets
    known = {squeezed(known): known for known in datasets.__all__}
    if squeezed(name) not in known:
        raise TsslError(
            f"Tonic has no data set named {name!r}.{did_you_mean(name, known.values())} "
            f"It has {', '.join(known.values())}."
        )
    return getattr(datasets, known[squeezed(name)])


def _arguments(dataset_class: Any, part: Part) -> dict[str, Any]:
    """Those of the class's options that choose the part, and one class for each recording."""
    options = {"train": part == "train", "split": part, "single_digits": True}
    parameters = inspect.signature(dataset_class).parameters
    return {name: value for name, value in options.items() if name in parameters}
