"""One recording in a file: a camera's own format, N-MNIST's, or a list of events."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data import events
from tssl_deploy.data.array_files import NpzFile, read_npy
from tssl_deploy.data.events import Events
from tssl_deploy.data.reading import MAX_LOADED_BYTES, import_extra, refusing_damage
from tssl_deploy.data.tables import Table, read_table

NMNIST_SENSOR = (2, 34, 34)
MAX_BIN_BYTES = 2**26
MAX_CLOCK_OVERFLOWS = 10_000  # tonic's reader takes a pass over the file for each
MAX_HEADER_BYTES = 2**14

NMNIST_EVENT = np.dtype([(field, np.int64) for field in "xytp"])
_CAMERA_SUFFIXES = (".aedat4", ".aedat", ".raw", ".dat")
_UNSTATED_SIZE = (2**14, 2**14)  # stands in where a header gives none

Content = Events | np.ndarray | NpzFile | Table


def read_content(path: Path) -> Content:
    """What a file holds. Arrays and tables may or may not be events."""
    suffix = path.suffix.lower()
    if suffix == ".bin":
        return _read_nmnist(path)
    if suffix in _CAMERA_SUFFIXES and (suffix != ".dat" or _start_of(path).startswith(b"%")):
        return _read_camera(path)
    if suffix == ".npy":
        return read_npy(path)
    return NpzFile(path) if suffix == ".npz" else read_table(path)


def read_recording(path: Path) -> Events:
    return as_events(read_content(path), str(path))


def looks_like_events(content: Content) -> bool:
    if isinstance(content, Events):
        return True
    if isinstance(content, NpzFile):
        if "events" in content or list(content) == ["arr_0"]:
            return looks_like_events(_event_array(content))
        return events.names_events(content) and all(
            content[key].ndim <= 1 for key in content if key.lower() == "x"
        )
    if isinstance(content, np.ndarray):
        return bool(content.dtype.names) or events.column_order(content) is not None
    if not content.has_header:
        return events.column_order(content.values) is not None
    if not events.names_events(content.names):
        return False
    places = content.values[:, [events.names_a_place(name) for name in content.names]]
    return bool(((places >= 0) & (places == np.rint(places))).all())


def as_events(content: Content, name: str) -> Events:
    if isinstance(content, Events):
        return content
    if isinstance(content, np.ndarray):
        return events.from_array(content, name)
    if isinstance(content, NpzFile):
        if "events" in content or len(content) == 1:
            return events.from_array(_event_array(content), name)
        return events.from_fields(content, name)
    columns = [n for n, heading in enumerate(content.names) if heading]
    if not content.has_header:
        return events.from_array(content.numbers(columns), name)
    columns = [n for n in columns if content.holds_numbers(n)]
    fields = zip((content.names[n] for n in columns), content.numbers(columns).T, strict=True)
    return events.from_fields(dict(fields), name)


def import_tonic() -> ModuleType:
    return import_extra("tonic", "events")


def _event_array(file: NpzFile) -> np.ndarray:
    return file["events" if "events" in file else next(iter(file))]


def _start_of(path: Path) -> bytes:
    with refusing_damage(path, "a recording"), path.open("rb") as file:
        return file.read(MAX_HEADER_BYTES)


def _read_nmnist(path: Path) -> Events:
    with refusing_damage(path, "a recording in N-MNIST's format"):
        size = path.stat().st_size
        check_limit(f"{path}: the size in bytes", size, MAX_BIN_BYTES, "Cut it into samples.")
        if size == 0 or size % 5:
            raise ValueError(f"{size:,} bytes are no whole events of 5" if size else "it is empty")
        if path.read_bytes()[1::5].count(240) > MAX_CLOCK_OVERFLOWS:
            raise ValueError(f"its clock overflows more than {MAX_CLOCK_OVERFLOWS:,} times")
        array = import_tonic().io.read_mnist_file(str(path), dtype=NMNIST_EVENT)
    return replace(events.from_array(array, str(path)), unit="us", sensor=NMNIST_SENSOR)


def _read_camera(path: Path) -> Events:
    """Through faery, which is LGPL. Expelliarmus, which tonic brings, misreads EVT 3's clock."""
    start = _start_of(path)
    if start.startswith(b"#!AER-DAT") and not start.startswith(b"#!AER-DAT4"):
        raise TsslError(f"{path} is in an AEDAT format before 4. Convert it with iniVation's DV.")
    faery = import_extra("faery", "events")
    packets, n_bytes = [], 0
    try:
        (width, height), stream = _camera_stream(faery, path, start)
        for packet in stream:
            packets.append(packet)
            n_bytes += packet.nbytes
            check_limit(f"{path}: the events' size in bytes", n_bytes, MAX_LOADED_BYTES, "Cut it.")
        if not any(map(len, packets)):
            raise ValueError("it holds no events")
    except (TsslError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic of its Rust code is no Exception
        raise TsslError(
            f"{path} is damaged or is no event camera's recording: {error}. Copy it again."
        ) from error
    array = np.concatenate(packets)
    t, x, y, polarity = (array[field] for field in array.dtype.names or ())
    sensor = None if (width, height) == _UNSTATED_SIZE else (2, height, width)
    return Events(t, x, y, polarity > 0, "us", sensor)


def _camera_stream(faery: ModuleType, path: Path, start: bytes) -> tuple[Shape, Iterable[Any]]:
    """The sensor's width and height, and arrays of t, x, y and polarity."""
    if path.suffix.lower() == ".dat":  # its stream would refuse the older type of N-CARS's files
        decoder = faery.dat.Decoder(path, _UNSTATED_SIZE, "dat2")
        if decoder.event_type == "trigger":
            raise ValueError("it holds triggers")
        return decoder.dimensions, decoder
    if path.suffix.lower() == ".raw":
        if not start.startswith(b"%"):
            raise ValueError("it has no header that tells its encoding")
        decoder = faery.evt.Decoder(path, _UNSTATED_SIZE, None)
        return decoder.dimensions, (packet["events"] for packet in decoder if "events" in packet)
    stream = faery.events_stream_from_file(path, file_type="aedat")
    return stream.dimensions(), stream
