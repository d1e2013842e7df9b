"""Finding a data set, fetching it if need be, and handing it to its reader."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from exporters.files import cache_dir
from hardware_models.errors import TsslError
from hardware_models.synapses import Shape
from tssl_deploy.data import event_folders, tonic_sets
from tssl_deploy.data.array_files import read_npz
from tssl_deploy.data.arrays import Expected
from tssl_deploy.data.catalog import TONIC_PREFIX, canonical_name, describe
from tssl_deploy.data.cifar import Cifar10
from tssl_deploy.data.download import DownloadError
from tssl_deploy.data.idx import FASHION_MNIST, MNIST, IdxSet
from tssl_deploy.data.reading import subfolders
from tssl_deploy.data.split import DataSource, Part, Split

SYSTEM_FOLDER = Path("/usr/share/datasets")  # where Debian's dataset-* packages install
SAMPLE_FILE = Path(__file__).parent / "sample" / "fashion_mnist.npz"

IMAGE_SETS: dict[str, IdxSet | Cifar10] = {
    "MNIST": MNIST,
    "FashionMNIST": FASHION_MNIST,
    "CIFAR10": Cifar10(),
}

Reader = Callable[[], Split]


def load_split(
    source: DataSource,
    part: Part,
    path: Path | None,
    n_steps: int | None,
    *,
    sample_shape: Shape | None = None,
) -> Split:
    """The training or test samples of a data set.

    Args:
        path: A folder that holds the data set or shall receive it, or else the user's own data:
            an .npz file or a folder of event recordings. None looks in the usual places, and
            then downloads into the cache.
        n_steps: Rasters are cut or padded to this. None takes the longest.
        sample_shape: What the network takes. It settles what an array's axes mean.
    """
    path = None if path is None else Path(path).expanduser()
    wanted = tuple(sample_shape) if sample_shape else None
    request = _Request(_with_defaults(source), part, n_steps, wanted)
    try:
        split = (request.locate(path) or request.fetch(path))()
    except DownloadError as error:
        raise TsslError(f"{request.missing(path)} It could not be downloaded: {error}.") from error
    except OSError as error:
        raise TsslError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    if wanted and not _fits(split.sample_shape, wanted):
        raise TsslError(
            f"The samples of {path or source.name} have shape {split.sample_shape}, but the "
            f"network takes {wanted}. Point --data at the data that it was made for."
        )
    return split


def has_data(source: DataSource, path: Path | None) -> bool:
    """Whether :func:`load_split` would find something to read without a download."""
    source = _with_defaults(source)
    try:
        path = None if path is None else Path(path).expanduser()
        return any(_Request(source, part).locate(path) for part in ("train", "test"))
    except TsslError:
        return True  # the data is there but damaged, which loading will report
    except (OSError, RuntimeError, ValueError):  # no path on this system, or an unknown ~user
        return False


def _usual_places() -> list[Path]:
    chosen = [Path(p).expanduser() for p in os.environ.get("TSSL_DATA", "").split(os.pathsep) if p]
    return [*chosen, Path("data"), SYSTEM_FOLDER, cache_dir() / "datasets"]


def _with_defaults(source: DataSource) -> DataSource:
    name, bin_seconds = canonical_name(source.name), source.bin_seconds
    if bin_seconds is None:
        bin_seconds = describe(name).bin_seconds or describe("events").bin_seconds
    return replace(source, name=name, bin_seconds=bin_seconds)


def _fits(found: Shape, wanted: Shape) -> bool:
    return math.prod(found) == math.prod(wanted) and (len(found) != len(wanted) or found == wanted)


@dataclass(frozen=True)
class _Request:
    source: DataSource
    part: Part
    n_steps: int | None = None
    sample_shape: Shape | None = None

    @property
    def is_own_data(self) -> bool:
        return self.source.name in ("npz", "events")

    @property
    def image_set(self) -> IdxSet | Cifar10 | None:
        return IMAGE_SETS.get(self.source.name.removesuffix("-sample"))

    @property
    def tonic_class(self) -> str:
        return self.source.name.removeprefix(TONIC_PREFIX)

    def locate(self, path: Path | None) -> Reader | None:
        if path is None:
            return self._in_usual_places()
        if path.is_file():
            return partial(self._read_npz, path) if path.suffix.lower() == ".npz" else None
        if self.is_own_data:
            return self._only_image_set(path) or self._recordings(path, either_part=True)
        if reader := self._named_set(path):
            return reader
        is_other_data = self.source.name != "NMNIST" and event_folders.holds_events(path)
        return self._recordings(path, either_part=True) if is_other_data else None

    def fetch(self, path: Path | None) -> Reader:
        """Download the data set, unless ``path`` looks like a mistake."""
        if path is not None:
            self._check_path(path)
        if self.is_own_data:
            raise TsslError(self.missing(path))
        root = path or _usual_places()[-1]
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
            return (
                f"{problem}. Point --data at an .npz file or a folder with {event_folders.LAYOUT}."
            )
        layout = f"tonic's files in {self.tonic_class}/"
        if self.image_set or self.source.name == "NMNIST":
            layout = self.image_set.layout if self.image_set else event_folders.LAYOUT
        places = ", ".join(map(str, [path] if path else _usual_places()))
        return (
            f"No {self.source.name} {self.part} data in {places}. "
            f"Point --data at a folder with {layout}."
        )

    def _check_path(self, path: Path) -> None:
        if path.is_file():
            raise TsslError(f"{path} is neither an .npz file nor a folder. Pass one to --data.")
        can_be_made = path.parent.is_dir() and path.suffix.lower() != ".npz"
        if not path.exists() and (self.is_own_data or not can_be_made):
            raise TsslError(f"{path} does not exist. Check the path given to --data.")
        for other in IMAGE_SETS.values():
            if other.find(path, self.part) in (path, path / "raw"):
                raise TsslError(f"{self.missing(path)} That folder holds {other.name}.")

    def _in_usual_places(self) -> Reader | None:
        if self.source.name == "FashionMNIST-sample":
            return partial(self._read_npz, SAMPLE_FILE)
        if self.is_own_data:
            return None
        places = _usual_places()
        if self.source.name == "NMNIST":  # other recordings may lie there: go by the folder's name
            named = [place for place in places if place.name == "NMNIST"]
            places = named + [folder for place in places for folder in subfolders(place, "NMNIST")]
        return next(filter(None, map(self._named_set, places)), None)

    def _named_set(self, root: Path) -> Reader | None:
        if self.image_set:
            folder = self.image_set.find(root, self.part)
            return partial(self.image_set.read, folder, self.part) if folder else None
        if self.source.name == "NMNIST":
            return self._recordings(root, either_part=False)
        home = tonic_sets.find(self.tonic_class, root)
        arguments = (self.part, self.source, self.n_steps)
        return partial(tonic_sets.read, self.tonic_class, home, *arguments) if home else None

    def _recordings(self, root: Path, either_part: bool) -> Reader | None:
        folder = event_folders.find(root, self.part, either_part=either_part)
        arguments = (self.part, self.source, self.n_steps, self.sample_shape)
        return partial(event_folders.read, folder, *arguments) if folder else None

    def _only_image_set(self, root: Path) -> Reader | None:
        """A foreign network names no data set, so just one that it can take must be there."""
        found = {
            folder: images
            for name, images in IMAGE_SETS.items()
            if _fits(shape := describe(name).sample_shape or (), self.sample_shape or shape)
            and (folder := images.find(root, self.part))
        }
        if len(found) > 1:
            raise TsslError(
                f"{root} holds several data sets: {', '.join(map(str, found))}. "
                "Point --data at one."
            )
        return next((partial(s.read, folder, self.part) for folder, s in found.items()), None)

    def _read_npz(self, path: Path) -> Split:
        info = describe(self.source.name)
        kind = None if self.is_own_data else info.kind
        shape = self.sample_shape or info.sample_shape
        expected = Expected(kind, shape, self.n_steps, pixels=kind == "image", batched=True)
        return read_npz(path, self.part, expected)
