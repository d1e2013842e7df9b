"""Reads the chip files that ship with the package, and a user's own."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hardware_models.arithmetics import all_arithmetics
from hardware_models.costs.chip import Chip
from hardware_models.errors import TsslError
from hardware_models.limits import check_version
from hardware_models.yaml_file import YamlFile, did_you_mean, read_yaml

FORMAT_VERSION = 1
CHIP_NAMES = tuple(sorted(path.stem for path in Path(__file__).parent.glob("*.yaml")))
NOT_FIGURES = {"name", "family", "notes", "sources", "place_for"}
# A range holds only for the figures that it was measured with: those with these name endings.
RANGES = {
    "cores_range": ("_per_core", "_overhead_bits", "_pooled_weights"),
    "latency_range": ("_seconds", "_zero_weights"),
    "dynamic_range": ("_joules", "_zero_weights"),
    "static_range": ("static_watts",),
}


def load_chip(chip: str | Path | Chip) -> Chip:
    """A built-in chip by its name, or a chip file by its path."""
    if isinstance(chip, Chip):
        return chip
    if isinstance(chip, str) and chip.lower() in CHIP_NAMES:
        return _read(Path(__file__).with_name(f"{chip.lower()}.yaml"))
    path = Path(chip).expanduser()
    if not path.exists():
        raise TsslError(
            f"There is no chip or file '{chip}'.{did_you_mean(str(chip), CHIP_NAMES)} "
            f"Choose from {', '.join(CHIP_NAMES)}, or give the path of a chip file."
        )
    return _read(path)


def _read(path: Path) -> Chip:
    file = read_yaml(path)
    entries = {key.lower(): value for key, value in file.content.items()}
    _check_version(file, entries.pop("version", None))
    fields: dict[str, Any] = {"sources": {}}
    if "based_on" in entries:
        base = _choice(file, "based_on", entries.pop("based_on"), CHIP_NAMES)
        fields = load_chip(base).model_dump()
    families = {each.name: each.chip_type for each in all_arithmetics() if each.chip_type}
    family = _choice(file, "family", entries.pop("family", fields.get("family")), tuple(families))
    fields |= {"family": family, "name": entries.pop("name", path.stem)}
    notes = entries.pop("notes", fields.get("notes")) or ()
    fields["notes"] = [notes] if isinstance(notes, str) else notes
    figures = set(families[family].model_fields) - NOT_FIGURES
    for key, endings in RANGES.items():
        if fields.get(key) and any(changed.endswith(endings) for changed in entries):
            fields[key] = None
            fields["sources"][key] = f"Not known for the figures of {path.name}"
    for key, entry in entries.items():
        if key not in figures:
            raise TsslError(
                f"{file.place(key)}: a {family} chip has no figure '{key}'."
                + (did_you_mean(key, [*figures, "based_on", "notes"]) or " Remove it.")
            )
        fields[key], fields["sources"][key] = _figure(file, key, entry)
    try:
        return families[family](**fields)
    except ValidationError as error:
        raise _refusal(file, error) from error


def _check_version(file: YamlFile, version: object) -> None:
    if not (isinstance(version, str) and version.isdecimal() and int(version) > 0):
        raise TsslError(
            f"{file.place('version')}: a chip file needs the line 'version: {FORMAT_VERSION}'."
        )
    check_version(f"{file.place('version')}: the file", int(version), FORMAT_VERSION)


def _choice(file: YamlFile, key: str, value: object, choices: tuple[str, ...]) -> str:
    if str(value).lower() not in choices:
        found = "missing" if value is None else repr(value)
        raise TsslError(f"{file.place(key)}: '{key}' is {found}. Choose from {', '.join(choices)}.")
    return str(value).lower()


def _figure(file: YamlFile, key: str, entry: Any) -> tuple[Any, str]:
    """The value and the source, from a bare value or a mapping of ``value`` and ``source``."""
    parts = {part.lower(): item for part, item in entry.items()} if isinstance(entry, dict) else {}
    if "value" not in parts:
        return entry, file.path.name
    if stray := sorted(set(parts) - {"value", "source"}):
        raise TsslError(
            f"{file.place(key)}: '{key}' takes 'value' and 'source', not '{stray[0]}'. "
            "Write decimals with a point, and put a source that has commas in quotes."
        )
    return parts["value"], str(parts.get("source") or file.path.name)


def _refusal(file: YamlFile, error: ValidationError) -> TsslError:
    problems = error.errors()
    absent = [each["loc"] for each in problems if each["type"] == "missing"]
    if missing := [str(place[0]) for place in absent if len(place) == 1]:
        return TsslError(
            f"{file.path} lacks {', '.join(missing)}. Add them, or take them from a built-in "
            "chip with a line such as 'based_on: loihi1'."
        )
    key, found, reason = str(problems[0]["loc"][0]), problems[0]["input"], problems[0]["msg"]
    hint = ""
    if key in RANGES:
        hint = " Give two factors, such as [0.5, 2]."
    elif key.endswith(("_joules", "_seconds", "_watts")):
        hint = " Give a plain number in joules, seconds or watts, such as 23.6e-12."
    return TsslError(f"{file.place(key)}: '{key}' is {found!r}. {reason}.{hint}")
