"""Finding a data set, fetching it if need be, and handing it to its reader."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from exporters.axes import Expected, Kind
from exporters.files import cache_dir
from exporters.interface import Intake
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data import event_folders, memory, own_data, pictures, tonic_sets
from tssl_deploy.data.cache import digest
from tssl_deploy.data.catalog import OWN_DATA, TONIC_PREFIX, canonical_name, describe
from tssl_deploy.data.cifar import Cifar10
from tssl_deploy.data.download import DownloadError
from tssl_deploy.data.idx import FASHION_MNIST, MNIST, IdxSet
from tssl_deploy.data.own_data import Reader
from tssl_deploy.data.parts import NoValidationPartError
from tssl_deploy.data.reading import subfolders
from tssl_deploy.data.split import DataSource, Part, Request, Split

SYSTEM_FOLDER = Path("/usr/share/datasets")  # where Debian's dataset-* packages install
SAMPLE_FILE = Path(__file__).parent / "sample" / "fashion_mnist.npz"

IMAGE_SETS: dict[str, IdxSet | Cifar10] = {
    "MNIST": MNIST,
    "FashionMNIST": FASHION_MNIST,
    "CIFAR10": Cifar10(),
}


def load_split(
    source: DataSource,
    part: Part,
    path: Any,
    n_steps: int | None,
    *,
    sample_shape: Shape | None = None,
) -> Split:
    """The training, validation or test samples of a data set, with no model to go by.

    Args:
        path: A folder that holds the data set or shall receive it, or else the user's own file or
            folder. None looks in the usual places, and then downloads into the cache.
        n_steps: Rasters are cut or padded to this. None takes the longest.
        sample_shape: What the network takes. It settles what an array's axes mean.
    """
    expected = Expected(None, tuple(sample_shape) if sample_shape else None, n_steps)
    return load(path, Request(source, part, expected))


def read_input(
    path: Path,
    kind: Kind | None,
    sample_shape: Shape,
    n_steps: int | None,
    *,
    pixels: bool = True,
    source: DataSource | None = None,
) -> Split:
    """One sample or a batch of them from a file, for a network that has no rules of its own yet.

    Args:
        kind: What the network takes, or None if either images or rasters will do.
        n_steps: Rasters are cut or padded to this. None keeps their length.
        pixels: Images are pictures. Otherwise their values tell.
        source: How a recording is binned.
    """
    intake = Intake("pixels" if pixels and kind == "image" else None, fixed_steps=True)
    expected = Expected(kind, tuple(sample_shape), n_steps, intake)
    return load_file(path, Request(source or DataSource("npz"), "test", expected))


def load_file(path: str | Path, request: Request) -> Split:
    """One sample or a batch of them. A folder of samples will do too."""
    path, request = Path(path).expanduser(), replace(request, batched=False)
    if path.is_dir():
        return load(path, request)
    return _checked(own_data.read_file(path, request), request, path)


def load(data: Any, request: Request) -> Split:
    """``data`` is a path, None for the usual places, or samples in memory."""
    if request.part not in ("train", "validation", "test"):
        raise TsslError(f"There is no part {request.part!r}. Ask for train, validation or test.")
    request = _with_defaults(request)
    if not (data is None or isinstance(data, str | os.PathLike)):
        return _checked(memory.read_object(data, request), request, "the data")
    path = None if data is None else Path(data).expanduser()
    search = _Search(request.source.name, request.part, request.expected.shape)
    try:
        read = search.locate(path) or search.fetch(path)
        split = read(request)
    except DownloadError as error:
        raise TsslError(f"{search.missing(path)} It could not be downloaded: {error}.") from error
    except OSError as error:
        raise TsslError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    return _checked(split, request, path or request.source.name)


def has_data(source: DataSource, path: Path | None) -> bool:
    """Whether :func:`load_split` would find something to read without a download."""
    name = canonical_name(source.name)
    try:
        path = None if path is None else Path(path).expanduser()
        return any(_Search(name, part).locate(path) for part in ("train", "test"))
    except TsslError:
        return True  # the data is there but damaged, which loading will report
    except (OSError, RuntimeError, ValueError):  # no path on this system, or an unknown ~user
        return False


def _usual_places() -> list[Path]:
    chosen = [Path(p).expanduser() for p in os.environ.get("TSSL_DATA", "").split(os.pathsep) if p]
    return [*chosen, Path("data"), SYSTEM_FOLDER, cache_dir() / "datasets"]


def _with_defaults(request: Request) -> Request:
    """Arrays that stand in for a named set are of its kind and shape."""
    source, expected = request.source, request.expected
    info = describe(source.name)
    bin_seconds = info.bin_seconds if source.bin_seconds is None else source.bin_seconds
    source = replace(source, name=canonical_name(source.name), bin_seconds=bin_seconds)
    if source.name not in OWN_DATA:
        known = source.reduced(info.sample_shape) if info.sample_shape else None
        expected = replace(expected, shape=expected.shape or known)
        if info.kind == "image" and not expected.intake.values:
            expected = replace(expected, intake=replace(expected.intake, values="pixels"))
    return replace(request, source=source, expected=expected)


def _checked(split: Split, request: Request, data: object) -> Split:
    wanted = request.expected.shape
    if wanted and not _fits(split.sample_shape, wanted):
        raise TsslError(
            f"The samples of {data} have shape {split.sample_shape}, but the "
            f"network takes {wanted}. Point --data at the data that it was made for."
        )
    return split


def _fits(found: Shape, wanted: Shape) -> bool:
    return math.prod(found) == math.prod(wanted) and (len(found) != len(wanted) or found == wanted)


def _read_images(images: IdxSet | Cifar10, folder: Path, request: Request) -> Split:
    if request.part == "validation":
        raise NoValidationPartError(images.name)
    return pictures.of_pixels(images.read(folder, request.part), request.expected)


@dataclass(frozen=True)
class _Search:
    """Looks for one part of a data set, and gives the reader for what it finds."""

    name: str
    wanted_part: Part
    sample_shape: Shape | None = None

    @property
    def part(self) -> Part:
        """The validation part lies with the training part, if there is one."""
        return "train" if self.wanted_part == "validation" else self.wanted_part

    @property
    def is_own_data(self) -> bool:
        return self.name in OWN_DATA

    @property
    def image_set(self) -> IdxSet | Cifar10 | None:
        return IMAGE_SETS.get(self.name.removesuffix("-sample"))

    @property
    def tonic_class(self) -> str:
        return self.name.removeprefix(TONIC_PREFIX)

    def locate(self, path: Path | None) -> Reader | None:
        if path is None:
            return self._in_usual_places()
        if self.is_own_data:
            if path.is_dir() and (reader := self._only_image_set(path)):
                return reader
            return own_data.find(path)
        if path.is_dir() and (reader := self._named_set(path)):
            return reader
        is_unfinished = tonic_sets.is_unfinished(self.tonic_class, path)
        if path.is_dir() and (self.name == "NMNIST" or is_unfinished):
            return None
        reader = own_data.find(path, is_wanted=False)
        return partial(self._stand_in, reader) if reader else None

    def fetch(self, path: Path | None) -> Reader:
        """Download the data set, unless ``path`` looks like a mistake."""
        if path is not None:
            self._check_path(path)
        if self.is_own_data:
            raise TsslError(self.missing(path))
        root = path or _usual_places()[-1]
        locks = cache_dir() / "locks"
        locks.mkdir(parents=True, exist_ok=True)
        # Of several processes that train together, one downloads and the others find the result.
        with FileLock(locks / digest((self.name, str(root.resolve())))):
            if self._named_set(root) is None:
                if self.image_set:
                    self.image_set.download(root, self.part)
                else:
                    tonic_sets.open_dataset(self.tonic_class, root, self.part)
        if reader := self._named_set(root):
            return reader
        raise DownloadError("the download did not hold these files")

    def missing(self, path: Path | None) -> str:
        """What was looked for, and where."""
        if self.is_own_data:
            problem = f"{path} holds no data" if path else "This network names no data set"
            return f"{problem}. Point --data at {own_data.LAYOUT}."
        if self.image_set:
            layout = self.image_set.layout
        elif self.name == "NMNIST":
            layout = event_folders.NMNIST_LAYOUT
        else:
            layout = f"tonic's files in {self.tonic_class}/"
        places = ", ".join(map(str, [path] if path else _usual_places()))
        return (
            f"No {self.name} {self.part} data in {places}. Point --data at a folder with {layout}."
        )

    def _stand_in(self, reader: Reader, request: Request) -> Split:
        """A user's arrays for a named set are of that set's kind. Recordings tell their own."""
        kind, expected = describe(self.name).kind, request.expected
        is_of_its_shape = expected.shape == describe(self.name).sample_shape
        return reader(request.expecting(kind) if is_of_its_shape or kind == "raster" else request)

    def _check_path(self, path: Path) -> None:
        if path.is_file():
            raise TsslError(f"{path} is of no known type. Point --data at {own_data.LAYOUT}.")
        can_be_made = path.parent.is_dir() and path.suffix.lower() not in own_data.SUFFIXES
        if not path.exists() and (self.is_own_data or not can_be_made):
            raise TsslError(f"{path} does not exist. Check the path given to --data.")
        for other in IMAGE_SETS.values():
            if other.find(path, self.part) in (path, path / "raw"):
                raise TsslError(f"{self.missing(path)} That folder holds {other.name}.")

    def _in_usual_places(self) -> Reader | None:
        if self.name == "FashionMNIST-sample":
            return self.locate(SAMPLE_FILE)
        if self.is_own_data:
            return None
        places = _usual_places()
        if self.name == "NMNIST":  # other recordings may lie there: go by the folder's name
            named = [place for place in places if place.name == "NMNIST"]
            places = named + [folder for place in places for folder in subfolders(place, "NMNIST")]
        for place in places:
            if reader := self._named_set(place):
                return reader
        return None

    def _named_set(self, root: Path) -> Reader | None:
        if self.image_set:
            folder = self.image_set.find(root, self.part)
            return partial(_read_images, self.image_set, folder) if folder else None
        if tonic_sets.is_unfinished(self.tonic_class, root):
            return None
        if self.name == "NMNIST":
            layout = event_folders.find(root, self.part)
            reader = partial(event_folders.read, layout) if layout else None
        else:
            home = tonic_sets.find(self.tonic_class, root)
            reader = partial(tonic_sets.read, self.tonic_class, home) if home else None
        # Another process may have begun a download during the search.
        return None if tonic_sets.is_unfinished(self.tonic_class, root) else reader

    def _only_image_set(self, root: Path) -> Reader | None:
        """A foreign network names no data set, so just one that it can take must be there."""
        found: dict[Path, Reader] = {}
        for name, images in IMAGE_SETS.items():
            if self.sample_shape and not _fits(
                describe(name).sample_shape or (), self.sample_shape
            ):
                continue
            if folder := images.find(root, self.part):
                found[folder] = partial(_read_images, images, folder)
        if len(found) > 1:
            raise TsslError(
                f"{root} holds several data sets: {', '.join(map(str, found))}. "
                "Point --data at one."
            )
        return next(iter(found.values()), None)
