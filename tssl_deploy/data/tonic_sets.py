"""Tonic's data sets by name. Tonic is GPL-3.0 and slow to import, so it is loaded on demand."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator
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
from tssl_deploy.data.frames import Binning, Recordings, binned_split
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
    with redirect_stdout(sys.stderr):  # tonic prints its progress, and stdout may carry JSON
        return guarded(str(root), **_part_arguments(dataset_class, part))


def read(class_name: str, root: Path, part: Part, source: DataSource, n_steps: int | None) -> Split:
    """``source.bin_seconds`` must be set."""
    assert source.bin_seconds is not None
    dataset = open_dataset(class_name, root, part)
    home = Path(dataset.location_on_system).resolve()
    rows = np.arange(len(dataset))
    if not _part_arguments(type(dataset), part):
        rows = rows[(rows % TEST_EVERY == 0) == (part == "test")]
    if not len(rows):
        raise TsslError(f"{home} holds no {part} recordings. Delete it to download it again.")
    names = sorted({target for target in dataset.targets if isinstance(target, str)})

    def recordings() -> Iterator[tuple[str, np.ndarray, int]]:
        for row in rows:
            name = f"Recording {row} of {home}"
            try:
                events, target = dataset[int(row)]
                label = names.index(target) if names else int(target)
            except Exception as error:  # each set has its own reader, and its own errors
                raise TsslError(f"{name} cannot be read as events and a class: {error}.") from error
            yield name, events, label

    files = sorted(file for file in home.rglob("*") if file.is_file())
    binning = Binning(_sensor(dataset), source.bin_seconds, n_steps)
    return binned_split(Recordings(f"{home} ({part})", files, recordings), binning, source.binary)


def _dataset_class(name: str) -> Any:
    datasets = import_tonic().datasets
    known = {squeezed(known): known for known in datasets.__all__}
    if squeezed(name) not in known:
        raise TsslError(
            f"Tonic has no data set named {name!r}.{did_you_mean(name, known.values())} "
            f"It has {', '.join(known.values())}."
        )
    return getattr(datasets, known[squeezed(name)])


def _part_arguments(dataset_class: Any, part: Part) -> dict[str, Any]:
    parameters = inspect.signature(dataset_class.__mro__[0]).parameters
    if "train" in parameters:
        return {"train": part == "train"}
    return {"split": part} if "split" in parameters else {}


def _sensor(dataset: Any) -> Shape:
    width, height, polarities = dataset.sensor_size
    return (width,) if height == polarities == 1 else (polarities, height, width)
