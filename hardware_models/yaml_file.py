"""Reads YAML as people save it, and remembers where each key stands."""

from __future__ import annotations

import codecs
import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_NESTING, check_limit

MAX_BYTES = 2**20
MAX_VALUES = 100_000  # counted after aliases are expanded

KeyPath = tuple[str, ...]


@dataclass
class YamlFile:
    """A mapping whose scalars are all text or None, left for a schema to convert.

    YAML's own typing would read ``5e-4`` as text, ``010`` as 8 and a layer named ``no`` as False.
    """

    path: Path
    content: dict[str, Any] = field(default_factory=dict)
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def place(self, *keys: str) -> str:
        """The file and line of a key in any letter case, or of its nearest parent."""
        lowered = tuple(key.lower() for key in keys)
        while lowered and lowered not in self.lines:
            lowered = lowered[:-1]
        return f"{self.path}, line {self.lines[lowered]}" if lowered else str(self.path)


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.7) -> str:
    """A sentence that suggests the closest choice, or an empty string."""
    matches = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f" Did you mean '{matches[0]}'?" if matches else ""


def read_yaml(path: Path) -> YamlFile:
    text = _read_text(path)
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise TsslError(
            f"{path}, line {line}: not valid YAML: {error.problem}. "
            "Indent with spaces, and put Windows paths in single quotes."
        ) from error
    except yaml.YAMLError as error:
        raise TsslError(f"{path} is not a YAML text file. Pass a .yaml file.") from error
    except RecursionError as error:
        raise TsslError(f"{path} nests deeper than {MAX_NESTING} levels. Flatten it.") from error
    if not isinstance(root, yaml.MappingNode):
        raise TsslError(f"{path} holds no 'key: value' lines. Pass a YAML file that does.")
    file = YamlFile(path)
    file.content = _Expander(file).expand(root, (), depth=0)
    return file


def as_yaml(content: Mapping[Any, Any], name: str) -> YamlFile:
    """A mapping from Python, as if it had been read from a file. ``name`` stands for the path."""

    def plain(value: Any, depth: int) -> Any:
        check_limit(f"{name}: the nesting", depth, MAX_NESTING, "Flatten it.")
        if isinstance(value, Mapping):
            return {str(key): plain(item, depth + 1) for key, item in value.items()}
        if hasattr(value, "tolist"):  # an array or a tensor
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [plain(item, depth + 1) for item in value]
        return None if value is None else str(value)

    return YamlFile(Path(name), plain(content, 0))


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise TsslError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > MAX_BYTES:
        raise TsslError(f"{path} is above the limit of {MAX_BYTES:,} bytes. Is it a YAML file?")
    return decode_text(raw, path)


def decode_text(raw: bytes, path: Path) -> str:
    """Text in any form of Unicode, or else in Windows-1252, as Notepad and Excel save it."""
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise TsslError(
                f"{path} is not a text file, or is cut off. Save it as UTF-8."
            ) from error
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")


def _encoding(raw: bytes) -> str:
    """By byte-order mark, or by the zero bytes of the first character, as YAML 1.2 specifies."""
    if raw[:4] == b"\xff\xfe\0\0" or raw[1:4] == b"\0\0\0":
        return "utf-32-le"
    if raw[:2] == b"\0\0":
        return "utf-32-be"
    if raw[:2] == b"\xff\xfe" or raw[1:2] == b"\0":
        return "utf-16-le"
    if raw[:2] == b"\xfe\xff" or raw[:1] == b"\0":
        return "utf-16-be"
    return "utf-8"


class _Expander:
    """Turns YAML's nodes into plain data, with aliases and ``<<`` merges written out."""

    def __init__(self, file: YamlFile) -> None:
        self.file = file
        self.values = 0

    def expand(self, node: yaml.Node, keys: KeyPath, depth: int) -> Any:
        self.values += 1
        place = self._place(node)
        check_limit(f"{place}: the count of values", self.values, MAX_VALUES, "Use fewer aliases.")
        check_limit(f"{place}: the nesting", depth, MAX_NESTING, "Flatten the file.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self.expand(item, keys, depth + 1) for item in node.value]
        return None if node.tag.endswith(":null") else node.value.strip()

    def _mapping(self, node: yaml.MappingNode, keys: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        first_lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise TsslError(f"{self._place(key_node)}: a key must be a plain name.")
            key = key_node.value.strip()
            if key == "<<":
                merged = self._merged(value_node, keys, depth) | merged
                continue
            if key.lower() in first_lines:
                raise TsslError(
                    f"{self._place(key_node)}: '{key}' is already set on line "
                    f"{first_lines[key.lower()]}. Remove or rename one of the two."
                )
            path = (*keys, key.lower())
            self.file.lines[path] = first_lines[key.lower()] = key_node.start_mark.line + 1
            own[key] = self.expand(value_node, path, depth + 1)
        return {key: value for key, value in merged.items() if key.lower() not in first_lines} | own

    def _merged(self, node: yaml.Node, keys: KeyPath, depth: int) -> dict[str, Any]:
        value = self.expand(node, keys, depth + 1)
        parts = value if isinstance(value, list) else [value]
        if not all(isinstance(part, dict) for part in parts):
            raise TsslError(f"{self._place(node)}: '<<' can merge only mappings.")
        return {key: item for part in reversed(parts) for key, item in part.items()}

    def _place(self, node: yaml.Node) -> str:
        return f"{self.file.path}, line {node.start_mark.line + 1}"
