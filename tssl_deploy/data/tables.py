"""CSV and TSV as spreadsheets save them: any separator, a header or none, a title above it."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from hardware_models.yaml_file import decode_text
from tssl_deploy.data.cells import (
    DecimalMark,
    is_ambiguous,
    is_comment,
    is_missing,
    is_number,
    to_number,
)
from tssl_deploy.data.reading import refusing_damage
from tssl_deploy.data.table_layout import (
    HEAD_ROWS,
    find_decimal_mark,
    find_separator,
    find_start,
    holds_words,
)

logger = logging.getLogger(__name__)

MAX_BYTES = 2**28
MAX_COLUMNS = 2**16
CHUNK_CELLS = 2**17

_SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")

Row = tuple[int, list[str]]  # a line's number, and its cells less any empty ones at the end


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of data in a file.

    Attributes:
        names: Of the columns. Without a header, their numbers from 1.
        values: ``(rows, columns)``, with NaN for a cell that is empty or holds words.
        words: For each column that holds words, its cells.
        lines: Where each row stands in the file.
    """

    path: Path
    names: list[str]
    has_header: bool
    values: np.ndarray
    words: dict[int, np.ndarray]
    lines: np.ndarray

    def cells(self, column: int) -> np.ndarray:
        """A column's words or numbers. None may be missing."""
        if column not in self.words:
            return self.numbers([column])[:, 0]
        if (empty := self.words[column] == "").any():
            raise self.refusal(int(empty.argmax()), column, "is empty. Fill it, or remove the row.")
        return self.words[column]

    def numbers(self, columns: list[int], *, may_end_early: bool = False) -> np.ndarray:
        """``(rows, columns)``. With ``may_end_early``, a row's last cells may be NaN."""
        values = self.values[:, columns]
        for place, column in enumerate(columns):
            if column in self.words:
                values[:, place] = self._switches(column)
        missing = np.isnan(values)
        if may_end_early:
            is_tail = np.logical_and.accumulate(missing[:, ::-1], axis=1)[:, ::-1]
            missing[:, 1:] &= ~is_tail[:, 1:]  # a row needs its first value
        if missing.any():
            row, place = np.argwhere(missing)[0]
            raise self.refusal(row, columns[place], "has no value. Fill it, or remove the row.")
        return values

    def holds_numbers(self, column: int) -> bool:
        return column not in self.words or all(x.lower() in _SWITCHES for x in self.words[column])

    def refusal(self, row: int, column: int, problem: str) -> TsslError:
        return _refusal(self.path, self.lines[row], self.names[column], problem)

    def _switches(self, column: int) -> list[float]:
        for row, word in enumerate(self.words[column]):
            if word.lower() not in _SWITCHES:
                raise self.refusal(
                    row,
                    column,
                    f"holds '{word[:40]}', and an input is a number. Write the column as numbers, "
                    "remove it, or name it as the config's 'label_column'.",
                )
        return [_SWITCHES[word.lower()] for word in self.words[column]]


def read_table(path: Path) -> Table:
    with refusing_damage(path, "a table"):
        remedy = "Save the samples with numpy.savez, which has no limit."
        check_limit(f"{path}: the size in bytes", path.stat().st_size, MAX_BYTES, remedy)
        text = decode_text(path.read_bytes(), path)
        if "\0" in text or text.startswith("PK\3\4"):
            raise TsslError(f"{path} is not text. Save the sheet as CSV.")
        try:
            return _parse(path, text)
        except csv.Error as error:
            raise ValueError(f"{error}, as after a quote that is never closed") from error


def _parse(path: Path, text: str) -> Table:
    lines = re.split(r"\r+\n|\n|\r", text) if "\r" in text else text.split("\n")
    separator = find_separator(lines)
    rows = _rows(path, lines, separator)
    head = list(islice(rows, HEAD_ROWS))
    start, header = find_start(path, [cells for _, cells in head])
    data = [cells for _, cells in head[start:]]
    word_columns = [
        column
        for column in range(max(map(len, data)))
        if holds_words([cells[column] for cells in data if column < len(cells)])
    ]
    reader = _BodyReader(path, header, word_columns, find_decimal_mark(data, separator))
    return reader.table(chain(head[start:], rows))


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        check_limit(f"{path}: the number of columns", len(cells), MAX_COLUMNS, "Use an .npz file.")
        if cells:
            yield reader.line_num, cells


def _refusal(path: Path, line: int, column: str, problem: str) -> TsslError:
    return TsslError(f"{path}, line {line}: the column '{column}' {problem}")


@dataclass
class _BodyReader:
    path: Path
    header: list[str] | None
    word_columns: list[int]
    mark: DecimalMark | None

    def table(self, rows: Iterator[Row]) -> Table:
        words: dict[int, list[str]] = {column: [] for column in self.word_columns}
        lines, blocks = [], []
        data = self._data_rows(rows)
        for first in data:
            chunk = [first, *islice(data, CHUNK_CELLS // len(first[1]))]
            width = max(len(cells) for _, cells in chunk)
            for line, cells in chunk:
                lines.append(line)
                cells += [""] * (width - len(cells))
                for column, column_words in words.items():
                    column_words.append(cells[column] if column < width else "")
                    if column < width:
                        cells[column] = "nan"
            blocks.append(self._numbers(chunk))
        if not blocks:
            raise TsslError(f"{self.path} holds no rows of data. Give one sample a row.")
        width = max(block.shape[1] for block in blocks)
        values = np.concatenate(
            [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=np.nan) for x in blocks]
        )
        kept = [n for n in range(width) if n in words or not np.isnan(values[:, n]).all()]
        return Table(
            self.path,
            [self._name(column) for column in kept],
            self.header is not None,
            values[:, kept] if len(kept) < width else values,
            {place: np.array(words[n]) for place, n in enumerate(kept) if n in words},
            np.array(lines),
        )

    def _data_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows without comments, a repeated header, and notes or totals at the end."""
        notes: list[Row] = []
        for line, cells in rows:
            if is_comment(cells[0]) or cells == self.header:
                continue
            if cells[0].lower().rstrip(":") in _TOTALS or not any(map(is_number, cells)):
                notes.append((line, cells))
                continue
            yield from notes
            notes.clear()
            yield line, cells
        for line, cells in notes:
            logger.warning(
                "%s, line %d: '%.40s' is no data, and is left out.", self.path, line, cells[0]
            )

    def _numbers(self, chunk: list[Row]) -> np.ndarray:
        if self.mark == ".":
            try:
                values = np.array([cells for _, cells in chunk], np.float64)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass  # some cell needs a closer look
        known: dict[str, float] = {}
        for line, cells in chunk:
            for column, cell in enumerate(cells):
                if cell not in known:
                    known[cell] = self._number(cell, line, column)
        return np.array([[known[cell] for cell in cells] for _, cells in chunk])

    def _number(self, cell: str, line: int, column: int) -> float:
        if is_missing(cell):
            return np.nan
        number = to_number(cell, self.mark or ".")
        if number is None or np.isinf(number):
            problem = f"holds '{cell[:40]}', which is no number. Correct it, or remove the row."
        elif self.mark is None and is_ambiguous(cell):
            problem = (
                f"holds {cell}, whose mark may be for decimals or for thousands. "
                "Save the file with commas between cells, and a decimal point alone in numbers."
            )
        else:
            return number
        raise _refusal(self.path, line, self._name(column), problem)

    def _name(self, column: int) -> str:
        header = self.header or []
        return header[column] if column < len(header) else str(column + 1)
