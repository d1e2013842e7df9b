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
from tssl_deploy.data.split import DataSource, Part, Split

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
    request = _Request.of(source, part, n_steps, sample_shape)
    path = None if path is None else Path(path).expanduser()
    split = (request.locate(path) or request.fetch(path))()
    found = split.sample_shape
    if sample_shape and not _fits(found, tuple(sample_shape)):
        raise TsslError(
            f"The samples of {path or source.name} have shape {found}, but the network takes "
            f"{tuple(sample_shape)}. Point --data at the data that it was made for."
        )
    return split


def has_data(source: DataSource, path: Path | None) -> bool:
    """Whether :func:`load_split` would find something to read without a download."""
    try:
        path = None if path is None else Path(path).expanduser()
        return any(_Request.of(source, part, None, None).locate(path) for part in ("train", "test"))
    except TsslError:
        return True  # the data is there but damaged, which loading will report
    except (OSError, RuntimeError, ValueError):  # no path on this system, or an unknown ~user
        return False


def usual_places() -> list[Path]:
    chosen = [Path(p).expanduser() for p in os.environ.get("TSSL_DATA", "").split(os.pathsep) if p]
    return [*chosen, Path("data"), SYSTEM_FOLDER, cache_dir() / "datasets"]


def _fits(found: Shape, wanted: Shape) -> bool:
    return math.prod(found) == math.prod(wanted) and (len(found) != len(wanted) or found == wanted)


Reader = Callable[[], Split]


@dataclass(frozen=True)
class _Request:
    source: DataSource
    part: Part
    n_steps: int | None
    sample_shape: Shape | None

    @classmethod
    def of(
        cls, source: DataSource, part: Part, n_steps: int | None, sample_shape: Shape | None
    ) -> _Request:
        name, bin_seconds = canonical_name(source.name), source.bin_seconds
        if bin_seconds is None:
            bin_seconds = describe(name).bin_seconds or describe("events").bin_seconds
        source = replace(source, name=name, bin_seconds=bin_seconds)
        return cls(source, part, n_steps, tuple(sample_shape) if sample_shape else None)

    @property
    def is_own_data(self) -> bool:
        return self.source.name in ("npz", "events")

    def locate(self, path: Path | None) -> Reader | None:
        if path is None and self.source.name == "FashionMNIST-sample":
            path = SAMPLE_FILE
        if path is None:
            places = [] if self.is_own_data else usual_places()
            return next(filter(None, (self._named_set(root, True) for root in places)), None)
        if path.is_file():
            return partial(self._read_npz, path) if path.suffix.lower() == ".npz" else None
        if self.is_own_data:
            return self._recordings(path) or self._only_image_set(path)
        if describe(self.source.name).kind == "image":
            return self._named_set(path, False)
        return self._named_set(path, False) or self._recordings(path)

    def fetch(self, path: Path | None) -> Reader:
        """Download the data set, or say what was looked for."""
        places = usual_places() if path is None else [path]
        missing = f"No {self.source.name} {self.part} data in {', '.join(map(str, places))}"
        self._check_can_receive(path, missing)
        try:
            self._download(places[-1])
            reader = self._named_set(places[-1], False)
        except DownloadError as error:
            raise TsslError(
                f"{missing}, and it could not be downloaded ({error}). "
                f"Looked for {self._layout()}. Point --data at a folder that has them."
            ) from error
        if reader is None:
            raise TsslError(f"{missing}, even after a download. Looked for {self._layout()}.")
        return reader

    def _check_can_receive(self, path: Path | None, missing: str) -> None:
        if path is not None and path.is_file():
            raise TsslError(f"{path} is neither an .npz file nor a folder. Pass one to --data.")
        if path is not None and not path.exists():
            if self.is_own_data or path.suffix.lower() == ".npz" or not path.parent.is_dir():
                raise TsslError(f"{path} does not exist. Check the path given to --data.")
        elif self.is_own_data:
            raise TsslError(
                f"{missing if path else 'This network names no data set'}. "
                f"Point --data at an .npz file, or at a folder with {event_folders.LAYOUT}."
            )
        elif path is not None:
            for other in IMAGE_SETS.values():
                if other.find(path, self.part) in (path, path / "raw"):
                    raise TsslError(
                        f"{missing}: that folder holds {other.name}. "
                        f"Point --data at a folder with {self._layout()}."
                    )

    @property
    def _image_set(self) -> IdxSet | Cifar10 | None:
        return IMAGE_SETS.get(self.source.name.removesuffix("-sample"))

    @property
    def _tonic_class(self) -> str:
        return self.source.name.removeprefix(TONIC_PREFIX)

    def _named_set(self, root: Path, is_shared: bool) -> Reader | None:
        """In a shared folder, only a subfolder of that name is taken for N-MNIST."""
        if images := self._image_set:
            folder = images.find(root, self.part)
            return partial(images.read, folder, self.part) if folder else None
        if self.source.name == "NMNIST":
            folder = event_folders.find(root, self.part)
            is_ours = folder and not (is_shared and folder == root and root.name != "NMNIST")
            return self._recordings(root) if is_ours else None
        home = tonic_sets.find(self._tonic_class, root)
        return partial(self._read_tonic, home) if home else None

    def _recordings(self, root: Path) -> Reader | None:
        folder = event_folders.find(root, self.part)
        arguments = (self.part, self.source, self.n_steps, self.sample_shape)
        return partial(event_folders.read, folder, *arguments) if folder else None

    def _only_image_set(self, root: Path) -> Reader | None:
        """A foreign network names no data set, so a folder must hold just one."""
        found = {folder: s for s in IMAGE_SETS.values() if (folder := s.find(root, self.part))}
        if len(found) != 1:
            return None
        folder, images = found.popitem()
        return partial(images.read, folder, self.part)

    def _read_npz(self, path: Path) -> Split:
        info = describe(self.source.name)
        kind = None if self.is_own_data else info.kind
        shape = self.sample_shape or info.sample_shape
        expected = Expected(kind, shape, self.n_steps, pixels=kind == "image", batched=True)
        return read_npz(path, self.part, expected)

    def _read_tonic(self, root: Path) -> Split:
        return tonic_sets.read(self._tonic_class, root, self.part, self.source, self.n_steps)

    def _download(self, root: Path) -> None:
        if images := self._image_set:
            images.download(root, self.part)
        else:
            tonic_sets.open_dataset(self._tonic_class, root, self.part)

    def _layout(self) -> str:
        if images := self._image_set:
            return images.layout
        if self.source.name == "NMNIST":
            return event_folders.LAYOUT
        return f"tonic's files in {self._tonic_class}/"
