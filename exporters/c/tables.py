"""The numbers of a C library: its macros, and the rows of its constant tables."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

# For each table, the bytes of one number.
ITEM_BYTES = {
    "sources": 4,
    "layers": 4,
    "order": 4,
    "projections": 4,
    "parameters": 4,
    "values": 4,
    "normalizations": 4,
    "byte_codes": 2,
    "step_weights": 4,
    "weights": 1,
}


class Section(NamedTuple):
    """A stretch of a table: numbers, or one row of them for each struct."""

    label: str
    numbers: np.ndarray


@dataclass
class Tables:
    """Names are those of ``library/``, without the prefix."""

    macros: dict[str, int] = field(default_factory=dict)
    sections: dict[str, list[Section]] = field(default_factory=lambda: {x: [] for x in ITEM_BYTES})

    def define(self, **macros: int) -> None:
        self.macros |= {name: int(value) for name, value in macros.items()}

    def append(self, table: str, label: str, numbers: ArrayLike) -> int:
        """Returns the index of the first that was added."""
        first = sum(len(section.numbers) for section in self.sections[table])
        self.sections[table].append(Section(label, np.asarray(numbers, np.int64)))
        return first

    def joined(self, table: str) -> np.ndarray:
        return np.concatenate([section.numbers for section in self.sections[table]])

    def label_at(self, table: str, index: int) -> str:
        ends = np.cumsum([len(section.numbers) for section in self.sections[table]])
        return self.sections[table][int(np.searchsorted(ends, index, "right"))].label

    @property
    def constant_bytes(self) -> int:
        return sum(self.joined(table).size * size for table, size in ITEM_BYTES.items())

    @property
    def state_bytes(self) -> int:
        """The size of the state's struct, with the padding that aligns it to 8 bytes."""
        count = {name: max(value, 1) for name, value in self.macros.items()}  # no array is empty
        words = count["CURRENTS"] + count["NEURONS"] + count["RESTS"]
        words += count["LAYERS"] + 1  # slots
        words += 2  # steps_left and rate_step
        if self.macros["REGRESSION"] and not self.macros["BY_STEP"]:
            words += 1  # steps_taken
        size = 8 * (count["CLASSES"] + count["WIDE_CURRENTS"]) + 4 * words
        size += count["DRIVES"] * count["DRIVE_BITS"] // 8
        size += 2 * (count["ACTIVITIES"] + count["RATES"])
        return size + -size % 8


def inert(name: str) -> str:
    """A user's name in quotes, percent-encoded so that it means nothing to C or to Markdown."""
    return f"'{quote(name, safe=' ', errors='backslashreplace')}'"
