"""Events binned into frames, and the cache that holds them.

A recording is kept as the sorted positions of its events in its flattened raster: four bytes an
event, however many steps there are. A cache file is those positions for all recordings (uint32),
then where each recording starts and the last one ends (int64), then the labels (int64), then a
trailer. It is mapped into memory, so a data set of any size streams.
"""

from __future__ import annotations

import hashlib
import logging
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from exporters.files import atomic_file, cache_dir
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data.arrays import check_sample_size
from tssl_deploy.data.split import Split

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1  # part of each file's path, so no version ever opens another's files
UNLABELLED = -1
_TRAILER = struct.Struct("<8sqq")  # mark, recordings, events
_MARK = b"TSSLBINS"


@dataclass(frozen=True)
class Binning:
    """How events become a raster.

    Attributes:
        sensor: (polarities, rows, columns), or (channels,) for sound. With one polarity, both
            kinds of event fall together.
        n_steps: Later events are dropped. None takes the longest recording.
    """

    sensor: Shape
    bin_seconds: float
    n_steps: int | None

    def positions(self, events: np.ndarray, name: str) -> np.ndarray:
        """Where events fall in the flattened raster. Step k is from k bins up to k + 1, exclusive.

        ``events`` has the fields ``t`` (microseconds from 0), ``x`` and maybe ``y`` and ``p``.
        """
        if not (np.isfinite(events["t"]) & (events["t"] >= 0)).all():
            raise TsslError(f"{name} has negative or NaN times. Count microseconds from 0.")
        # Rounded, since 0.000123 * 1e6 is not quite 123, and events on an edge would slip.
        steps = events["t"].astype(np.float64) // round(self.bin_seconds * 1e6, 6)
        inputs = self._inputs(events, name)
        if self.n_steps is None:
            check_sample_size(self.sensor, int(steps.max(initial=0)) + 1, name)
        kept = steps < (self.n_steps or math.inf)
        return np.sort((steps[kept] * math.prod(self.sensor) + inputs[kept]).astype("<u4"))

    def _inputs(self, events: np.ndarray, name: str) -> np.ndarray:
        fields = events.dtype.names or ()
        zeros = np.zeros(len(events), np.int64)
        sizes = (1, 1, *self.sensor)[-3:]
        polarity = events["p"] > 0 if "p" in fields and sizes[0] > 1 else zeros
        y, x = events["y"] if "y" in fields else zeros, events["x"]
        if not ((y >= 0) & (y < sizes[1]) & (x >= 0) & (x < sizes[2])).all():
            raise TsslError(
                f"{name} has events at x from {x.min()} to {x.max()} and y from {y.min()} to "
                f"{y.max()}, outside a sensor of shape {self.sensor}. "
                "Is it a recording of this data set?"
            )
        return np.ravel_multi_index([axis.astype(np.int64) for axis in (polarity, y, x)], sizes)


def spanned_sensor(recordings: Iterable[np.ndarray]) -> Shape:
    """The smallest sensor that holds all of these events."""
    sizes = {"x": 1}
    for events in recordings:
        for field in {"x", "y"}.intersection(events.dtype.names or ()):
            last = int(np.nan_to_num(events[field]).max(initial=0))
            sizes[field] = max(sizes.get(field, 1), last + 1)
    return (2, sizes["y"], sizes["x"]) if "y" in sizes else (sizes["x"],)


@dataclass(frozen=True, eq=False)
class Frames:
    """Rasters ``(n, steps, *sensor)``, made as they are fetched: uint8 spikes or int16 counts."""

    positions: np.ndarray
    starts: np.ndarray
    shape: Shape
    binary: bool

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        dtype = np.uint8 if self.binary else np.int16
        rasters = np.zeros((len(rows), math.prod(self.shape[1:])), dtype)
        for raster, row in zip(rasters, rows, strict=True):
            positions = self.positions[self.starts[row] : self.starts[row + 1]]
            if self.binary:
                raster[positions] = 1
            else:
                cells, counts = np.unique(positions, return_counts=True)
                raster[cells] = counts.clip(max=np.iinfo(np.int16).max)
        return rasters.reshape(len(rows), *self.shape[1:])


