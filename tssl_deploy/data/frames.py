"""Events binned into frames, and the file that holds them.

A recording is kept as the sorted positions of its events in its flattened raster: four bytes an
event, however many steps there are. The file is those positions for all recordings (uint32), then
a row of int64 for each recording, then a trailer. It is mapped into memory, so a data set of any
size streams.
"""

from __future__ import annotations

import logging
import math
import struct
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from exporters.axes import Expected
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data.arrays import check_sample_size
from tssl_deploy.data.binning import Binning, Oddity, guess_origin, guess_unit, spanned_sensor
from tssl_deploy.data.cache import Fingerprint, cached, digest
from tssl_deploy.data.catalog import describe
from tssl_deploy.data.events import Events
from tssl_deploy.data.split import DataSource, Request, Split, spread

logger = logging.getLogger(__name__)

FORMAT_VERSION = 2  # part of each file's path, so no version ever opens another's files
SURVEYED = 32  # recordings from which the clock is guessed
NOTABLE_SHARE = 0.01  # of the events: to leave out more gets a warning

_ROW = np.dtype([(name, "<i8") for name in ("end", "label", "n_late", "steps_needed", "oddities")])
_TRAILER = struct.Struct("<8sqq")  # mark, recordings, events
_MARK = b"TSSLBINS"


@dataclass(frozen=True)
class Recordings:
    """Event recordings, not yet read.

    Attributes:
        name: Says which they are and how they are prepared. The same name shares a cache file.
        fetch: Gives a recording's name and events, and its class if only reading it tells.
        files: A change in any of these makes the cache stale. Without any, nothing is cached.
        others: Gives the recordings of the data set's other parts, which share the sensor.
    """

    name: str
    count: int
    fetch: Callable[[int], tuple[str, Events, int | None]]
    files: tuple[Path, ...] = ()
    others: Callable[[], Iterable[Events]] = tuple

    @classmethod
    def of(cls, events: Events, name: str) -> Recordings:
        return cls(name, 1, lambda _: (name, events, None))

    def surveyed(self) -> list[Events]:
        return [self.fetch(int(row))[1] for row in spread(self.count, SURVEYED)]


@dataclass(frozen=True, eq=False)
class Frames:
    """Rasters ``(n, steps, *frame)``, made as they are fetched: uint8 spikes or int16 counts.

    Attributes:
        steps_needed: For each recording, to keep all of its events.
    """

    positions: np.ndarray
    starts: np.ndarray
    shape: Shape
    binary: bool
    steps_needed: np.ndarray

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


def binned_split(recordings: Recordings, request: Request) -> Split:
    expected = request.expected
    if expected.kind == "image":
        raise TsslError(f"{recordings.name} holds events, and the model takes still samples.")
    source = _settled_source(recordings, request.source, expected)
    binning = Binning.of(source, expected.n_steps)
    check_sample_size(binning.frame, binning.n_steps or 1, recordings.name)
    positions, table = _binned(recordings, binning)
    starts = np.r_[0, table["end"]]
    n_steps = binning.n_steps or int(table["steps_needed"].max())
    _report(recordings.name, table, replace(binning, n_steps=n_steps), source)
    shape = (len(table), n_steps, *binning.frame)
    frames = Frames(positions, starts, shape, source.binary, table["steps_needed"])
    labels = None if (table["label"] < 0).any() else table["label"].copy()
    intake = replace(expected.intake, values="numbers")
    expected = replace(
        expected, kind="raster", shape=expected.shape or binning.frame, intake=intake
    )
    return replace(Split.of("raster", frames, labels), expected=expected, source=source)


def _settled_source(recordings: Recordings, source: DataSource, expected: Expected) -> DataSource:
    unit, origin = source.time_unit, source.time_origin
    if unit is None or origin is None:
        some = recordings.surveyed()
        unit = unit or guess_unit(some)
        origin = origin or guess_origin(some, unit)
    bin_seconds = source.bin_seconds
    if bin_seconds is None:
        bin_seconds = describe("events").bin_seconds
    return replace(
        source,
        bin_seconds=bin_seconds,
        time_unit=unit,
        time_origin=origin,
        frame_shape=source.frame_shape or _frame_shape(recordings, source, expected.shape),
    )


