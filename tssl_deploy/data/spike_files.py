"""HDF5 files of spikes, as the Spiking Heidelberg Digits and Speech Commands come."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from hardware_models.errors import TsslError
from tssl_deploy.data.events import Events
from tssl_deploy.data.frames import Recordings, binned_split
from tssl_deploy.data.labels import with_class_names
from tssl_deploy.data.reading import refusing_damage
from tssl_deploy.data.split import Request, Split
from tssl_deploy.data.targets import labelled

SUFFIXES = (".h5", ".hdf5")


def read(path: Path, request: Request, others: Iterable[Path] = ()) -> Split:
    """``others`` are the files of the data set's other parts."""

    def other_recordings() -> Iterator[Events]:
        for other in others:
            with _opened(other) as theirs:
                yield from (_events(theirs, row) for row in range(len(theirs["spikes/times"])))

    with _opened(path) as file:
        recordings = Recordings(
            str(path.resolve()),
            len(file["spikes/times"]),
            lambda row: (f"Recording {row} of {path}", _events(file, row), None),
            (path.resolve(),),
            other_recordings,
        )
        split = binned_split(recordings, request)
        if "labels" in file:
            split = labelled(split, file["labels"][()], f"'labels' in {path}")
        return with_class_names(split, file["extra/keys"][()]) if "extra/keys" in file else split


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with refusing_damage(path, "an HDF5 file of spikes"), h5py.File(path, "r") as file:
        arrays = [file.get(key) for key in ("spikes/times", "spikes/units")]
        if not all(isinstance(each, h5py.Dataset) and each.shape for each in arrays):
            raise TsslError(
                f"{path} has no 'spikes/times' and 'spikes/units', as SHD's files have. "
                "Save other data as an .npz file, or as a folder of recordings."
            )
        n_times, n_units = map(len, arrays)
        if n_times == 0 or n_times != n_units:
            raise ValueError(f"it has times for {n_times} and units for {n_units}")
        yield file


def _events(file: h5py.File, row: int) -> Events:
    seconds, units = (np.atleast_1d(file[f"spikes/{key}"][row]) for key in ("times", "units"))
    if seconds.shape != units.shape or not {seconds.dtype.kind, units.dtype.kind} <= set("uif"):
        raise ValueError(f"recording {row} has no unit for each time")
    events = Events(seconds, units, unit="s")
    # Tonic cuts the published files' half floats down to whole microseconds, and so must we.
    is_half = seconds.dtype == np.float16
    times = np.trunc(seconds.astype(np.float64) * 1e6) if is_half else events.microseconds("s")
    return replace(events, t=times, unit="us")
