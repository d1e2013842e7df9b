"""How a table is laid out, judged by its first rows: separator, header and decimal mark."""

from __future__ import annotations

import re
from pathlib import Path
from statistics import median_low

from hardware_models.errors import TsslError
from tssl_deploy.data.cells import (
    DecimalMark,
    is_ambiguous,
    is_comment,
    is_missing,
    is_number,
    shown_mark,
)

HEAD_ROWS = 200
LABEL_WORDS = ("label", "class", "target", "category", "activity", "species", "gesture", "y")


def key_of(name: str) -> str:
    """A column's name in small letters, without punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def find_separator(lines: list[str]) -> str:
    """The first that most lines have. A comma comes late, since it may be a decimal mark.

    A first line such as ``sep=;`` decides, and is blanked in ``lines``.
    """
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        lines[0] = ""
        return stated[1]
    head = [line for line in lines[:HEAD_ROWS] if line.strip() and not line.startswith("#")]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in head]
    has_digits = [line for line in unquoted if re.search(r"\d", line)] or unquoted
    # One column with decimal commas shows by a line without a comma, or by a cell such as 0,05.
    may_be_one = all(re.fullmatch(r"[+-]?\d+(,\d+)?", line) for line in has_digits)
    if (
        may_be_one
        and "," in "".join(has_digits)
        and any(re.fullmatch(r"[^\s,]+|.*,0\d+", x) for x in unquoted)
    ):
        return ";"
    for separator in "\t;|, ":
        if 2 * sum(separator in line for line in has_digits) > len(has_digits):
            return separator
    return ","


def find_start(path: Path, rows: list[list[str]]) -> tuple[int, list[str] | None]:
    """Which row is the first with data, and the header above it if there is one."""
    numbers = [sum(map(is_number, cells)) for cells in rows]  # these two count each row's cells
    filled = [sum(map(bool, cells)) for cells in rows]
    body = [row for row, cells in enumerate(rows) if numbers[row] and not is_comment(cells[0])]
    if not body:
        raise TsslError(f"{path} holds no rows of numbers. Give a table with one sample a row.")
    body = body[len(body) // 2 :]
    usual_numbers = median_low(numbers[row] for row in body)
    usual_words = median_low(filled[row] - numbers[row] for row in body)
    width = median_low(filled[row] for row in body)

    def is_data(row: int) -> bool:
        if is_comment(rows[row][0]) or _is_numbered_header(rows[row], rows[row + 1 :]):
            return False
        has_usual_words = filled[row] - numbers[row] <= usual_words
        if has_usual_words and numbers[row] >= min(usual_numbers, 2):
            return True
        is_nearly_full = 2 * filled[row] > width + 1
        return is_nearly_full and 2 * numbers[row] >= usual_numbers and numbers[row] > 0

    start = next(filter(is_data, range(len(rows))), body[0])
    wide = [row for row in range(start) if filled[row] >= max(width - 1, min(width, 2))]
    if not wide:
        return start, None
    header = max(wide, key=lambda row: (_names_a_label(rows[row]), filled[row], -row))
    return start, [rows[header][0].lstrip("# "), *rows[header][1:]]


def _names_a_label(cells: list[str]) -> bool:
    return any(key_of(cell) in LABEL_WORDS for cell in cells if cell != "Y")


def _is_numbered_header(cells: list[str], later: list[list[str]]) -> bool:
    """As pandas names columns, or as a spectrum names them by their wavelengths."""
    numbers = [cell for cell in cells if is_number(cell)]
    counts_up = len(numbers) > 3 and numbers == [str(n) for n in range(len(numbers))]
    named = [(n, x) for n, x in enumerate(cells) if len(x) > 1 and key_of(x) in LABEL_WORDS]
    is_class = any(row[n : n + 1] == [word] for n, word in named for row in later)
    return bool(later) and (counts_up or (bool(named) and not is_class))


def holds_words(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) < len(present)


def find_decimal_mark(rows: list[list[str]], separator: str) -> DecimalMark | None:
    """None where the first rows leave it open."""
    cells = [cell for row in rows for cell in row]
    if mark := shown_mark(cells):
        return mark
    unsure = "".join(filter(is_ambiguous, cells))
    if "," in unsure:
        return "," if separator == ";" else None
    return None if separator == ";" else "."
