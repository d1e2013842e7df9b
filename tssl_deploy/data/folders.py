"""Folders with one file for each sample: ``<part>/<class>/<file>``, where levels may be missing."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tssl_deploy.data.cifar import BATCH_NAME
from tssl_deploy.data.parts import WHOLE, choose_part, part_of_folder
from tssl_deploy.data.reading import entries
from tssl_deploy.data.split import Part, Split
from tssl_deploy.data.targets import labelled

logger = logging.getLogger(__name__)

Suffixes = tuple[str, ...]
Entries = list[os.DirEntry[str]]

BINARY = (".bin", ".npy", ".aedat4", ".aedat", ".raw", ".dat")
PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
TABLES = (".csv", ".tsv")
# A folder is read as the first of these that it holds. Later ones often describe earlier ones.
FAMILIES = (BINARY, PICTURES, (".npz",), TABLES, (".txt",))
_CLUTTER = ("thumbs.db", "desktop.ini")


@dataclass(frozen=True)
class Layout:
    """Where the samples lie.

    Attributes:
        homes: For each part, its folder.
        first: One of the samples, which shows what they all are.
    """

    folder: Path
    homes: dict[str, Path]
    suffixes: Suffixes
    first: Path

    @classmethod
    def find(cls, folder: Path, *, in_classes: bool) -> Layout | None:
        """The samples in class folders, or else those that lie loose."""
        folder = folder.resolve()
        parts = {part_of_folder(x.name): Path(x) for x in entries(folder) if x.is_dir()}
        parts.pop(WHOLE, None)
        homes = parts or {WHOLE: folder}
        for home in homes.values():
            for place in _class_folders(home) if in_classes else [home]:
                listing = entries(place)
                for suffixes in FAMILIES:
                    if files := _files(listing, suffixes, nested=in_classes):
                        filled = {part: x for part, x in homes.items() if _has_files(x, suffixes)}
                        return cls(folder, filled, suffixes, Path(files[0]))
        return None

    def home_of(self, part: Part) -> Path:
        return self.homes[choose_part(self.homes, part, self.folder)]

    def groups(self, home: Path, *, quietly: bool = False) -> Iterator[tuple[str | None, Entries]]:
        """Each class with its files, shorter names first. Files without a class have None."""
        has_classes, left_out = False, []
        for folder in _class_folders(home):
            listing = entries(folder)
            if files := _files(listing, self.suffixes, nested=True):
                has_classes = True
                left_out += _strays(listing, self.suffixes)
                yield folder.name, files
        listing = entries(home)
        loose = _files(listing, self.suffixes, nested=False)
        if has_classes:
            left_out += loose
        else:
            yield None, loose
            left_out += _strays(listing, self.suffixes)
        if left_out and not quietly:
            logger.warning(
                "%s: left out %d file(s) of another type or outside the class folders, such as %s.",
                home,
                len(left_out),
                left_out[0].path,
            )

    def files(self, home: Path, *, quietly: bool = False) -> list[tuple[Path, str | None]]:
        """By name and then class, which mixes the classes and gives N-MNIST the order of MNIST."""
        groups = self.groups(home, quietly=quietly)
        found = [(len(x.name), x.name, name, x.path) for name, files in groups for x in files]
        return [(Path(path), name) for *_, name, path in sorted(found)]

    def labelled(self, split: Split, names: np.ndarray | None) -> Split:
        """``names`` are those of the samples' class folders."""
        return labelled(split, names, str(self.folder), [self.classes()])

    def classes(self) -> np.ndarray:
        """The class folders of all parts, so that all number them alike."""
        folders = (folder for home in self.homes.values() for folder in _class_folders(home))
        return np.array([x.name for x in folders if _has_own_files(x, self.suffixes)], str)


def class_names(files: list[tuple[Path, str | None]]) -> np.ndarray | None:
    return None if files[0][1] is None else np.array([name for _, name in files])


def _class_folders(home: Path) -> list[Path]:
    return [Path(entry) for entry in entries(home) if entry.is_dir()]


def _is_sample(name: str, suffixes: Suffixes) -> bool:
    if not name.lower().endswith(suffixes):
        return False
    if suffixes == BINARY:
        return not any(pattern.fullmatch(name) for pattern in BATCH_NAME.values())
    return suffixes == PICTURES or not name.lower().startswith(("readme", "licen"))


def _files(listing: Entries, suffixes: Suffixes, nested: bool) -> Entries:
    """Pictures may lie one folder deeper, as in ``<class>/images/``."""
    files = [entry for entry in listing if _is_sample(entry.name, suffixes)]
    files.sort(key=lambda entry: len(entry.name))
    if nested and suffixes == PICTURES:
        for folder in (entry for entry in listing if entry.is_dir()):
            files += _files(entries(Path(folder)), suffixes, nested=False)
    return files


def _strays(listing: Entries, suffixes: Suffixes) -> Entries:
    return [
        entry
        for entry in listing
        if not (_is_sample(entry.name, suffixes) or entry.name.lower() in _CLUTTER)
        and entry.is_file()
    ]


def _has_own_files(folder: Path, suffixes: Suffixes) -> bool:
    with os.scandir(folder) as listing:
        if any(x.name[0] != "." and _is_sample(x.name, suffixes) for x in listing):
            return True
    return bool(_files(entries(folder), suffixes, nested=True))


def _has_files(home: Path, suffixes: Suffixes) -> bool:
    return any(_has_own_files(folder, suffixes) for folder in (*_class_folders(home), home))
