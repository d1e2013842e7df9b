"""Telling what a user's file or folder holds, and handing it to its reader."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from exporters.samples import check_numbers
from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from tssl_deploy.data import event_folders, pictures, spike_files, table_labels, table_samples
from tssl_deploy.data.array_files import NpyFiles, NpzFile
from tssl_deploy.data.arrays import Singles, as_split
from tssl_deploy.data.catalog import describe
from tssl_deploy.data.event_files import Content, as_events, looks_like_events, read_content
from tssl_deploy.data.events import Events
from tssl_deploy.data.folders import BINARY, PICTURES, TABLES, Layout, class_names
from tssl_deploy.data.frames import Recordings, binned_split
from tssl_deploy.data.named_arrays import holds_samples, read_named
from tssl_deploy.data.parts import WHOLE, choose_part, part_of_file
from tssl_deploy.data.reading import MAX_LOADED_BYTES, entries, subfolders
from tssl_deploy.data.split import Request, Split
from tssl_deploy.data.tables import Table
from tssl_deploy.data.targets import labelled

Reader = Callable[[Request], Split]

_SURE_SET_FILES = (".npz", *TABLES, *spike_files.SUFFIXES)  # whereas a .txt may be a mere note
SET_FILES = (*_SURE_SET_FILES, ".txt")  # each may hold a whole part
SUFFIXES = (*SET_FILES, *BINARY, *PICTURES)
LAYOUT = (
    "an .npz, .csv or .h5 file, or a folder with Train/<class>/ and Test/<class>/ with one .bin, "
    ".npy or other recording, picture or table for each sample"
)


def find(path: Path, *, is_wanted: bool = True) -> Reader | None:
    """How to read a file or a folder, or None if it holds nothing that can be read.

    Args:
        is_wanted: If not, another data set is looked for, and stray files must not pass for it.
    """
    if not path.is_dir():
        is_known = path.is_file() and path.suffix.lower() in SUFFIXES
        return partial(_read_only_file, path) if is_known else None
    folders = [*subfolders(path, "NMNIST"), _unwrapped(path)] if is_wanted else [path]
    for folder in folders:
        layout = Layout.find(folder, in_classes=True)
        if layout is None and (reader := _set_files(folder, is_wanted)):
            return reader
        layout = layout or Layout.find(folder, in_classes=False)
        if layout and (is_wanted or _is_unmistakable(layout)):
            return partial(_read_folder, layout)
    return None


def read_file(path: Path, request: Request) -> Split:
    """All the samples in a file, or of an .npz file those of the requested part."""
    suffix, name = path.suffix.lower(), str(path)
    if suffix in PICTURES:
        return pictures.read_pictures([path], request)
    if suffix in spike_files.SUFFIXES:
        return spike_files.read(path, request)
    if suffix not in SUFFIXES:
        raise TsslError(f"{path} is of no known type. Give one of {', '.join(SUFFIXES)}.")
    return _read_content(read_content(path), request, name)


def holds_events(path: Path) -> bool:
    """Whether a file or a folder holds recordings, for a network that names no data set."""
    if not path.is_dir():
        suffix = path.suffix.lower()
        if suffix in spike_files.SUFFIXES:
            return True
        if suffix in PICTURES or suffix not in SUFFIXES:
            return False
        return looks_like_events(read_content(path))
    has_spike_files = any(x.name.lower().endswith(spike_files.SUFFIXES) for x in entries(path))
    folders = {path, _unwrapped(path)}
    return has_spike_files or any(
        event_folders.find(folder, "test") or event_folders.find(folder, "train")
        for folder in folders
    )


def is_recording(content: Content, request: Request) -> bool:
    """Whether to read this as events. Plain numbers are none to a model of other samples."""
    if isinstance(content, Events) or (isinstance(content, np.ndarray) and content.dtype.names):
        return True
    source, expected = request.source, request.expected
    takes_events = source.frame_shape or describe(source.name).kind == "raster"
    is_of_other_samples = expected.intake.values and not takes_events
    if expected.kind == "image" or request.axes or (source.columns and not takes_events):
        return False
    if is_of_other_samples and expected.shape == (4,) and not isinstance(content, NpzFile):
        return False
    return looks_like_events(content)


def _read_content(content: Content, request: Request, name: str) -> Split:
    if isinstance(content, Events) or is_recording(content, request):
        return binned_split(Recordings.of(as_events(content, name), name), request)
    if isinstance(content, Table):
        return table_samples.read_samples(content, request)
    if isinstance(content, NpzFile):
        return read_named(content, request, name)
    return as_split(content, request, name)


def _read_only_file(path: Path, request: Request) -> Split:
    if path.suffix.lower() != ".npz":  # which tells its own parts
        choose_part([WHOLE], request.part, path)  # warns, or refuses a validation part
    return read_file(path, request)


def _unwrapped(folder: Path) -> Path:
    """An archive often unpacks into one more folder."""
    listing = entries(folder)
    inner = [Path(entry) for entry in listing if entry.is_dir()]
    if len(inner) == 1 and not part_of_file(inner[0].name):
        holds_folders = any(entry.is_dir() for entry in entries(inner[0]))
        holds_sets = holds_folders or _set_files(inner[0], is_wanted=False)
        if holds_sets and not any(x.name.lower().endswith(_SURE_SET_FILES) for x in listing):
            return inner[0]
    return folder


def _set_files(folder: Path, is_wanted: bool) -> Reader | None:
    """A file for each part, as ``train.csv`` and ``test.csv``, or ``x_train.npy`` and so on."""
    files = [Path(entry) for entry in entries(folder) if entry.is_file()]
    arrays = NpyFiles([file for file in files if file.suffix.lower() == ".npy"])
    if holds_samples(arrays) and len(arrays) > 1:
        return lambda request: read_named(arrays, request, str(folder))
    for suffix in SET_FILES:
        alike = [file for file in files if file.suffix.lower() == suffix]
        parts = [part_of_file(file.stem) for file in alike]
        named = {part: file for part, file in zip(parts, alike, strict=True) if part}
        if named and len(named) == len(parts) - parts.count(WHOLE):
            return partial(_read_part_file, folder, named)
        if is_wanted and len(alike) == len(files) == 1:
            return partial(_read_only_file, alike[0])
    return None


def _read_part_file(folder: Path, files: dict[str, Path], request: Request) -> Split:
    path = files[choose_part(files, request.part, folder)]
    if path.suffix.lower() in spike_files.SUFFIXES:
        return spike_files.read(path, request, [file for file in files.values() if file != path])
    if path.suffix.lower() == ".npz":  # it is one part, and must not be asked for parts of its own
        request = replace(request, part="test")
    return read_file(path, request)


def _is_unmistakable(layout: Layout) -> bool:
    if layout.suffixes == PICTURES:
        return True
    try:
        return looks_like_events(read_content(layout.first))
    except TsslError:
        return False


def _read_folder(layout: Layout, request: Request) -> Split:
    if layout.suffixes == PICTURES:
        return pictures.read_folder(layout, request)
    is_of_events = describe(request.source.name).kind == "raster"
    if is_of_events or is_recording(read_content(layout.first), request):
        return event_folders.read(layout, request)
    home = layout.home_of(request.part)
    files, samples, n_bytes = layout.files(home), [], 0
    step_labels: list[np.ndarray] = []
    for path, _ in files:
        sample, labels, request = _one_sample(path, request)
        samples.append(sample)
        if labels is not None:
            step_labels.append(labels)
        n_bytes += sample.nbytes
        remedy = "Save them in one .npz file with numpy.savez, which is read piece by piece."
        check_limit(f"{home}: the samples' size in bytes", n_bytes, MAX_LOADED_BYTES, remedy)
    split = as_split(Singles.of(samples), request, str(home))
    names = class_names(files)
    if names is None and len(step_labels) == len(files):
        labels = table_labels.labels_of_files(step_labels, request.expected, str(home))
        return replace(labelled(split, labels, f"The labels in {home}"), source=request.source)
    return replace(layout.labelled(split, names), source=request.source)


def _one_sample(path: Path, request: Request) -> tuple[np.ndarray, np.ndarray | None, Request]:
    """A table is a series, and may label its steps. The first one's columns hold for all."""
    content = read_content(path)
    if isinstance(content, Table):
        sample, columns, label_columns = table_samples.one_sample(content, request)
        source = replace(request.source, columns=request.source.columns or columns)
        request = replace(request, source=source)
        labels = table_labels.step_labels(content, label_columns) if label_columns else None
        if not request.axes:
            request = request.expecting("raster")
        return sample, labels, request
    if isinstance(content, NpzFile) and len(content) == 1:
        (content,) = content.values()
    if not isinstance(content, np.ndarray):
        raise TsslError(f"{path} holds more than the one array of a sample. Move it away.")
    check_numbers(content, str(path))
    return content, None, request
