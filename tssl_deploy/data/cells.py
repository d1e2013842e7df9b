"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal[".", ","]

_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "--"))
# A formula's error, or a row's number.
_NO_COMMENT = re.compile(r"#([A-Z/0]+[!?]|N/A|NV|\d+|####+)")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<gap>[.,' \u2019\u202f])\d{3}((?P=gap)\d{3})*(?P<fraction>[.,]\d+)?",
    re.ASCII,
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234 has two meanings


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_comment(first_cell: str) -> bool:
    return first_cell.startswith("#") and not _NO_COMMENT.fullmatch(first_cell)


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None


def is_ambiguous(cell: str) -> bool:
    return bool(_EITHER.fullmatch(_bare(cell)))


def to_number(cell: str, mark: DecimalMark) -> float | None:
    """None for text. ``mark`` decides only where the cell itself leaves it open."""
    text = _bare(cell)
    if _EITHER.fullmatch(text) and mark not in text:
        text = re.sub("[.,]", "", text)
    elif not _PLAIN.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if not grouped or (grouped["fraction"] or "").startswith(grouped["gap"]):
            return None
        text = text.replace(grouped["gap"], "")
    return float(text.replace(",", ".")) / (100 if cell.endswith("%") else 1)


def shown_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The mark that most of the cells with only one meaning have, if any has one."""
    votes = {".": 0, ",": 0}
    for text in map(_bare, cells):
        if _PLAIN.fullmatch(text) and not _EITHER.fullmatch(text):
            for mark in votes:
                if mark in text:
                    votes[mark] += 1
        elif (grouped := _GROUPED.fullmatch(text)) and grouped["fraction"]:
            votes[grouped["fraction"][0]] += 1
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."


def _bare(cell: str) -> str:
    """Without a percent sign or what marks a cell as text, and with a plain minus."""
    text = cell.replace("\u2212", "-").removesuffix("%").removeprefix("'").strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text