@dataclass(frozen=True)
class Recordings:
    """Event recordings, not yet read.

    Attributes:
        name: Says which they are and how they are prepared. The same name shares a cache file.
        files: What they are read from. A change in any of these makes the cache stale.
        read: Yields each recording's name, events and label.
    """

    name: str
    files: list[Path]
    read: Callable[[], Iterator[tuple[str, np.ndarray, int]]]


def binned_split(recordings: Recordings, binning: Binning, binary: bool) -> Split:
    if not 1e-9 <= binning.bin_seconds < math.inf:
        raise TsslError(f"The bin width is {binning.bin_seconds} s. Give 1e-9 s or more.")
    check_sample_size(binning.sensor, binning.n_steps or 1, recordings.name)
    positions, starts, labels = _cached(recordings, binning)
    if n_silent := np.count_nonzero(np.diff(starts) == 0):
        logger.warning(
            "%s: %d recordings have no event within the steps. Do their times start at 0?",
            recordings.name,
            n_silent,
        )
    lasts = positions[starts[1:][np.diff(starts) > 0] - 1]
    n_steps = binning.n_steps or int(lasts.max(initial=0)) // math.prod(binning.sensor) + 1
    frames = Frames(positions, starts, (len(labels), n_steps, *binning.sensor), binary)
    return Split.of("raster", frames, None if (labels == UNLABELLED).any() else labels)


def _cached(recordings: Recordings, binning: Binning) -> tuple[np.ndarray, ...]:
    folder = cache_dir() / "frames" / f"v{FORMAT_VERSION}-{_digest((recordings.name, binning))}"
    path = folder / f"{_digest([_state(file) for file in recordings.files])}.bins"
    if content := _open(path):
        return content
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):
            if content := _open(path):  # another process has written it meanwhile
                return content
            for stale in folder.glob("*.bins"):  # also what a killed writer has left
                with suppress(OSError):  # Windows keeps a file that is still mapped
                    stale.unlink()
            _write(path, recordings, binning)
            return _open(path)
    except OSError as error:
        raise TsslError(
            f"Cannot keep binned events in {folder}: {error.strerror}. "
            "Set TSSL_CACHE_DIR to a folder that can be written."
        ) from error


def _state(file: Path) -> tuple[object, ...]:
    try:
        status = file.stat()
    except OSError as error:
        raise TsslError(f"Cannot read {file}: {error.strerror}. Restore or remove it.") from error
    return str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:20]


def _write(path: Path, recordings: Recordings, binning: Binning) -> None:
    logger.info("Binning the events of %s. This is done once.", recordings.name)
    starts, labels = [0], []
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        for name, events, label in recordings.read():
            positions = binning.positions(events, name)
            file.write(positions.data)
            starts.append(starts[-1] + len(positions))
            labels.append(label)
        file.write(np.array(starts + labels, "<i8").data)
        file.write(_TRAILER.pack(_MARK, len(labels), starts[-1]))


def _open(path: Path) -> tuple[np.ndarray, ...]:
    """Positions, starts and labels, or nothing if the file is missing or not whole."""
    try:
        content = np.asarray(np.memmap(path, np.uint8, "r"))
        mark, count, n_events = _TRAILER.unpack(content[-_TRAILER.size :].data)
    except (OSError, ValueError, struct.error):
        return ()
    if mark != _MARK or len(content) != 4 * n_events + 8 * (2 * count + 1) + _TRAILER.size:
        return ()
    table = content[4 * n_events : -_TRAILER.size].copy().view("<i8")
    return content[: 4 * n_events].view("<u4"), table[: count + 1], table[count + 1 :]
