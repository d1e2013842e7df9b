"""Pictures of any size and mode, through Pillow. A folder is decoded once, into the cache."""

from __future__ import annotations

import logging
import math
import os
import threading
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageOps

from exporters.axes import Expected
from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.synapses import Shape
from tssl_deploy.data.arrays import check_sample_size
from tssl_deploy.data.cache import Fingerprint, cached, digest
from tssl_deploy.data.folders import Layout
from tssl_deploy.data.labels import numbered
from tssl_deploy.data.split import Request, Samples, Split, spread
from tssl_deploy.progress import counting

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1  # part of each cache file's path
MAX_PIXELS = 2**26
MAX_SIDE = 64  # of the input that is chosen where nothing states one
SURVEYED = 200  # pictures from which the size and the colours are chosen

Picture = str | Path | Image.Image
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_ORIENTATION, _TURNED = 0x0112, (5, 6, 7, 8)  # Exif's tag, and its values that swap the sides


def read_folder(layout: Layout, request: Request) -> Split:
    """The classes take turns, so that the first samples show all of them."""
    home = layout.home_of(request.part)
    fingerprint, counts, surveyed = Fingerprint(), {}, []
    for name, files in layout.groups(home):
        counts[name] = len(files)
        surveyed += [files[row].path for row in spread(len(files), SURVEYED // len(counts) + 1)]
        for file in files:
            fingerprint.add(file)
    frame = _frame_shape([surveyed[row] for row in spread(len(surveyed), SURVEYED)], request)
    shape = (sum(counts.values()), *frame)

    def write(cache: BinaryIO) -> None:
        logger.info("Decoding the %s pictures of %s. This is done once.", f"{shape[0]:,}", home)
        with counting("Decoding pictures", shape[0]) as advance:
            for _, files in layout.groups(home, quietly=True):
                for file in files:
                    cache.write(decode(file.path, frame).tobytes())
                    advance(1)

    place = f"pictures/v{FORMAT_VERSION}-{digest((str(home), frame))}"
    samples = cached(place, fingerprint, write, lambda path: _Decoded.open(path, shape))
    split = _split(samples, request)
    ranks = np.concatenate([np.arange(count) for count in counts.values()])
    split = replace(split, rows=np.argsort(ranks, kind="stable"))
    if None in counts:
        return split
    numbers, classes = numbered(np.array(list(counts)), str(home), [layout.classes()])
    return replace(split, all_labels=np.repeat(numbers, list(counts.values())), classes=classes)


def read_pictures(pictures: Sequence[Picture], request: Request) -> Split:
    """Unlabelled, and each decoded when it is fetched."""
    frame = _frame_shape([pictures[row] for row in spread(len(pictures), SURVEYED)], request)
    return _split(_Undecoded(pictures, (len(pictures), *frame)), request)


def decode(picture: Picture, frame: Shape) -> np.ndarray:
    """uint8 of the shape ``frame``: upright, on white, and stretched to that size."""
    channels, height, width = frame
    with _opened(picture) as image:
        if _orientation(image) != 1:
            image = ImageOps.exif_transpose(image)
        if image.mode.startswith(("I", "F")):
            image = _eight_bits(image)
        if image.has_transparency_data and channels != 4:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        if image.mode != _MODES[channels]:
            image = image.convert(_MODES[channels])
        if image.size != (width, height):
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)


def of_pixels(split: Split, expected: Expected) -> Split:
    """A split of uint8 pictures. A model that learned from floats gets them in its own range."""
    intake = expected.intake
    if intake.values == "numbers":
        has_seen_levels = (intake.high or 0) * max(expected.std) + max(expected.mean) > 127
        split = replace(split, samples=_Floats(split.samples, 1 if has_seen_levels else 255))
    intake = replace(intake, values=intake.values or "pixels")
    shape = expected.shape or split.sample_shape
    return replace(split, expected=replace(expected, kind="image", shape=shape, intake=intake))


def _split(samples: Samples, request: Request) -> Split:
    split = of_pixels(Split.of("image", samples, None), request.expected)
    return replace(split, source=replace(request.source, frame_shape=samples.shape[1:]))


def _frame_shape(some: list[Picture], request: Request) -> Shape:
    """The network's input, or else the commonest size, with colour if any picture has it."""
    wanted = request.source.frame_shape or request.expected.shape or ()
    wanted = (1, *wanted) if len(wanted) == 2 else wanted
    if request.expected.kind == "raster" or (len(wanted) == 3 and wanted[0] not in _MODES):
        takes = "rasters" if request.expected.kind == "raster" else f"{wanted[0]} channels"
        raise TsslError(
            f"{_name(some[0])} is a picture, and the network takes {takes}. "
            "Give it the kind of data that it was made for."
        )
    if len(wanted) == 3:
        check_sample_size(wanted, 1, _name(some[0]))
        return wanted
    headers = [_header(picture) for picture in some]
    channels = max(colours for colours, _ in headers)
    sides, _ = Counter(sides for _, sides in headers).most_common(1)[0]
    if not wanted:
        shrink = min(MAX_SIDE / max(sides), 1)
        return (channels, *(max(round(side * shrink), 1) for side in sides))
    grey_side, colour_side = math.isqrt(wanted[0]), math.isqrt(wanted[0] // 3)
    squares = [(1, grey_side, grey_side), (3, colour_side, colour_side)]
    for frame in ((channels, *sides), (1, *sides), *squares):
        if math.prod(frame) == wanted[0]:
            return frame
    raise TsslError(
        f"{_name(some[0])} has {sides[0]} rows and {sides[1]} columns, and the network has "
        f"{wanted[0]:,} inputs in no known shape. Resize it to as many pixels."
    )


def _header(picture: Picture) -> tuple[int, Shape]:
    """The colours, and the rows and columns."""
    with _opened(picture) as image:
        is_grey = Image.getmodebase(image.mode) == "L"
        sides = image.size if _orientation(image) in _TURNED else image.size[::-1]
        return 1 if is_grey else 3, tuple(sides)


def _orientation(image: Image.Image) -> int:
    return image.getexif().get(_ORIENTATION, 1) if "exif" in image.info else 1


def _eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip 16 bits at 255."""
    full = 1 if image.mode == "F" else 2**16 - 1
    values = np.asarray(image)
    if not 0 <= values.min() <= values.max() <= full:
        raise ValueError(f"its values run from {values.min()} to {values.max()}, not 0 to {full}")
    return Image.fromarray(np.rint(values * (255 / full)).astype(np.uint8))


@contextmanager
def _opened(picture: Picture) -> Iterator[Image.Image]:
    """The picture with only its header read. Any error inside the block becomes a refusal."""
    remedy = "Scale it down."
    try:
        if isinstance(picture, Image.Image):
            yield picture
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # ours is lower
            image = Image.open(picture, formats=_FORMATS)
        with image:
            check_limit(
                f"{picture}: the number of pixels", math.prod(image.size), MAX_PIXELS, remedy
            )
            yield image
    except Image.DecompressionBombError as error:
        raise TsslError(
            f"{picture}: the number of pixels is above the limit of {MAX_PIXELS:,}. {remedy}"
        ) from error
    except TsslError:
        raise
    except Exception as error:  # each of Pillow's decoders has its own errors
        reason = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise TsslError(
            f"{_name(picture)} cannot be read as a picture: {reason}. Replace or remove it."
        ) from error


def _name(picture: Picture) -> str:
    return "The input" if isinstance(picture, Image.Image) else str(picture)


class _Decoded:
    """A cache file: each picture's bytes in turn. It is read, not mapped, so memory stays flat."""

    def __init__(self, file: BinaryIO, shape: Shape) -> None:
        self.shape, self._file, self._lock = shape, file, threading.Lock()
        weakref.finalize(self, file.close)

    @classmethod
    def open(cls, path: Path, shape: Shape) -> _Decoded | None:
        try:
            decoded = cls(path.open("rb", buffering=0), shape)
        except OSError:
            return None
        return decoded if os.fstat(decoded._file.fileno()).st_size == math.prod(shape) else None

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        size, content = math.prod(self.shape[1:]), bytearray()
        with self._lock:
            for row in rows:
                self._file.seek(int(row) * size)
                content += self._file.read(size)
        return np.frombuffer(content, np.uint8).reshape(len(rows), *self.shape[1:])


@dataclass(frozen=True, eq=False)
class _Undecoded:
    pictures: Sequence[Picture]
    shape: Shape

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        decoded = [decode(self.pictures[row], self.shape[1:]) for row in rows]
        return np.array(decoded, np.uint8).reshape(len(rows), *self.shape[1:])


@dataclass(frozen=True, eq=False)
class _Floats:
    levels: Samples
    divisor: int

    @property
    def shape(self) -> Shape:
        return self.levels.shape

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        return self.levels[rows] / np.float32(self.divisor)
