"""A stream's input from a file or a pipe, for ``tssl stream`` and for a Lava bundle's script."""

from __future__ import annotations

import csv
import logging
import math
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from exporters.interface import Interface
from exporters.samples import mapped_array
from hardware_models.errors import TsslError

logger = logging.getLogger(__name__)

STANDARD_INPUT = Path("-")
CHUNK_STEPS = 256
READ_BYTES = 2**14


def read_chunks(
    path: Path, interface: Interface, source: Mapping[str, Any]
) -> Iterator[np.ndarray]:
    """A ``.npy`` array with time first, or rows of CSV as soon as they arrive.

    Args:
        source: How the training data was read. Its ``columns`` are found by name.
    """
    path = path.expanduser()
    if path != STANDARD_INPUT and (path.is_dir() or not path.exists()):
        raise TsslError(f"There is no file {path}. Give a .npy or .csv file, or - for a pipe.")
    if path.suffix.lower() == ".npy":
        return _array_chunks(path, interface)
    columns = [name for name in source.get("columns") or () if name != source.get("label_column")]
    return _text_chunks(path, math.prod(interface.encoder.shape), columns)


def _array_chunks(path: Path, interface: Interface) -> Iterator[np.ndarray]:
    shape, wanted = mapped_array(path).shape, interface.encoder.shape
    if not shape or math.prod(shape[1:]) != math.prod(wanted):
        raise TsslError(
            f"{path} has shape {shape}, but a stream is (steps, {', '.join(map(str, wanted))}). "
            "Reshape it, or use `tssl run` for separate samples."
        )
    # Mapped anew for each chunk, since the pages of one mapping would stay in memory.
    starts = range(0, shape[0], CHUNK_STEPS)
    return (np.array(mapped_array(path)[start : start + CHUNK_STEPS]) for start in starts)


def _text_chunks(path: Path, n_inputs: int, columns: list[str]) -> Iterator[np.ndarray]:
    is_pipe = path == STANDARD_INPUT
    table = _Table("Standard input" if is_pipe else str(path), n_inputs, columns)
    with nullcontext(sys.stdin.buffer) if is_pipe else path.open("rb") as file:
        for lines in _arrived_lines(file):
            rows = []
            try:
                for line in lines:
                    if row := table.read(line):
                        rows.append(row)
            except TsslError:
                yield np.array(rows)  # the rows before a bad one still get their answers
                raise
            yield np.array(rows)


def _arrived_lines(file: Any) -> Iterator[list[str]]:
    """``read1`` waits for the first byte and not for the rest, so no row waits for a later one."""
    unfinished = b""
    while data := file.read1(READ_BYTES):
        *lines, unfinished = (unfinished + data).split(b"\n")
        yield [line.decode("utf-8-sig", "replace") for line in lines]
    yield [unfinished.decode("utf-8-sig", "replace")]


class _Table:
    """Reads a step from each line. The first line settles the separator, and may be a header."""

    def __init__(self, name: str, n_inputs: int, columns: list[str]) -> None:
        self.name, self.columns = name, columns
        self.width, self.places = n_inputs, list(range(n_inputs))
        self.separator: str | None = None
        self.line_number = 0

    def read(self, line: str) -> list[float] | None:
        """None for a line that holds no step."""
        self.line_number += 1
        if "\0" in line:
            raise self._refusal("is not text. Give a .npy file, or CSV in UTF-8.")
        if not line.strip() or line.lstrip().startswith("#"):
            return None
        is_first = self.separator is None
        if self.separator is None:
            self.separator = next((mark for mark in ";\t," if mark in line), " ")
        cells = self._cells(line, self.separator)
        if is_first and self._is_header(cells):
            self._find_columns(cells)
            return None
        if len(cells) != self.width:
            raise self._refusal(f"has {len(cells)} values, not {self.width}. Give a step a line.")
        numbers = [_number(cells[place]) for place in self.places]
        for place, number in zip(self.places, numbers, strict=True):
            if not math.isfinite(number):
                raise self._refusal(
                    f"has {cells[place][:40]!r} in column {place + 1}. "
                    "Give a finite number, with a point for decimals."
                )
        return numbers

    def _cells(self, line: str, separator: str) -> list[str]:
        try:
            text = line.strip(" \r")
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise self._refusal(f"is not CSV ({error}). Give a .csv or .npy file.") from error

    def _is_header(self, cells: list[str]) -> bool:
        if len(cells) > 3 and cells == [str(number) for number in range(len(cells))]:
            logger.warning("%s starts with 0, 1, 2, ..., which is taken for a header.", self.name)
            return True
        has_words = any(_is_word(cell) for cell in cells)
        has_numbers = any(math.isfinite(_number(cell)) for cell in cells)
        has_known_names = bool(self.columns) and set(self.columns) <= set(cells)
        return has_words and (has_known_names or not has_numbers)

    def _find_columns(self, header: list[str]) -> None:
        """Take the training data's columns by name, if they had names."""
        wanted = self.columns
        has_names = len(set(wanted)) == self.width and not all(map(str.isdecimal, wanted))
        if not has_names:
            return
        if len(set(map(_key, wanted))) == len(wanted):  # or else only exact names tell them apart
            wanted, header = list(map(_key, wanted)), list(map(_key, header))
        for name, key in zip(self.columns, wanted, strict=True):
            if key not in header:
                raise self._refusal(
                    f"lacks the column '{name}'. Name them as in the training data."
                )
        self.width, self.places = len(header), [header.index(key) for key in wanted]

    def _refusal(self, problem: str) -> TsslError:
        return TsslError(f"{self.name}: line {self.line_number:,} {problem}")


def _key(name: str) -> str:
    """A column's name in small letters, without punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def _is_word(cell: str) -> bool:
    """Whether a cell is a name such as ``x1``, and no number, not even ``1,5e3`` or ``nan``."""
    looks_like_number = re.fullmatch(r"[-+]?(nan|inf|[\d.,]+(e[-+]?\d+)?)", cell.strip().lower())
    return bool(_key(cell)) and not looks_like_number


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
