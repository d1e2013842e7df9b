"""MNIST and Fashion-MNIST, from IDX files. The two share their file names and sizes."""

from __future__ import annotations

import gzip
import hashlib
import logging
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data.catalog import squeezed
from tssl_deploy.data.download import download
from tssl_deploy.data.reading import Readable, entries, read_exactly, refusing_damage, subfolders
from tssl_deploy.data.split import Part, Split

logger = logging.getLogger(__name__)

SIDE = 28
FILE_NAMES = {
    "train": ("train-images-idx3-ubyte", "train-labels-idx1-ubyte"),
    "test": ("t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte"),
}


@dataclass(frozen=True)
class IdxSet:
    """A data set in MNIST's format.

    Attributes:
        sha256: For each part, of the images and the labels, unpacked. Distributions compress
            the same content differently.
    """

    name: str
    mirrors: tuple[str, ...]
    sha256: dict[str, tuple[str, str]]

    @property
    def layout(self) -> str:
        return (
            f"{self.name}'s own train-images-idx3-ubyte, train-labels-idx1-ubyte and t10k-..., "
            f"plain or .gz, in the folder itself, in {self.name}/ or in {self.name}/raw/"
        )

    def find(self, root: Path, part: Part) -> Path | None:
        for home in (*subfolders(root, self.name), root):
            for folder in (*subfolders(home, "raw"), home):
                files = _files(folder, part)
                if files and _recognize(files[0]) in (self.name, None):
                    return folder
        return None

    def read(self, folder: Path, part: Part) -> Split:
        files = _files(folder, part)
        images, labels = read_idx(files[0], (SIDE, SIDE)), read_idx(files[1], ())
        if len(images) != len(labels) or labels.max() > 9:
            raise TsslError(
                f"{files[1]} holds {len(labels):,} labels up to {labels.max()}, but "
                f"{files[0].name} needs {len(images):,} from 0 to 9. Fetch both files again."
            )
        images_sha256, labels_sha256 = self.sha256[part]
        images_known = _sha256(images) == images_sha256
        if images_known and _sha256(labels) != labels_sha256:
            raise TsslError(f"{files[1]} does not hold {self.name}'s labels. Fetch it again.")
        if not images_known:
            logger.warning(
                "%s (%s images) is not the published %s file.", files[0], len(images), self.name
            )
        return Split.of("image", images[:, None], labels.astype(np.int64))

    def download(self, root: Path, part: Part) -> None:
        for name, sha256 in zip(FILE_NAMES[part], self.sha256[part], strict=True):
            is_intact = partial(_is_intact, (SIDE, SIDE) if "images" in name else (), sha256)
            download(self.name, self.mirrors, root / self.name / "raw" / f"{name}.gz", is_intact)


MNIST = IdxSet(
    "MNIST",
    (
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        "https://storage.googleapis.com/cvdf-datasets/mnist/",
    ),
    {
        "train": (
            "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
            "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
        ),
        "test": (
            "0fa7898d509279e482958e8ce81c8e77db3f2f8254e26661ceb7762c4d494ce7",
            "ff7bcfd416de33731a308c3f266cc351222c34898ecbeaf847f06e48f7ec33f2",
        ),
    },
)
FASHION_MNIST = IdxSet(
    "FashionMNIST",
    (
        "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion/",
        "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
    ),
    {
        "train": (
            "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
            "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
        ),
        "test": (
            "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
            "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
        ),
    },
)


def read_idx(path: Path, item_shape: Shape) -> np.ndarray:
    """uint8 ``(n, *item_shape)``. Gzip is told by content: browsers unpack and keep the name."""
    with _opened(path, item_shape) as (stream, count):
        content = read_exactly(stream, count * math.prod(item_shape), path, "Is it MNIST's format?")
    return content.reshape(count, *item_shape)


@contextmanager
def _opened(path: Path, item_shape: Shape) -> Iterator[tuple[Readable, int]]:
    """The stream behind the header, and the number of items that the header announces."""
    expected = "an IDX file of " + ("28 x 28 images" if item_shape else "labels")
    with refusing_damage(path, expected), path.open("rb") as file:
        stream: Readable = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        header = stream.read(len(_header((0, *item_shape))))
        count = int.from_bytes(header[4:8], "big")
        if header != _header((count, *item_shape)):
            raise ValueError(f"it starts with {header!r}" if header else "it is empty")
        if count == 0:
            raise ValueError("it holds no samples")
        yield stream, count


def _header(shape: Shape) -> bytes:
    """Two zero bytes, 8 for unsigned bytes, the number of axes, and the length of each."""
    return struct.pack(f">HBB{len(shape)}I", 0, 8, len(shape), *shape)


def _sha256(items: np.ndarray) -> str:
    digest = hashlib.sha256(_header(items.shape))
    digest.update(items.data)
    return digest.hexdigest()


def _is_intact(item_shape: Shape, sha256: str, path: Path) -> bool:
    try:
        return _sha256(read_idx(path, item_shape)) == sha256
    except TsslError:
        return False


def _files(folder: Path, part: Part) -> list[Path]:
    """The images and the labels, or nothing. Also under names like ``t10k-images.idx3-ubyte``."""
    present = {squeezed(entry.name): Path(entry) for entry in entries(folder) if entry.is_file()}
    keys = [squeezed(name) for name in FILE_NAMES[part]]
    files = [file for key in keys if (file := present.get(key) or present.get(key + "gz"))]
    return files if len(files) == len(keys) else []


def _recognize(images_file: Path) -> str | None:
    """Which of the two sets a file shows, if either. Unlike a checksum, this knows subsets too.

    MNIST's digits were scaled to a box of 20 pixels. Fashion-MNIST's garments were scaled to the
    whole frame, and cover about half of it.
    """
    with _opened(images_file, (SIDE, SIDE)) as (stream, count):
        start = np.frombuffer(stream.read(min(count, 100) * SIDE**2), np.uint8)
    ink = start[: len(start) // SIDE**2 * SIDE**2].reshape(-1, SIDE, SIDE) > 0
    if not len(ink):
        return None
    extent = np.median(np.maximum(ink.any(axis=1).sum(axis=1), ink.any(axis=2).sum(axis=1)))
    if extent == 20:
        return MNIST.name
    return FASHION_MNIST.name if extent >= 26 and 0.3 < ink.mean() < 0.75 else None
