"""Tonic's data sets by name. Tonic is GPL-3.0 and slow to import, so it is loaded on demand."""

from __future__ import annotations

import inspect
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from hardware_models.yaml_file import did_you_mean
from tssl_deploy.data import events, spike_files
from tssl_deploy.data.catalog import TONIC_CLASSES, squeezed
from tssl_deploy.data.download import DownloadError, require_online
from tssl_deploy.data.event_files import import_tonic, read_recording
from tssl_deploy.data.events import Events
from tssl_deploy.data.frames import Recordings, binned_split
from tssl_deploy.data.parts import NoValidationPartError, part_of_file
from tssl_deploy.data.reading import entries, subfolders
from tssl_deploy.data.split import Part, Request, Split

TEST_EVERY = 10  # of a set that comes in one piece, every tenth recording is for testing
UNFINISHED = ".unfinished"  # lies in a set's folder while its archive is fetched and unpacked

_SPIKE_FILE_SETS = {"SHD": (700,), "SSC": (700,)}
_ARCHIVE_IS_THE_DATA = ("DVSLip", "NTIDIGITS18")  # these cannot do without the downloaded file
# Figshare answers scripts with an empty file at the first address, and serves them at the second.
_FIGSHARE = ("https://figshare.com/ndownloader/files/", "https://ndownloader.figshare.com/files/")
_BY_HAND = {
    "DVSLip": "DVSLip is behind a page that scripts cannot pass. Download DVS-Lip.zip from "
    "https://drive.google.com/file/d/1dBEgtmctTTWJlWnuWxFtk8gfOdVVpkQ0/view into {home}.",
    "POKERDVS": "POKERDVS's download has been taken offline, and tonic does not ship it. If you "
    "have a copy, unpack it into {home} as pips_train/ and pips_test/.",
}


def find(class_name: str, root: Path) -> Path | None:
    """The folder that tonic calls ``save_to``: it keeps each set in a subfolder of that."""
    if any(entries(folder) for folder in subfolders(root, class_name)):
        return root
    return root.parent if squeezed(root.name) == squeezed(class_name) and entries(root) else None


def is_unfinished(class_name: str, root: Path) -> bool:
    """Whether a download there was interrupted, or another process is still at it."""
    return any((folder / UNFINISHED).exists() for folder in (root, *subfolders(root, class_name)))


def sensor_of(dataset: Any) -> Shape | None:
    if not getattr(dataset, "sensor_size", None):
        return None
    width, height, polarities = dataset.sensor_size
    return (width,) if height == polarities == 1 else (polarities, height, width)


def open_dataset(class_name: str, root: Path, part: Part) -> Any:
    """Tonic's own object. It downloads what is missing, and compares the checksum."""
    dataset_class = _dataset_class(class_name)
    root = root.parent if (root / UNFINISHED).exists() else root
    # The name stays, since tonic makes the folder's name from it.
    guarded = type(dataset_class.__name__, (dataset_class,), _guards(dataset_class))
    try:
        with redirect_stdout(sys.stderr):  # tonic prints its progress, and stdout may carry JSON
            dataset = guarded(str(root), **_arguments(dataset_class, part))
    except TsslError:
        raise
    except (Exception, SystemExit) as error:  # each set has its own reader, and its own errors
        if class_name in _BY_HAND and isinstance(error, SystemExit | FileNotFoundError | NameError):
            raise TsslError(_BY_HAND[class_name].format(home=root / class_name)) from error
        raise TsslError(
            f"Tonic cannot open {class_name} in {root} ({error!r}). If its files are damaged, "
            "delete them. If it needs options, pass its Dataset object from Python."
        ) from error
    if getattr(dataset, "was_downloaded", False):
        Path(dataset.location_on_system, UNFINISHED).unlink(missing_ok=True)
    return dataset