def _frame_shape(recordings: Recordings, source: DataSource, wanted: Shape | None) -> Shape:
    """The network's own input if that is a picture, else the sensor's, else what events span."""
    if wanted and len(wanted) > 1:
        return (1, *wanted)[-3:]
    first = recordings.fetch(0)[1]
    if first.sensor:
        return source.reduced(first.sensor)
    if wanted and first.y is None:
        return wanted
    own = (recordings.fetch(row)[1] for row in range(recordings.count))
    sensor = spanned_sensor(each for part in (own, recordings.others()) for each in part)
    return source.reduced(sensor)


def _report(name: str, table: np.ndarray, binning: Binning, source: DataSource) -> None:
    def count(oddity: Oddity) -> int:
        return int(np.count_nonzero(table["oddities"] & int(oddity)))

    if n_silent := np.count_nonzero(np.diff(table["end"], prepend=0) == 0):
        logger.warning("%s: %d recordings have no event within the steps.", name, n_silent)
    if moved := count(Oddity.OWN_CLOCK):
        logger.warning(
            "%s: %d recordings begin after the last step, as on a camera's clock, so their time "
            "starts at their first event. 'time_origin: first_event' in a config does so for all.",
            name,
            moved,
        )
    if (instant := count(Oddity.ONE_STEP)) and binning.n_steps != 1:
        logger.warning(
            "%s: in %d recordings every event falls into the first step. Their unit of time is "
            "taken as '%s'. For another, name the field t_s or t_ms, or train with 'time_unit'.",
            name,
            instant,
            binning.time_unit,
        )
    if unsigned := count(Oddity.NO_POLARITY):
        logger.warning("%s: %d recordings have no polarity, so all is 'off'.", name, unsigned)
    if n_late := int(table["n_late"].sum()):
        share = n_late / (n_late + table["end"][-1])
        needed = int(table["steps_needed"].max())
        # N-MNIST's recipes leave out late events on purpose.
        is_notable = share >= NOTABLE_SHARE and source.name != "NMNIST"
        logger.log(
            logging.WARNING if is_notable else logging.INFO,
            "%s: %d steps of %g s leave out %.1f %% of the events. To keep all, train with "
            "'n_steps: %d', or with 'bin_seconds: %g'.",
            name,
            binning.n_steps,
            binning.bin_seconds,
            100 * share,
            needed,
            binning.bin_seconds * math.ceil(needed / (binning.n_steps or 1)),
        )


def _binned(recordings: Recordings, binning: Binning) -> tuple[np.ndarray, np.ndarray]:
    write = partial(_write, recordings, binning)
    if not recordings.files:
        with tempfile.TemporaryFile() as file:
            write(file)
            file.flush()
            content = _open(file)
        assert content is not None
        return content
    fingerprint = Fingerprint()
    for each in recordings.files:
        fingerprint.add(each)
    place = f"frames/v{FORMAT_VERSION}-{digest((recordings.name, binning))}"
    return cached(place, fingerprint, write, _open)


def _write(recordings: Recordings, binning: Binning, file: BinaryIO) -> None:
    if recordings.files:
        logger.info("Binning the events of %s. This is done once.", recordings.name)
    table, end = np.zeros(recordings.count, _ROW), 0
    for row in range(recordings.count):
        name, events, label = recordings.fetch(row)
        positions, n_late, steps_needed, oddities = binning.bin(events, name)
        file.write(positions.data)
        end += len(positions)
        table[row] = (end, -1 if label is None else label, n_late, steps_needed, oddities)
    file.write(table.tobytes())
    file.write(_TRAILER.pack(_MARK, len(table), end))


def _open(file: Path | BinaryIO) -> tuple[np.ndarray, np.ndarray] | None:
    """The positions and the table, or None if the file is missing or not whole."""
    try:
        content = np.asarray(np.memmap(file, np.uint8, "r"))
        mark, count, n_events = _TRAILER.unpack(content[-_TRAILER.size :].data)
    except (OSError, ValueError, struct.error):
        return None
    if mark != _MARK or len(content) != 4 * n_events + _ROW.itemsize * count + _TRAILER.size:
        return None
    table = content[4 * n_events : -_TRAILER.size].copy().view(_ROW)
    return content[: 4 * n_events].view("<u4"), table
