"""Folders of event recordings, one file each: N-MNIST's, or a user's own."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware_models.errors import TsslError
from tssl_deploy.data import events
from tssl_deploy.data.binning import Binning
from tssl_deploy.data.event_files import (
    NMNIST_EVENT,
    NMNIST_SENSOR,
    import_tonic,
    looks_like_events,
    read_content,
    read_recording,
)
from tssl_deploy.data.events import Events
from tssl_deploy.data.folders import BINARY, PICTURES, Layout, class_names
from tssl_deploy.data.frames import Recordings, binned_split
from tssl_deploy.data.labels import listed
from tssl_deploy.data.parts import WHOLE
from tssl_deploy.data.reading import subfolders
from tssl_deploy.data.split import Part, Request, Split

logger = logging.getLogger(__name__)

NMNIST_LAYOUT = (
    "Train/<class>/ and Test/<class>/ with one .bin (N-MNIST's format) or .npy file for each "
    "recording, in the folder itself or in NMNIST/"
)
NMNIST_RECORDINGS = {"train": 60_000, "test": 10_000}


def find(root: Path, part: Part) -> Layout | None:
    """The recordings of this part, or of data without parts, in ``root`` or in its NMNIST/."""
    for folder in (*subfolders(root, "NMNIST"), root):
        layout = Layout.find(folder, in_classes=True) or Layout.find(folder, in_classes=False)
        if layout and {part, WHOLE} & set(layout.homes) and may_hold_events(layout):
            return layout
    return None


def may_hold_events(layout: Layout) -> bool:
    """A damaged file in one of the events' own formats counts, so that reading it says why."""
    if layout.suffixes == PICTURES:
        return False
    if layout.first.suffix.lower() == ".bin":
        return True
    try:
        return looks_like_events(read_content(layout.first))
    except TsslError:
        return layout.suffixes == BINARY


def read(layout: Layout, request: Request) -> Split:
    home, source = layout.home_of(request.part), request.source
    files = layout.files(home)
    stabilize = source.stabilize and source.name == "NMNIST"

    def fetch(row: int) -> tuple[str, Events, None]:
        path = files[row][0]
        recording = read_recording(path)
        if stabilize:
            recording = _stabilized(recording, path)
        return str(path), recording, None

    def others() -> Iterator[Events]:
        for other in set(layout.homes.values()) - {home}:
            yield from (read_recording(path) for path, _ in layout.files(other, quietly=True))

    if layout.first.suffix.lower() == ".bin":  # its clock and sensor are known without a survey
        wanted = request.expected.shape or ()
        frame = wanted if len(wanted) == 3 else source.reduced(NMNIST_SENSOR)
        source = replace(
            source,
            time_unit=source.time_unit or "us",
            time_origin=source.time_origin or "zero",
            frame_shape=source.frame_shape or frame,
        )
    name = f"{home}{' (stabilized)' if stabilize else ''}"
    recordings = Recordings(name, len(files), fetch, tuple(path for path, _ in files), others)
    split = binned_split(recordings, replace(request, source=source))
    split = layout.labelled(split, class_names(files))
    if source.name == "NMNIST" and request.part in layout.homes:
        _warn_if_partial(split, home, request.part)
    return split


def _warn_if_partial(split: Split, home: Path, part: Part) -> None:
    published = NMNIST_RECORDINGS.get(part, 0)
    if len(split) >= published or split.labels is None:
        return
    absent = [str(digit) for digit in range(10) if digit not in split.labels]
    logger.warning(
        "%s holds %s of N-MNIST's %s recordings%s. If its archive was not fully unpacked, "
        "unpack it again.",
        home,
        f"{len(split):,}",
        f"{published:,}",
        f", and none of the classes {listed(absent)}" if absent else "",
    )


def _stabilized(recording: Events, path: Path) -> Events:
    # Stabilizing drops what lands outside the sensor, which would hide a file of another kind.
    Binning(NMNIST_SENSOR, 1.0, 1).inputs(recording, str(path))
    if recording.y is None or recording.on is None:
        raise TsslError(f"{path} has no field y or p, so it is not from N-MNIST's camera.")
    fields = [recording.x, recording.y, recording.microseconds("us"), recording.on]
    array = import_tonic().datasets.nmnist.stabilize(np.rec.fromarrays(fields, dtype=NMNIST_EVENT))
    return replace(events.from_array(array, str(path)), unit="us", sensor=NMNIST_SENSOR)