def read(class_name: str, root: Path, request: Request) -> Split:
    """As in tonic, time starts at a recording's first event."""
    part, source = request.part, replace(request.source, time_unit="us")
    source = replace(source, time_origin=source.time_origin or "first_event")
    if sensor := _SPIKE_FILE_SETS.get(class_name):
        source = replace(source, frame_shape=source.reduced(sensor))
        if file := _spike_file(class_name, root, part):
            return spike_files.read(file, replace(request, source=source))
    if part == "validation":
        raise NoValidationPartError(class_name)
    dataset = open_dataset(class_name, root, part)
    if sensor and (file := _spike_file(class_name, root, part)):
        return spike_files.read(file, replace(request, source=source))
    home = Path(dataset.location_on_system).resolve()
    rows = _rows(dataset, part)
    if not len(rows):
        raise TsslError(f"{home} holds no {part} recordings. Delete it to download it again.")
    names = sorted({target for target in dataset.targets if isinstance(target, str)})

    def recording(row: int) -> tuple[str, Events, int]:
        name = f"Recording {row} of {home}"
        try:
            found, target = _item(dataset, row, name)
            label = names.index(target) if names else int(target)
        except TsslError:
            raise
        except Exception as error:
            raise TsslError(f"{name} cannot be read as events and a class: {error!r}.") from error
        return name, replace(found, sensor=sensor_of(dataset)), label

    recordings = Recordings(
        f"{home} ({part})",
        len(rows),
        lambda place: recording(rows[place]),
        tuple(sorted(file for file in home.rglob("*") if file.is_file())),
        lambda: (recording(row)[1] for row in sorted(set(range(len(dataset))) - set(rows))),
    )
    return replace(binned_split(recordings, replace(request, source=source)), classes=tuple(names))


def _guards(dataset_class: Any) -> dict[str, Any]:
    """Methods that replace tonic's, so that what is there is used and nothing is half there."""

    def download(dataset: Any) -> None:
        require_online()
        if isinstance(getattr(dataset, "url", None), str):
            dataset.url = dataset.url.replace(*_FIGSHARE)
        home = Path(dataset.location_on_system)
        home.mkdir(parents=True, exist_ok=True)
        (home / UNFINISHED).touch()
        try:
            dataset_class.download(dataset)
        except (OSError, RuntimeError) as error:
            raise DownloadError(str(error)) from error
        if dataset_class.__name__ == "NTIDIGITS18":
            _check_md5(home / dataset.filename, dataset.file_md5)
        dataset.was_downloaded = True

    def check_exists(dataset: Any) -> bool:
        is_whole = not Path(dataset.location_on_system, UNFINISHED).exists()
        return is_whole and dataset_class._check_exists(dataset)

    guards: dict[str, Any] = {"download": download, "_check_exists": check_exists}
    has_archive = dataset_class.__name__ in (*TONIC_CLASSES, "NMNIST")
    if has_archive and dataset_class.__name__ not in _ARCHIVE_IS_THE_DATA:
        guards["_is_file_present"] = lambda _: True  # the unpacked files are enough
    if dataset_class.__name__ in _SPIKE_FILE_SETS:
        guards["_is_file_present"] = lambda x: Path(x.location_on_system, x.data_filename).exists()
    return guards


def _check_md5(file: Path, md5: str) -> None:
    """Tonic states this set's checksum, and never compares it."""
    if not import_tonic().download_utils.check_integrity(str(file), md5):
        file.unlink(missing_ok=True)
        raise DownloadError(f"{file.name} came with a wrong checksum")


def _spike_file(class_name: str, root: Path, part: Part) -> Path | None:
    files = (Path(entry) for home in subfolders(root, class_name) for entry in entries(home))
    return next((x for x in files if x.suffix == ".h5" and part_of_file(x.stem) == part), None)


def _item(dataset: Any, row: int, name: str) -> tuple[Events, Any]:
    if type(dataset).__name__ == "CIFAR10DVS":  # tonic reads these with a package that it lacks
        return read_recording(Path(dataset.data[row])), dataset.targets[row]
    array, target = dataset[row]
    return events.from_array(np.ravel(array), name), target


def _rows(dataset: Any, part: Part) -> list[int]:
    """In the order of their file names, if any: tonic keeps the order of the file system."""
    rows = list(range(len(dataset)))
    if isinstance(dataset.data, list) and dataset.data and isinstance(dataset.data[0], str):
        rows.sort(key=lambda row: dataset.data[row])
    if {"train", "split"} & set(_arguments(type(dataset), part)):
        return rows
    if part == "test":
        return rows[::TEST_EVERY]
    return [row for n, row in enumerate(rows) if n % TEST_EVERY]


def _dataset_class(name: str) -> Any:
    tonic = import_tonic()
    known = {squeezed(each): each for each in tonic.datasets.__all__}
    if squeezed(name) in known:
        return getattr(tonic.datasets, known[squeezed(name)])
    if name in TONIC_CLASSES:
        raise TsslError(f"This release of tonic lacks {name}. Run: pip install --upgrade tonic")
    raise TsslError(
        f"Tonic has no data set named {name!r}.{did_you_mean(name, known.values())} "
        f"It has {', '.join(known.values())}."
    )


def _arguments(dataset_class: Any, part: Part) -> dict[str, Any]:
    """Those of the class's options that choose the part, and one class for each recording."""
    options = {"train": part == "train", "split": part, "single_digits": True}
    parameters = inspect.signature(dataset_class).parameters
    return {name: value for name, value in options.items() if name in parameters}
