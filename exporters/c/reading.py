"""Holds a bundle's C to a network, without compiling any of it.

A library is code, which is the same for every network, and numbers. The numbers are read back and
compared one by one. The code must be that of a release, up to its prefix, comments and spacing.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from exporters.c.layout import lay_out
from exporters.c.source import DEFAULT_PREFIX, FILES, is_prefix, prefixed_names
from exporters.c.tables import Tables
from exporters.deployment import Deployment
from hardware_models.errors import TsslError
from hardware_models.limits import check_version

RECORD_FILE = "c_library.json"
FORMAT, VERSION = "tssl-c", 1
# The digests of the code that each release wrote, the newest last. Only ever add to these.
RELEASED_CODE = {
    ".h": ["c3ee51549571246c3bc168569709bae3", "2bd56714edca86dca0bc167ae31633ee"],
    ".c": ["2c2bfcb5924c9888ea65ea40db8fd857", "3b35fc943bdad99c4c592b5d6ee205f2"],
    "_tables.h": ["f1f171da1945e2705112e009e6deb903", "41d4601597828c6244bf71f62c7b5cbd"],
    "_tables.c": ["be118c27f508aa0797f7c1b25a85f4fc"],
}

_COMMENT = re.compile(r'("[^"\n]*"|\'[^\'\n]*\')|/\*.*?\*/|//[^\n]*', re.S)
_TABLE = re.compile(r"\b(\w+)\s*\[\s*\]\s*=\s*(\{[-0-9,{}\s]*\})\s*;", re.A)
_MACRO = re.compile(
    r"^[ \t]*#[ \t]*define[ \t]+(\w+)[ \t]+(0|[1-9]\d*|\(-[1-9]\d*\))[ \t]*$", re.A | re.M
)
_TOKEN = re.compile(r'"[^"\n]*"|\w+|\+\+|--|->|<<=?|>>=?|&&|\|\||[-+*/%&|^<>=!]=|\S', re.A)


@dataclass
class SourceFile:
    """What a file of a library says. Names are without the prefix.

    Attributes:
        digest: Of all but the numbers below.
    """

    digest: str = ""
    macros: dict[str, int] = field(default_factory=dict)
    tables: dict[str, np.ndarray] = field(default_factory=dict)


def record_text(prefix: str) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, "prefix": prefix}, indent=2) + "\n"


def read_prefix(folder: Path) -> str:
    path = folder / RECORD_FILE
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']!r}")
        version, prefix = record["version"], record["prefix"]
    except (OSError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise TsslError(f"Cannot read {path} ({error!r}). Export the model again.") from error
    check_version(path, version, VERSION)
    if not is_prefix(prefix):
        raise TsslError(f"{path} is damaged: its prefix is {prefix!r}. Export the model again.")
    return prefix


def parse(text: str, prefix: str) -> SourceFile:
    """Raises ``ValueError`` for text that C could read in another way."""
    if "\\" in text or "??" in text:  # either can join two lines, and so move a comment's end
        raise ValueError("it has a backslash or a trigraph")
    found = SourceFile()
    # The digest has an @ for the prefix, and for each number that is read back.
    neutral = {
        theirs: "@" + ours[len(DEFAULT_PREFIX) :] for ours, theirs in prefixed_names(prefix).items()
    }
    neutral |= {f'"{prefix}{ending}"': f'"@{ending}"' for ending in FILES}

    def take_table(match: re.Match[str]) -> str:
        rows = re.sub(r",\s*\}", "}", match[2]).translate(str.maketrans("{}", "[]"))
        found.tables[match[1][len(prefix) + 1 :]] = np.array(json.loads(rows), np.int64)
        return f"{match[1]}[] = @;"

    def take_macro(match: re.Match[str]) -> str:
        found.macros[match[1][len(prefix) + 1 :]] = int(match[2].strip("()"))
        return f"#define {match[1]} @"

    code = _COMMENT.sub(lambda match: match[1] or " ", text)
    if "@" in code:
        raise ValueError("it has an @")
    tokens = []
    for line in _MACRO.sub(take_macro, _TABLE.sub(take_table, code)).split("\n"):
        words = [neutral.get(word, word) for word in _TOKEN.findall(line)]
        if words[:1] == ["#"]:  # only a directive depends on where its line ends
            words = ["\n", *words, "\n"]
        tokens += words
    found.digest = hashlib.sha256(" ".join(tokens).encode()).hexdigest()[:32]
    return found


def differences(folder: Path, expected: Deployment) -> list[str]:
    return compare(folder, lay_out(expected))[0]


def compare(folder: Path, expected: Tables) -> tuple[list[str], list[str]]:
    """A sentence for each difference, and the files whose code is that of an earlier release."""
    prefix = read_prefix(folder)
    sentences, earlier = [], []
    for ending, digests in RELEASED_CODE.items():
        name = prefix + ending
        try:
            found = parse((folder / name).read_text("utf-8-sig", "replace"), prefix)
        except FileNotFoundError:
            sentences.append(f"{name} is missing.")
            continue
        except (OSError, OverflowError, RecursionError, ValueError) as error:
            sentences.append(f"{name} cannot be read as the export wrote it: {error}.")
            continue
        if found.digest not in digests:
            sentences.append(f"The code in {name} is not what any release up to this one wrote.")
            continue
        if found.digest != digests[-1]:
            earlier.append(name)
        changes = [
            *_macro_changes(found.macros, expected, prefix),
            *_table_changes(found.tables, expected, prefix),
        ]
        sentences += [f"{name} is not the network: {change}." for change in changes]
    return sentences, earlier


def _macro_changes(found: Mapping[str, int], expected: Tables, prefix: str) -> Iterator[str]:
    for name, value in found.items():
        if value != expected.macros[name]:
            yield f"{prefix.upper()}_{name} is {value}, not {expected.macros[name]}"


def _table_changes(found: Mapping[str, np.ndarray], expected: Tables, prefix: str) -> Iterator[str]:
    for name, theirs in found.items():
        ours = expected.joined(name)
        if theirs.shape != ours.shape:
            yield f"{prefix}_{name} has shape {theirs.shape}, not {ours.shape}"
            continue
        rows = np.flatnonzero((theirs != ours).reshape(len(ours), -1).any(axis=1))
        if rows.size:
            first = rows[0]
            others = f", and {rows.size - 1:,} more differ" if rows.size > 1 else ""
            yield (
                f"{prefix}_{name}[{first}] is {theirs[first].tolist()}, not {ours[first].tolist()} "
                f"({expected.label_at(name, first)}){others}"
            )
