"""The text of a C library: the files of ``library/`` with a network's numbers and a prefix."""

from __future__ import annotations

import re
import textwrap
from functools import cache
from pathlib import Path
from string import Template

from exporters.c.tables import Section, Tables, inert
from hardware_models.errors import TsslError
from hardware_models.network import Network

DEFAULT_PREFIX = "snn"
MAX_PREFIX_LENGTH = 32
LIBRARY = Path(__file__).with_name("library")
# Each file of a library by what follows the prefix in its name, and the parts that make it up.
FILES = {
    ".h": ("api.h",),
    ".c": ("preamble.c", "synapses.c", "neurons.c", "encoder.c", "api.c"),
    "_tables.h": ("tables.h",),
    "_tables.c": ("tables.c",),
}
# A header of one of these names would hide the standard one. The example has a file of its own.
_TAKEN = (
    "assert complex ctype errno example features fenv float inttypes iso646 limits locale math "
    "setjmp signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string "
    "strings tgmath threads time uchar unistd wchar wctype"
)
_OURS = re.compile(r"\b(?:snn|SNN)(?=_|\.[ch]\b)")
_LINE_LENGTH = 100


@cache
def template(ending: str) -> str:
    return "\n".join((LIBRARY / part).read_text(encoding="ascii") for part in FILES[ending])


def with_prefix(text: str, prefix: str) -> str:
    """For our own text, before any name of a user's goes into it."""
    return _OURS.sub(lambda found: prefix if found[0].islower() else prefix.upper(), text)


@cache
def identifiers() -> frozenset[str]:
    code = re.sub(r"/\*.*?\*/|\$\w+", "", "".join(map(template, FILES)), flags=re.S)
    return frozenset(re.findall(r"\b[A-Za-z_]\w*", code))


def prefixed_names(prefix: str) -> dict[str, str]:
    """Each name that a prefix changes, and what it becomes."""
    return {name: with_prefix(name, prefix) for name in identifiers() if _OURS.match(name)}


def is_prefix(value: object) -> bool:
    if not isinstance(value, str) or len(value) > MAX_PREFIX_LENGTH:
        return False
    return re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", value) is not None


def check_prefix(prefix: str) -> None:
    remedy = "Choose another, as in --prefix keyword_net."
    if not is_prefix(prefix):
        raise TsslError(
            f"The prefix {prefix!r} is not up to {MAX_PREFIX_LENGTH} small letters, digits and "
            f"single underscores, with a letter first. {remedy}"
        )
    if prefix in _TAKEN.split():
        raise TsslError(f"The prefix '{prefix}' is the name of another C file. {remedy}")
    names = prefixed_names(prefix)
    if clashes := set(names.values()) & (identifiers() - names.keys()):
        raise TsslError(f"The prefix '{prefix}' would give {min(clashes)} two meanings. {remedy}")


def library_files(tables: Tables, network: Network, prefix: str) -> dict[str, str]:
    """The text of each file, by its name."""
    layers = "".join(
        f" *   {index}: {inert(each.name)}, {' x '.join(map(str, each.shape))}\n"
        for index, each in enumerate(network.populations)
    )
    rows = {name: "".join(map(_lines, sections)) for name, sections in tables.sections.items()}
    macros = {name: f"({value})" if value < 0 else value for name, value in tables.macros.items()}
    files = {}
    for ending in FILES:
        text = Template(with_prefix(template(ending), prefix))
        if ending == "_tables.c":
            files[prefix + ending] = text.substitute(rows)
        else:
            files[prefix + ending] = text.substitute(macros, layers=layers)
    return files


def write_files(files: dict[str, str], folder: Path) -> None:
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii", newline="\n")


def _lines(section: Section) -> str:
    numbers, room = section.numbers.tolist(), _LINE_LENGTH - len("    ")
    if section.numbers.ndim == 2:
        items = ["{" + ", ".join(map(str, row)) + "}," for row in numbers]
    else:
        items = [f"{number}," for number in numbers]
    widest = max(map(len, items))
    per_line = max((room + 1) // (widest + 1), 1)  # each but the last is followed by a space
    lines = [" ".join(items[start : start + per_line]) for start in range(0, len(items), per_line)]
    return textwrap.indent("\n".join([f"/* {section.label} */", *lines, ""]), "    ")
